"""The parameters and arguments of a generalized fit that do not go together."""

from typing import Any

from .._base import in_memory, refuse
from .._data import Roles, Rows, Source
from .._runtime import warn
from ..exceptions import InputWarning


def check_arguments(model: Any, source: Source, roles: Roles) -> None:
    """Refuse the first pair that cannot be fitted, by name."""
    given = {name for name, value in source.example.per_row.items() if value is not None}
    known = {name: name in given for name in ("sigma", "sigma_factor")}
    if model.alpha:
        _check_penalised(model)
    if model.cov_type != "classical":
        _check_clustered(model, source, given, known)
    elif "groups" in given and model.correlation is None:
        warn(
            "groups has no effect without a correlation structure, such as Exchangeable().",
            InputWarning,
        )
    if model.df_method == "kenward-roger":
        reason = "it adjusts the covariance of a REML fit"
        refuse(model, "df_method='kenward-roger'", reason, method=model.method != "reml")
    if model.prediction == "conditional":
        _check_conditional(model, roles, given, known)
    if model.correlation is not None or model.variance is not None:
        reason = "a covariance is either known or described by structures, which are whitened"
        refuse(model, "correlation or variance", reason, **known, solver=model.solver == "paige")
        in_memory(model, source, "correlation", "variance")


def _check_penalised(model: Any) -> None:
    action = f"alpha={model.alpha!r}"
    reason = "a penalty needs a known covariance, given to fit as sigma or sample_weight"
    refuse(model, action, reason, variance=model.variance is not None)
    if model.correlation is not None:
        reason = "a penalised fit predicts from its coefficients alone"
        refuse(model, action, reason, prediction=model.prediction == "conditional")
    reason = "a penalised fit has no standard errors"
    refuse(model, action, reason, cov_type=model.cov_type != "classical")


def _check_clustered(model: Any, source: Source, given: set[str], known: dict[str, bool]) -> None:
    action = f"cov_type={model.cov_type!r}"
    if model.group_column is None and "groups" not in given:
        raise ValueError(f"{action} needs the clusters: give group_column or groups.")
    refuse(model, action, "describe the covariance by structures or sample_weight", **known)
    reason = "it has its own degrees of freedom"
    refuse(model, action, reason, df_method=model.df_method != "satterthwaite")
    refuse(model, "Dask input", "use WeightedLSRegressor", cov_type=not isinstance(source, Rows))


def _check_conditional(model: Any, roles: Roles, given: set[str], known: dict[str, bool]) -> None:
    """Refuse what gives a new row no correlation with the fitted ones."""
    action = "prediction='conditional'"
    reason = "a known covariance says nothing of new rows; describe it by a correlation structure"
    refuse(model, action, reason, **known)
    if model.correlation is None:
        return
    reason = "new rows need their groups too; name a column of X as group_column"
    refuse(model, action, reason, groups="groups" in given and roles.group is None)
    if roles.time is None and not model.correlation.allows_ties:
        raise ValueError(
            f"{action} with {type(model.correlation).__name__} needs a time_column, to place new "
            "rows among the fitted ones. Add a column of times, and leave it out of features "
            "unless it is a regressor."
        )
