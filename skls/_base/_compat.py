"""The only place that imports private names of scikit-learn."""

from numbers import Integral, Real

from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils._param_validation import validate_parameter_constraints as check_parameters
from sklearn.utils._set_output import _get_output_config as output_config
from sklearn.utils.validation import _check_feature_names_in as input_feature_names

__all__ = [
    "COLUMN",
    "COLUMNS",
    "ITERATION",
    "at_least",
    "between",
    "check_parameters",
    "input_feature_names",
    "one_of",
    "output_config",
]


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
