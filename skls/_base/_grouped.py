"""What GLS and the mixed models share: one target, groups of rows, and structured errors."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._data import Column, Table, encode, is_fitted_column
from .._runtime import Array, OnDemand, warn
from ..covariance import Correlation, Variance
from ..covariance._internal import (
    ErrorModel,
    Structures,
    row_log_sd,
    row_log_sd_slopes,
    uses_fitted,
)
from ..exceptions import InputWarning
from ..inference._internal import VarianceEstimates, VarianceRow, Variation, variance_table
from ._compat import DefaultRequests
from ._errors import FittedErrors
from ._persistence import State
from ._prediction import is_observation
from ._reader import Reader, Role
from ._regressor import Regressor
from ._result import Description
from ._view import Errors, Regression, linear_regression


class GroupedRegressor(Regressor):
    """A regressor whose errors the structures of `skls.covariance` may describe."""

    _multi_output = False
    _get_default_requests = DefaultRequests()
    group_column: Any
    time_column: Column | None
    correlation: Correlation | None
    variance: Variance | None
    _variances_ = OnDemand[VarianceEstimates | None]()  # None in models of format 1

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests. `groups` is left to the splitter if it has no use here."""
        routing = super().get_metadata_routing()
        for request in (routing.fit, routing.predict, routing.score, routing.transform):
            self._adjust_request(request)
        return routing

    def covariance_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the deviations, the correlations and the structures' estimated parameters.

        The intervals are Wald's under normality: on the log scale for deviations and ranges, the
        atanh scale for correlations, and the logit scale for a nugget. An estimate on the boundary
        of its range has none. Where a mixed model has t tails, "sd" stands for their scale, and
        the summary has the factor between the two.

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

    @classmethod
    def _migrate(cls, state: State, version: int) -> State:
        if version == 1 and "coef_" in state:
            state = state | {"_variances_": None}
        return super()._migrate(state, version)

    def _adjust_request(self, request: Any) -> None:
        is_unset = request.requests.get("groups", False) is None
        if is_unset and (self.group_column is not None or not self._can_use_groups()):
            request.add_request(param="groups", alias=False)

    def _can_use_groups(self) -> bool:
        """Whether `groups` would affect a fit without a `group_column`."""
        raise NotImplementedError

    def _reader(self, **options: Any) -> Reader:
        return super()._reader(roles=self._role_columns, **options)

    def _role_columns(self) -> list[Role]:
        listed = isinstance(self.group_column, list | tuple)
        groups: Any = self.group_column if listed else [self.group_column]
        roles = [(column, "group_column") for column in groups]
        roles.append((self.time_column, "time_column"))
        if self.variance is not None:
            columns = [name for name, _ in self.variance._inputs() if not is_fitted_column(name)]
            name = repr(self.variance)
            roles += [(column, name) for column in columns]
        if self.correlation is not None:
            columns = self.correlation._coordinate_columns
            roles += [(column, "columns of Spatial") for column in columns]
        return [(column, name) for column, name in roles if column is not None]

    def _publish_errors(self, errors: FittedErrors) -> None:
        """After `_publish`: set what is known of the errors."""
        structures, n_dropped = errors.structures, self._schema_.n_dropped
        self.correlation_, self.variance_ = structures.correlation, structures.variance
        self.sigma2_, self._log_sd_ = errors.sigma2, errors.log_sd
        self._roles_, self._variances_ = errors.roles, errors.variances
        by_order = self.correlation is not None and not self.correlation.allows_ties
        if n_dropped and by_order and self.time_column is None:
            warn(
                f"{n_dropped} row(s) were dropped, and without a time_column the rows "
                "around them count as consecutive. Give a time_column to keep the gaps.",
                InputWarning,
            )

    def _describe(self, stats: dict[str, Any]) -> Description:
        """The structures by name. Their parameters have a table of their own."""
        structures, name_of = (
            Structures(self.correlation_, self.variance_),
            self._schema_.column_name,
        )
        parameters, tables = structures.stats(), {}
        shown = {key: value for key, value in stats.items() if key not in parameters}
        if self.correlation_ is not None:
            shown["correlation"] = self.correlation_._describe(name_of)
            if self._roles_.group is not None:  # of several factors, the innermost
                shown["within"] = self._schema_.names[self._roles_.group]
            elif "n_groups" in stats:
                shown["within"] = "groups"
        if self.variance_ is not None:
            shown["variance"] = self.variance_._describe(name_of)
        if reported := structures.reported():
            names, values, _ = zip(*reported)
            tables["Covariance structures"] = pd.DataFrame({"estimate": values}, index=list(names))
        return Description(shown, [], tables)

    def _effect_rows(self) -> list[VarianceRow]:
        """The random effects' rows of `covariance_table`."""
        return []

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

        regression = linear_regression(self, table, 0, rows, whiten)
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
