"""Robust linear mixed models. The estimator is `skls.LaplaceMixedModel`."""

from .._runtime import name_publicly
from ._estimator import LaplaceMixedModel
from ._linear import LinearMixedModel

__all__ = ["LaplaceMixedModel", "LinearMixedModel"]
name_publicly(globals(), "skls")
