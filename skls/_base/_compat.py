"""The only place that imports private names of scikit-learn."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils._param_validation import validate_parameter_constraints as check_parameters
from sklearn.utils._set_output import _get_output_config as output_config
from sklearn.utils.validation import _check_feature_names_in as input_feature_names

__all__ = [
    "COLUMN",
    "COLUMNS",
    "ITERATION",
    "AdjustedRequests",
    "at_least",
    "between",
    "check_parameters",
    "input_feature_names",
    "one_of",
    "output_config",
]


class _DefaultRequests:
    """scikit-learn's class method, which on an instance also adjusts the request of `score`."""

    def __get__(self, model: Any, owner: type) -> Callable[[], Any]:
        def defaults() -> Any:
            requests = BaseEstimator._get_default_requests.__func__(owner)
            if model is not None:
                model._adjust_request(requests.score)
            return requests

        return defaults


class AdjustedRequests:
    """For an estimator whose `get_metadata_routing` adjusts the default requests.

    The default scorer of scikit-learn 1.6 does not call that method, but `_get_default_requests`.
    """

    _get_default_requests = _DefaultRequests()

    def _adjust_request(self, request: Any) -> None:
        """Change one method's request in place."""
        raise NotImplementedError


def one_of(*options: str) -> StrOptions:
    """Constraint: one of these strings."""
    return StrOptions(set(options))


def at_least(low: int) -> Interval:
    """Constraint: an integer of `low` or more."""
    return Interval(Integral, low, None, closed="left")


def between(low: float, high: float | None, closed: str = "left") -> Interval:
    """Constraint: a real number in an interval."""
    return Interval(Real, low, high, closed=closed)


COLUMN = [str, Real, None]
COLUMNS = ["array-like", str, None]
ITERATION = {"max_iter": [at_least(1)], "tol": [between(0, None)], "verbose": ["verbose"]}
