"""Seemingly unrelated regressions. The estimator is `skls.SURRegressor`."""
