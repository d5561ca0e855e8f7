"""What GLS and the mixed model share: one target, groups of rows, and nested likelihoods."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._data import Column, Roles, Source, Table, encode, is_fitted_column
from .._runtime import Array, Later, OnDemand, holding_warnings, warn
from ..covariance import Correlation, Spatial, Variance
from ..covariance._internal import (
    ErrorModel,
    Round,
    Structures,
    row_log_sd,
    row_log_sd_slopes,
    uses_fitted,
)
from ..inference._internal import (
    VarianceEstimates,
    VarianceRow,
    Variation,
    error_rows,
    variance_table,
)
from ._compat import AdjustedRequests, one_of
from ._fixed_point import Outcome, iterate_fitted
from ._regressor import Regressor, is_observation
from ._view import Errors, Regression

DF_METHOD = {"df_method": [one_of("satterthwaite", "kenward-roger", "between-within", "residual")]}


class GroupedRegressor(AdjustedRequests, Regressor):
    """A regressor whose errors the structures of `skls.covariance` may describe."""

    _multi_output = False
    group_column: Any
    time_column: Column | None
    correlation: Correlation | None
    variance: Variance | None
    df_method: str
    max_iter: int
    tol: float
    _roles_: Roles
    _variances_ = OnDemand[VarianceEstimates | None]()  # None in models of format 1

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests. `groups` is left to the splitter if it has no use here."""
        routing = super().get_metadata_routing()
        for request in (routing.fit, routing.predict, routing.score, routing.transform):
            self._adjust_request(request)
        return routing

    def _adjust_request(self, request: Any) -> None:
        is_unset = request.requests.get("groups", False) is None
        if is_unset and (self.group_column is not None or not self._can_use_groups()):
            request.add_request(param="groups", alias=False)

    def _can_use_groups(self) -> bool:
        """Whether `groups` would affect a fit without a `group_column`."""
        raise NotImplementedError

    def covariance_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the deviations, the correlations and the structures' estimated parameters.

        The intervals are Wald's under normality: on the log scale for deviations and ranges, the
        atanh scale for correlations, and the logit scale for a nugget. An estimate on the boundary
        of its range has none.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            Columns `estimate`, `ci_low` and `ci_high`.
        """
        check_is_fitted(self)
        if self._variances_ is None:
            raise ValueError("This model was stored without its variances' errors. Fit it again.")
        return variance_table(
            self._effect_rows() + self._variances_.rows, self._variances_.covariance, level
        )

    def _effect_rows(self) -> list[VarianceRow]:
        """The random effects' rows of `covariance_table`."""
        return []

    def _described(self, stats: dict[str, Any]) -> dict[str, Any]:
        """The structures by name. Their parameters have a table of their own."""
        parameters = Structures(self.correlation_, self.variance_).stats()
        shown = {key: value for key, value in stats.items() if key not in parameters}
        if self.correlation_ is not None:
            shown["correlation"] = type(self.correlation_).__name__
            if isinstance(spatial := self.correlation_, Spatial):
                names = ", ".join(map(self._column_name, spatial._coordinate_columns))
                metric = "" if spatial.metric == "euclidean" else f" ({spatial.metric})"
                shown["correlation"] = f"Spatial, {spatial.kind} in {names}{metric}"
            if self.group_column is not None:
                shown["within"] = self._column_name(self.group_column)
        if self.variance_ is not None:
            shown["variance"] = self.variance_._describe(self._column_name)
        return shown

    def _column_name(self, column: Any) -> str:
        return column if isinstance(column, str) else self._input_names()[column]

    def _details(self) -> dict[str, pd.DataFrame]:
        reported = Structures(self.correlation_, self.variance_).reported()
        if not reported:
            return {}
        names, values, _ = zip(*reported)
        return {"Covariance structures": pd.DataFrame({"estimate": values}, index=list(names))}

    def _report_variances(
        self,
        covariance: Array | Later[Array],
        errors: ErrorModel | None,
        theta: Array,
        entries: Sequence[list[int]] = (),
    ) -> None:
        """After `_report_structures`, with the covariance of the parameters of
        `VarianceEstimates`.
        """
        sigma = self.sigma2_**0.5

        def estimates() -> VarianceEstimates:
            matrix = covariance.get() if isinstance(covariance, Later) else covariance
            if errors is None or not theta.size:
                rows = error_rows(sigma, [], np.zeros((0, 0)), np.zeros(0), len(matrix))
            else:
                slopes = errors.reported_slopes(theta), errors.log_scale_slopes(theta)
                rows = error_rows(sigma, errors.reported(theta), *slopes, len(matrix))
            return VarianceEstimates(matrix, rows, list(entries))

        self._variances_ = Later(estimates) if isinstance(covariance, Later) else estimates()

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "coef_" in state:
            state = state | {"_fingerprint_": None, "_in_parts_": False, "_variances_": None}
        return super()._migrate(state, version)

    def _role_columns(self) -> list[tuple[Any, str]]:
        listed = isinstance(self.group_column, list | tuple)
        groups: Any = self.group_column if listed else [self.group_column]
        roles = [
            *((column, "group_column") for column in groups),
            (self.time_column, "time_column"),
        ]
        if self.variance is not None:
            columns = [name for name, _ in self.variance._inputs() if not is_fitted_column(name)]
            name = repr(self.variance)
            roles += [(column, name) for column in columns]
        if isinstance(self.correlation, Spatial):
            columns = self.correlation._coordinate_columns
            roles += [(column, "columns of Spatial") for column in columns]
        return [(column, name) for column, name in roles if column is not None]

    def _used_columns(self) -> Array:
        """From the roles, so that a prediction leaves the reports waiting."""
        return np.unique(np.asarray(self._roles_.features, dtype=np.intp))

    def _noise_columns(self, kind: str) -> list[int | None]:
        """The columns that an interval of this kind needs for a new row's own error."""
        check_is_fitted(self)
        return [*self._roles_.variance_columns] if is_observation(kind) else []

    def _fitted_values(self, table: Table, groups: Any = None) -> Array:
        """What "(fitted)" stands for in these rows."""
        return self._linear_part(table)[:, 0]

    def _variance_covariate(self, table: Table, groups: Any = None) -> Array | None:
        """The fitted values, if the variance function reads them."""
        return self._fitted_values(table, groups) if uses_fitted(self.variance_) else None

    def _row_log_sd(self, table: Table, groups: Any = None, rows: Any = slice(None)) -> Array:
        """These rows' log deviations under the fitted variance function, relative to sigma."""
        fitted = self._variance_covariate(table, groups)
        return row_log_sd(self.variance_, self._roles_, table, fitted, rows)

    def _noise_slopes(self, variation: Variation, table: Table, fitted: Array | None) -> Array:
        """The derivatives of each new row's log variance, in the variance parameters."""
        variance, estimates, size = self.variance_, self._variances_, len(variation.slopes)
        if variance is None or estimates is None:
            return np.tile(np.eye(1, size), (table.n_rows, 1))
        gradients = {row.name: row.gradient for row in estimates.rows}
        slopes = row_log_sd_slopes(variance, self._roles_, table, gradients, size, fitted)
        return 2 * (estimates.rows[0].gradient + slopes)

    def _fit_in_rounds(self, fit: Callable[[Round], Outcome], source: Source) -> Any:
        """`fit` solves and reports: once, or for "(fitted)" until those values settle."""
        if not uses_fitted(self.variance):
            return fit(Round()).result
        rows = source.example
        result, rounds, change = iterate_fitted(
            fit,
            lambda: self._fitted_values(rows.table, rows.per_row["groups"]),
            self.tol,
            self.max_iter,
        )
        self._stats_["rounds"] = rounds
        if change:
            self.converged_ = False
            if "converged" in self._stats_:
                self._stats_["converged"] = False
            warn(
                f"The fitted values in {self.variance!r} did not reach a fixed point: after "
                f"{rounds} round(s) a row's log deviation still changes by {change:.2g}. Raise "
                "max_iter if it is below 100, fix the function's parameters, or use a column of X. "
                "Fitted values near zero need constant=None or ExpVariance.",
                ConvergenceWarning,
            )
        return result

    def _count_rows(self, source: Source, later: bool = False, sign: int = 1) -> None:
        super()._count_rows(source, later, sign)
        by_order = self.correlation is not None and not self.correlation.allows_ties
        if self._n_dropped_ and by_order and self.time_column is None:
            warn(
                f"{self._n_dropped_} row(s) were dropped, and without a time_column the rows "
                "around them count as consecutive. Give a time_column to keep the gaps."
            )

    def _structured_regression(
        self, table: Table, groups: Any, weights: Array | None
    ) -> Regression:
        """For a view: the regression on rows that the fitted structures have whitened."""
        roles, correlation = self._roles_, self.correlation_
        labels = roles.groups(table, groups)
        codes = None if labels is None else encode(labels)[0]
        plain = ErrorModel(None, None, roles, table, codes, weights)
        rows = np.arange(table.n_rows)[plain.order]  # without those of weight zero
        factors = np.exp(-self._row_log_sd(table, groups, rows))
        if weights is not None:
            factors *= np.sqrt(weights[rows])

        def whiten(columns: Array) -> Array:
            scaled = columns[rows] * factors[:, None]
            return scaled if correlation is None else correlation.whiten(scaled, plain.layout)[0]

        regression = self._regression(table, 0, rows, whiten)
        scales, positions = np.zeros(table.n_rows), np.zeros(table.n_rows)
        scales[rows], positions[rows] = factors, plain.layout.times
        if roles.coordinates:
            positions = table.finite(roles.coordinates).astype(np.float64)
        columns = roles.coordinates or ([] if roles.time is None else [roles.time])
        names = [table.names[j] for j in columns]
        return regression._replace(
            groups=None if codes is None else codes[rows],
            errors=Errors(scales, positions, names, correlation),
        )

    def _report_structures(self, structures: Structures, sd: float, reported_sd: float) -> None:
        """From whitened rows' deviations: the one for intervals, and the one for `sigma2_`."""
        self.correlation_, self.variance_ = structures.correlation, structures.variance
        with np.errstate(divide="ignore", over="ignore"):
            self._log_sd_ = np.log(sd) - structures.log_scale
            self.sigma2_ = float(np.exp(2 * (np.log(reported_sd) - structures.log_scale)))

    def _warn_of_structures(self, errors: ErrorModel, theta: Array, may_be_flat: bool) -> None:
        """After `_report_variances`: of an estimate at a bound, or else of a flat likelihood."""
        estimates = self._variances_ if may_be_flat and theta.size else None
        with holding_warnings() as held:
            errors.warn_at_bound(theta, self.rank_ + (len(estimates.entries) if estimates else 0))
        for message, category in held:
            warn(message, category)
        if estimates is not None and not held and estimates.has_flat_direction:
            names = [type(s).__name__ for s in (self.correlation, self.variance) if s is not None]
            names += ["the random effects"] if estimates.entries else []
            warn(
                f"The parameters of {' and '.join(names)} are not identified, or lie at a bound: "
                "the likelihood is flat in a combination of them. covariance_table shows which "
                "have no limits; predictions that rest on those are arbitrary. Fix a parameter, or "
                "take a simpler structure."
            )
