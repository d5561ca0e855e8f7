"""The parameters by which least squares and systems allow for dependent rows."""

from typing import Any

from .._data import Column, Rows, Source, Table, holds_numeric_times
from ..inference._internal import Meat, Scores, clustered_meat, hac_meat
from ._compat import COLUMN, at_least
from ._regressor import Regressor

DEPENDENCE: dict[str, list[Any]] = {
    "cluster_column": [*COLUMN, list, tuple],
    "time_column": COLUMN,
    "max_lag": [at_least(0), None],
}


class SandwichRegressor(Regressor):
    """A regressor whose covariance may be clustered by columns, or allow for autocorrelation."""

    cov_type: str
    cluster_column: Any
    time_column: Column | None
    max_lag: int | None

    def _cluster_columns(self) -> list[Column]:
        given = self.cluster_column
        if isinstance(given, list | tuple):
            return list(given)
        return [] if given is None else [given]

    def _role_columns(self) -> list[tuple[Any, str]]:
        roles = [(column, "cluster_column") for column in self._cluster_columns()]
        return roles if self.time_column is None else [*roles, (self.time_column, "time_column")]

    def _regressor_columns(self, table: Table) -> list[int]:
        """By default all columns but those of clusters, and times that are no numbers."""
        columns = super()._regressor_columns(table)
        if getattr(self, "features", None) is not None:
            return columns
        roles = [(table.locate(column, name), name) for column, name in self._role_columns()]
        labels = {
            j for j, name in roles if name == "cluster_column" or not holds_numeric_times(table, j)
        }
        return [j for j in columns if j not in labels]

    def _check_dependence(self) -> None:
        most = {"cluster": 2, "CR2": 1}.get(self.cov_type, 0)
        self._refuse(
            f"cov_type={self.cov_type!r}",
            "cluster_column is for clustered covariances, and time_column and max_lag for 'HAC'",
            cluster_column=self.cluster_column is not None and not most,
            time_column=self.time_column is not None and self.cov_type != "HAC",
            max_lag=self.max_lag is not None and self.cov_type != "HAC",
        )
        if most and not 1 <= len(self._cluster_columns()) <= most:
            raise ValueError(
                f"cov_type={self.cov_type!r} needs a cluster_column that names "
                f"{'one or two columns' if most == 2 else 'one column'} of X; "
                f"got {self.cluster_column!r}."
            )

    def _check_source(self, source: Source) -> None:
        if not isinstance(source, Rows):
            self._refuse(
                "Dask input",
                "it needs all rows at once; 'cluster' does not",
                cov_type=self.cov_type in ("CR2", "HAC"),
            )

    def _dependent_meat(
        self, source: Source, scores: Scores, width: int, n_obs: float, rank: int
    ) -> Meat:
        """For "cluster" and "HAC", from one more pass."""
        if self.cov_type == "cluster":
            return clustered_meat(source, self._cluster_columns(), scores, width, n_obs, rank)
        return hac_meat(source.example, self.time_column, self.max_lag, scores, width, n_obs, rank)
