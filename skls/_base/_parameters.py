"""Parameters that several estimators have, and the refusal of those that do not go together."""

from numbers import Real
from typing import Any

from sklearn.base import BaseEstimator

from .._data import Rows, Source
from ._compat import at_least, between, one_of
from ._persistence import as_builtins

Constraints = dict[str, list[Any]]

COLUMN: list[Any] = [str, Real, None]
COLUMNS: list[Any] = ["array-like", str, None]
ITERATION: Constraints = {
    "max_iter": [at_least(1)],
    "tol": [between(0, None)],
    "verbose": ["verbose"],
}
DF_METHOD: Constraints = {
    "df_method": [one_of("satterthwaite", "kenward-roger", "between-within", "residual")]
}
FORMULA: Constraints = {
    "formula": [str, None],
    "missing": [one_of("raise", "drop")],
    "unseen_levels": [one_of("raise", "average")],
}
FORMULA_PARAMETERS = """
    formula : str, optional
        Such as ``"y ~ dose * sex + log(age)"``. Text, boolean and categorical columns are factors.
        With a left side, `fit` needs no y.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with a gap in a column in use, and predicts NaN there.
    unseen_levels : {"raise", "average"}, default="raise"
        ``"average"`` predicts a factor's new level by the mean over the known ones.
"""


def refuse(model: BaseEstimator, action: str, reason: str, /, **options: bool) -> None:
    """Raise for the first of the options that is in use."""
    for name, in_use in options.items():
        if in_use:
            value = f"={getattr(model, name)!r}" if name in model._get_param_names() else ""
            raise ValueError(f"{name}{value} cannot be used with {action}: {reason}.")


def in_memory(model: BaseEstimator, source: Source, *options: str) -> Rows:
    """The rows, for parameters that cannot work partition by partition."""
    if not isinstance(source, Rows):
        in_use = {name: getattr(model, name) is not None for name in options}
        refuse(model, "Dask input", "it needs all rows at once", **in_use)
    return source.example


def as_text(setting: Any) -> str:
    """A parameter's value. scikit-learn's own text for a structure takes a tenth of a small fit."""
    if not isinstance(setting, BaseEstimator):
        return repr(as_builtins(setting))
    given = (f"{name}={as_text(value)}" for name, value in setting.get_params(deep=False).items())
    return f"{type(setting).__name__}({', '.join(given)})"
