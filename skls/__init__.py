"""scikit-learn estimators for least squares when plain regression is not enough."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"
__all__ = [
    "NIPALSPLS",
    "PLSCV",
    "SIMPLSPLS",
    "GLSRegressor",
    "IVRegressor",
    "LaplaceMixedModel",
    "LinearMixedModel",
    "PLSClassifier",
    "SURRegressor",
    "WeightedLSRegressor",
]

# A package is imported when it is first used, as every new process pays for what it imports.
_HOMES = {
    "GLSRegressor": "gls",
    "IVRegressor": "iv",
    "LaplaceMixedModel": "mixed",
    "LinearMixedModel": "mixed",
    "NIPALSPLS": "pls",
    "PLSCV": "pls",
    "PLSClassifier": "pls",
    "SIMPLSPLS": "pls",
    "SURRegressor": "sur",
    "WeightedLSRegressor": "wls",
}
_PACKAGES = {"covariance", "datasets", "diagnostics", "exceptions", "inference", "linalg", "plot"}
_PACKAGES.update(["preprocessing", *_HOMES.values()])

if TYPE_CHECKING:
    from . import covariance as covariance
    from . import datasets as datasets
    from . import diagnostics as diagnostics
    from . import exceptions as exceptions
    from . import inference as inference
    from . import linalg as linalg
    from . import plot as plot
    from . import preprocessing as preprocessing
    from .gls import GLSRegressor
    from .iv import IVRegressor
    from .mixed import LaplaceMixedModel, LinearMixedModel
    from .pls import NIPALSPLS, PLSCV, SIMPLSPLS, PLSClassifier
    from .sur import SURRegressor
    from .wls import WeightedLSRegressor
else:

    def __getattr__(name):
        if name in _PACKAGES:
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *_HOMES, *_PACKAGES})
