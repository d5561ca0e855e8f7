"""What GLS and the mixed model share: one target, groups of rows, and nested likelihoods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from .._data import Column, Roles, Source, Table, encode
from .._runtime import Array, warn
from ..covariance import Correlation, Variance
from ..covariance._internal import ErrorModel, Structures, row_log_sd
from ..inference import TestResult
from ..inference._internal import VarianceEstimates, VarianceRow, error_rows, variance_table
from ._compat import one_of
from ._fingerprint import Fingerprint
from ._nesting import same_volume, shows_design, why_not_nested
from ._regressor import Regressor, is_observation
from ._view import Regression

DF_METHOD = {"df_method": [one_of("satterthwaite", "kenward-roger", "between-within", "residual")]}


class GroupedRegressor(Regressor):
    """A regressor whose errors the structures of `skls.covariance` may describe."""

    _multi_output = False
    group_column: Any
    time_column: Column | None
    correlation: Correlation | None
    variance: Variance | None
    df_method: str
    _roles_: Roles
    _variances_: VarianceEstimates | None = None  # None in models of format 1
    #: The length of y, by which fits on other data are told apart; NaN if it is not known.
    _y_norm_: float
    #: None after `partial_fit` or Dask input, and in models of format 1.
    _fingerprint_: Fingerprint | None
    _in_parts_: bool  # whether one of the first two is the reason

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests. With a `group_column`, `groups` is left to the splitter."""
        routing = super().get_metadata_routing()
        if self.group_column is not None:
            for request in (routing.fit, routing.predict, routing.score, routing.transform):
                if request.requests.get("groups", False) is None:
                    request.add_request(param="groups", alias=False)
        return routing

    def likelihood_ratio_test(self, other: "GroupedRegressor") -> TestResult:
        """Test the smaller of two nested models against the larger.

        Fits whose regressors, groups, structures or weights are not nested are refused.
        When they differ by a random effect, or by the t family's `df`, the null lies on the
        boundary and the p-value is conservative.

        Parameters
        ----------
        other : GLSRegressor or LaplaceMixedModel
            Fitted on the same data. A `GLSRegressor` belongs to the normal family.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test.
        """
        if not isinstance(other, GroupedRegressor):
            raise ValueError(f"other must be a GLSRegressor or a LaplaceMixedModel, not {other!r}.")
        check_is_fitted(self)
        check_is_fitted(other)
        small, large = sorted([self, other], key=lambda model: model._n_parameters_)
        if fault := _not_nested(small, large):
            raise ValueError(f"The models cannot be compared by a likelihood-ratio test: {fault}.")
        if small._in_parts_ or large._in_parts_:
            warn(
                "A fit from Dask input or partial_fit is compared by its columns' names alone. "
                "Make sure that the models are nested: in regressors, groups and weights."
            )
        df = large._n_parameters_ - small._n_parameters_
        statistic = max(2 * (large.loglik_ - small.loglik_), 0.0)
        return TestResult(statistic, float(chdtrc(df, statistic)), df)

    def covariance_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the deviations, the correlations and the structures' estimated parameters.

        The intervals are Wald's under normality: on the log scale for deviations, and on the atanh
        scale for correlations. An estimate on the boundary of its range has none.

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

    def _details(self) -> dict[str, pd.DataFrame]:
        reported = Structures(self.correlation_, self.variance_).reported()
        if not reported:
            return {}
        names, values, _ = zip(*reported)
        return {"Covariance structures": pd.DataFrame({"estimate": values}, index=list(names))}

    def _report_variances(
        self,
        covariance: Array,
        errors: ErrorModel | None,
        theta: Array,
        entries: Sequence[list[int]] = (),
    ) -> None:
        """After `_report_structures`, with the covariance of the parameters of
        `VarianceEstimates`.
        """
        sigma, size = self.sigma2_**0.5, len(covariance)
        if errors is None or not theta.size:
            rows = error_rows(sigma, [], np.zeros((0, 0)), np.zeros(0), size)
        else:
            slopes = errors.reported_slopes(theta), errors.log_scale_slopes(theta)
            rows = error_rows(sigma, errors.reported(theta), *slopes, size)
        self._variances_ = VarianceEstimates(covariance, rows, list(entries))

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
            roles.append((self.variance.column, repr(self.variance)))
        return [(column, name) for column, name in roles if column is not None]

    def _noise_columns(self, kind: str) -> list[int | None]:
        """The columns that an interval of this kind needs for a new row's own error."""
        check_is_fitted(self)
        return [self._roles_.variance] if is_observation(kind) else []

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
        rows = np.arange(table.n_rows)[plain.order]
        factors = np.exp(-row_log_sd(self.variance_, roles, table))[rows]
        if weights is not None:
            factors *= np.sqrt(weights[rows])

        def whiten(columns: Array) -> Array:
            scaled = columns[rows] * factors[:, None]
            return scaled if correlation is None else correlation.whiten(scaled, plain.layout)[0]

        regression = self._regression(table, 0, rows, whiten)
        return regression._replace(groups=None if codes is None else codes[rows])

    def _report_structures(self, structures: Structures, sd: float, reported_sd: float) -> None:
        """From whitened rows' deviations: the one for intervals, and the one for `sigma2_`."""
        self.correlation_, self.variance_ = structures.correlation, structures.variance
        with np.errstate(divide="ignore", over="ignore"):
            self._log_sd_ = np.log(sd) - structures.log_scale
            self.sigma2_ = float(np.exp(2 * (np.log(reported_sd) - structures.log_scale)))


def _not_nested(small: GroupedRegressor, large: GroupedRegressor) -> str:
    """Why two fits are no nested pair, as far as that can be seen, or an empty string."""
    models = (small, large)
    families = [model._stats_.get("family", "normal") for model in models]
    methods = [model._stats_["method"] for model in models]
    inner, outer = small._fingerprint_, large._fingerprint_
    other_y = abs(small._y_norm_ - large._y_norm_) > 1e-11 * large._y_norm_
    if (
        other_y
        or small._n_obs_ != large._n_obs_
        or (inner and outer and inner.target != outer.target)
    ):
        return "they were fitted on different targets or rows"
    within, equal = _compare_designs(small, large)
    if methods[0] != methods[1] or (methods[0] == "reml" and not equal):
        return (
            "REML likelihoods are nested only in each other, for equal fixed effects in equal "
            "units; use 'ml'"
        )
    if families[0] != families[1] and families != ["normal", "t"]:
        return f"the families {families} are not nested; compare aic_"
    if small._n_parameters_ == large._n_parameters_ or not within:
        return "neither is nested in the other; compare aic_"
    if not _tails_nested(small, large):
        return "they are not nested, as their tails differ in df or in the groups; compare aic_"
    if inner and outer and (reason := why_not_nested(inner, outer)):
        return f"they are not nested, as {reason}; compare aic_"
    if large.loglik_ < small.loglik_ - 5e-5:
        return "the larger fits worse, so they are not nested or one has not converged"
    return ""


def _compare_designs(small: GroupedRegressor, large: GroupedRegressor) -> tuple[bool, bool]:
    """Whether the smaller design may lie within the larger, and whether they may be equal.

    Names decide only where the fingerprints cannot.
    """
    inner, outer = small._fingerprint_, large._fingerprint_
    if inner and outer and shows_design(inner, small.rank_) and shows_design(outer, large.rank_):
        return True, small.rank_ == large.rank_ and same_volume(inner, outer, small.rank_)
    ours, theirs = (set(model._terms().index()) for model in (small, large))
    named = all(hasattr(model, "feature_names_in_") for model in (small, large))
    return ours <= theirs or not named, ours == theirs


def _tails_nested(small: GroupedRegressor, large: GroupedRegressor) -> bool:
    """A robust family scales whole groups, so these matter even without random effects."""
    df = getattr(large, "df", None)
    if df is not None and getattr(small, "df", None) != df:
        return False
    inner, outer = small._fingerprint_, large._fingerprint_
    return not (inner and outer) or inner.scaled_groups in (None, outer.scaled_groups)
