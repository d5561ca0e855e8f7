"""The parameters by which least squares and systems allow for dependent rows."""

from typing import Any

from .._data import Column, Rows, Source, Table, holds_numeric_times
from ..inference._internal import SandwichOptions
from ._compat import at_least
from ._parameters import COLUMN, Constraints, refuse
from ._reader import Role, listed_columns

#: The covariances of one equation whose rows have scores and leverages.
ROW_COV_TYPES = ("classical", "HC0", "HC1", "HC2", "HC3", "cluster", "CR2", "HAC", "driscoll-kraay")
DEPENDENCE: Constraints = {
    "cluster_column": [*COLUMN, list, tuple],
    "time_column": COLUMN,
    "max_lag": [at_least(0), None],
}


def _unit(model: Any) -> Column | None:
    """The column of a panel's units. A system has none: its equations are its units."""
    return getattr(model, "group_column", None)


def cluster_columns(given: Any) -> list[Column]:
    """The parameter `cluster_column` as a list."""
    if isinstance(given, list | tuple):
        return list(given)
    return [] if given is None else [given]


def sandwich_options(model: Any) -> SandwichOptions:
    """The covariance that the parameters ask for."""
    clusters = cluster_columns(model.cluster_column)
    return SandwichOptions(model.cov_type, clusters, model.time_column, model.max_lag, _unit(model))


def dependence_roles(model: Any) -> list[Role]:
    """The columns of clusters, units and times."""
    roles: list[Role] = [
        (column, "cluster_column") for column in cluster_columns(model.cluster_column)
    ]
    roles += [(_unit(model), "group_column"), (model.time_column, "time_column")]
    return [(column, name) for column, name in roles if column is not None]


def regressors_beside(table: Table, roles: list[Role], features: Any = None) -> list[int]:
    """The `features`; by default all columns but those of labels, and times that are no numbers."""
    columns = listed_columns(table, features)
    if features is not None:
        return columns
    located = [(table.locate(column, name), name) for column, name in roles]
    labels = {
        j for j, name in located if name != "time_column" or not holds_numeric_times(table, j)
    }
    return [j for j in columns if j not in labels]


def check_dependence(model: Any) -> None:
    """Refuse columns and lags that do not suit the `cov_type`."""
    cov_type = model.cov_type
    most = {"cluster": 2, "CR2": 1}.get(cov_type, 0)
    has_lags = cov_type in ("HAC", "driscoll-kraay")
    refuse(
        model,
        f"cov_type={cov_type!r}",
        "cluster_column is for clustered covariances, and group_column, time_column and max_lag "
        "for those over time, such as 'HAC'",
        cluster_column=model.cluster_column is not None and not most,
        group_column=_unit(model) is not None and not has_lags,
        time_column=model.time_column is not None and not has_lags,
        max_lag=model.max_lag is not None and not has_lags,
    )
    if cov_type == "driscoll-kraay" and model.time_column is None:
        raise ValueError(
            "cov_type='driscoll-kraay' sums the rows of each time. Give a time_column."
        )
    if most and not 1 <= len(cluster_columns(model.cluster_column)) <= most:
        raise ValueError(
            f"cov_type={cov_type!r} needs a cluster_column that names "
            f"{'one or two columns' if most == 2 else 'one column'} of X; "
            f"got {model.cluster_column!r}."
        )


def check_repeated_rows(model: Any, sample_weight: Any) -> None:
    """Refuse frequencies where each row needs a time of its own."""
    if model.cov_type == "HAC" and sample_weight is not None:
        reason = "repeated rows have no order in time"
        refuse(model, "cov_type='HAC'", reason, weight_kind=model.weight_kind == "frequency")


def check_partitions(model: Any, source: Source) -> None:
    """Refuse a `cov_type` that cannot work partition by partition."""
    if not isinstance(source, Rows):
        reason = "it needs all rows at once; 'cluster' does not"
        refuse(model, "Dask input", reason, cov_type=model.cov_type in ("CR2", "HAC"))


def stored_clusters(state: dict[str, Any]) -> dict[str, int]:
    """The clusters of a fit of format 2. It did not keep the counts of two columns."""
    if state["_stats_"].get("cov_type") not in ("cluster", "CR2"):
        return {}
    if "_random_" in state:
        random = state["_random_"]
        outer = random.get("outer") or 0
        labels = random["labels"][outer]
        return {random["names"][outer]: int(state["_n_obs_"]) if labels is None else len(labels)}
    columns = cluster_columns(state.get("cluster_column", state.get("group_column")))
    equation = state["_estimates_"]["equations"][0]
    if freedom := equation.get("freedom"):
        count = freedom["codes"][-1] + 1 if "codes" in freedom else 0
    else:
        count = equation["df"].max(initial=0) + 1
    if len(columns) != 1 or not count > 1:
        return {}
    (column,) = columns
    return {column if isinstance(column, str) else state["_schema_"]["inputs"][column]: int(count)}
