"""Correlations of many groups that are seen at a few shared visits."""

from ._covariance import VisitCovariance
from ._unstructured import Unstructured

__all__ = ["Unstructured", "VisitCovariance"]
