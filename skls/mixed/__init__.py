"""Robust linear mixed models. The estimator is `skls.LaplaceMixedModel`."""
