"""The categories of our warnings, so that a search can filter one kind and still see the others.

Numerical trouble has the usual ones: scikit-learn's `ConvergenceWarning` and scipy's
`LinAlgWarning`.

Examples
--------
>>> import warnings
>>> from skls import WeightedLSRegressor
>>> from skls.exceptions import RankWarning
>>> with warnings.catch_warnings(action="ignore", category=RankWarning):
...     WeightedLSRegressor().fit([[1, 1], [2, 2], [3, 3]], [1, 2, 4]).rank_
2
"""

__all__ = ["InferenceWarning", "InputWarning", "RankWarning"]


class RankWarning(UserWarning):
    """The columns depend on each other, so the data determine fewer terms than were asked for."""


class InputWarning(UserWarning):
    """The data or an argument may not be read as they were meant."""


class InferenceWarning(UserWarning):
    """An estimate, a standard error, a test or an interval may not be trustworthy."""
