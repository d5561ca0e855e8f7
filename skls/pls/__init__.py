"""Partial least squares. The estimators are `skls.NIPALSPLS`, `SIMPLSPLS` and `PLSCV`."""
