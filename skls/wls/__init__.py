"""Weighted least squares. The estimator is `skls.WeightedLSRegressor`."""
