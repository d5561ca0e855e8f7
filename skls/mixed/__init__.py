"""Robust linear mixed models. The estimator is `skls.LaplaceMixedModel`."""

from .._runtime import publish
from ._estimator import LaplaceMixedModel
from ._linear import LinearMixedModel

__all__ = ["LaplaceMixedModel", "LinearMixedModel"]
publish(globals(), "skls")
