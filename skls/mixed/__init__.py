"""Robust linear mixed models. The estimator is `skls.LaplaceMixedModel`."""

from ._estimator import LaplaceMixedModel

__all__ = ["LaplaceMixedModel"]
