"""Partial least squares. The estimators are offered by `skls` itself."""

from .._runtime import name_publicly
from ._classifier import PLSClassifier
from ._cv import PLSCV
from ._estimators import NIPALSPLS, SIMPLSPLS

__all__ = ["NIPALSPLS", "PLSCV", "SIMPLSPLS", "PLSClassifier"]
name_publicly(globals(), "skls")
