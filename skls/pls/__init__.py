"""Partial least squares. The estimators are `skls.NIPALSPLS`, `SIMPLSPLS` and `PLSCV`."""

from ._cv import PLSCV
from ._estimators import NIPALSPLS, SIMPLSPLS

__all__ = ["NIPALSPLS", "PLSCV", "SIMPLSPLS"]
