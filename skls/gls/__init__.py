"""Generalized least squares. The estimator is `skls.GLSRegressor`."""
