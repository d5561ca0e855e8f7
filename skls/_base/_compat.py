"""The only place that imports private names of scikit-learn."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import Interval, InvalidParameterError, StrOptions
from sklearn.utils._param_validation import validate_parameter_constraints as check_parameters
from sklearn.utils._set_output import _get_output_config as output_config
from sklearn.utils.validation import _check_feature_names_in as input_feature_names

__all__ = [
    "DefaultRequests",
    "InvalidParameterError",
    "at_least",
    "between",
    "check_parameters",
    "input_feature_names",
    "one_of",
    "output_config",
]


class DefaultRequests:
    """`_get_default_requests`, which on an instance also lets it adjust the request of `score`.

    The default scorer of scikit-learn 1.6 calls that class method, and not `get_metadata_routing`.
    """

    def __get__(self, model: Any, owner: type) -> Callable[[], Any]:
        def defaults() -> Any:
            requests = BaseEstimator._get_default_requests.__func__(owner)
            if model is not None:
                model._adjust_request(requests.score)
            return requests

        return defaults


def one_of(*options: str) -> StrOptions:
    """Constraint: one of these strings."""
    return StrOptions(set(options))


def at_least(low: int) -> Interval:
    """Constraint: an integer of `low` or more."""
    return Interval(Integral, low, None, closed="left")


def between(low: float, high: float | None, closed: str = "left") -> Interval:
    """Constraint: a real number in an interval."""
    return Interval(Real, low, high, closed=closed)
