"""What the four regressors share: linear prediction, intervals and the report of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._data import Table, describe_empty_levels, read_weights
from .._runtime import Array, warn
from ..inference._internal import Equation, Estimates, check_level, t_quantile
from ..linalg._internal import multiply_rows
from ._compat import input_feature_names
from ._inference import list_terms
from ._likelihood_ratio import NestedLikelihood
from ._view import Regression


class Regressor(NestedLikelihood):
    """A linear model with standard errors. Subclasses end their fit with `_report`."""

    def predict(self, X: ArrayLike) -> Array:
        """Predict `X @ coef_.T + intercept_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        table = self._read_new(X)
        return self._shaped(table.spread(self._linear_part(table)), axis=1)

    def transform(self, X: ArrayLike) -> Array:
        """Return the predictions as one column per target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_targets)
        """
        table = self._read_new(X)
        return table.spread(self._linear_part(table))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the names seen in `fit`.

        Returns
        -------
        ndarray of str
        """
        check_is_fitted(self)
        input_feature_names(self, input_features, generate_names=False)
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}_{name}" for name in self._output_names()], dtype=object)

    def _output_names(self) -> list[str]:
        return self._target_names_

    def _regression(
        self, table: Table, target: int, rows: Array, whiten: Callable[[Array], Array]
    ) -> Regression:
        """The part of a view's regression that all linear models share."""
        equation = self._estimates_.equations[target]
        names, fitted = [table.names[j] for j in equation.columns], self._linear_part(table)
        regressors = table.numeric(equation.columns)
        return Regression(regressors, names, equation.intercept, fitted, rows, whiten)

    def _linear_part(self, table: Table) -> Array:
        used = self._used_columns()
        coef = np.atleast_2d(self.coef_)[:, used]
        if self._allows_nan():
            X = table.finite(used, allow_nan=True)
            gaps, equations = np.isnan(X), self._estimates_.equations
            lost = np.transpose([gaps[:, np.isin(used, e.columns)].any(axis=1) for e in equations])
            linear = np.where(
                lost, np.nan, multiply_rows(np.nan_to_num(X), coef.T, offset=self.intercept_)
            )
        else:
            table.check_finite(used)
            linear = multiply_rows(table.matrix(used), coef.T, offset=self.intercept_)
        offsets = table.offsets()
        return linear if offsets is None else linear + offsets

    def _used_columns(self) -> Array:
        return self._estimates_.used_columns()

    def _interval(
        self, table: Table, level: float, kind: str, noise_sd: Array, sample_weight: Any
    ) -> Array:
        """t intervals around the predictions; `noise_sd` broadcasts to (rows, targets)."""
        check_level(level)
        equations = self._estimates_.equations
        centre = self._linear_part(table)
        spread = np.column_stack([e.mean_error(table.numeric(e.columns)) for e in equations])
        noise = np.zeros(spread.shape)
        if is_observation(kind):
            noise += self._weighted_noise(noise_sd, table, sample_weight)
        df = np.column_stack([self._row_df(e, table, sd) for e, sd in zip(equations, noise.T)])
        half = np.hypot(spread, noise) * t_quantile(level, df)
        return self._shaped(table.spread(np.stack([centre - half, centre + half], axis=-1)), axis=1)

    def _row_df(self, equation: Equation, table: Table, noise_sd: Array) -> Array:
        """The degrees of freedom of an interval at each row."""
        if equation.freedom is None and not equation.df.size:  # only sigma is estimated
            return np.full(table.n_rows, float(self.df_resid_))
        return equation.row_df(table.numeric(equation.columns), noise_sd)

    def _weighted_noise(self, noise_sd: Array, table: Table, sample_weight: Any) -> Array:
        """The deviation of new rows' errors, from that at weight one."""
        weights = read_weights(table.own(sample_weight, "sample_weight"), table.n_rows)
        if weights is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return noise_sd / np.sqrt(weights)[:, None]
        if self._weighted_ and not self._has_frequencies():
            warn(
                "The model was fitted with weights, and these intervals are for rows of weight "
                "one. Pass the new rows' sample_weight."
            )
        return noise_sd

    def _report(self, equations: list[Equation], quiet: bool = False) -> None:
        """Set `coef_` and `intercept_`, and warn of aliased terms unless `quiet`."""
        self._estimates_ = Estimates(equations)
        coef = np.zeros(
            (len(equations), self.n_features_in_ if self._plan_ is None else self._plan_.n_fixed)
        )
        for row, equation in zip(coef, equations):
            row[equation.columns] = equation.values[int(equation.intercept) :]
        self.coef_ = self._shaped(coef)
        self.intercept_ = self._shaped(
            np.array([e.values[0] if e.intercept else 0.0 for e in equations])
        )
        if not quiet and any(equation.estimability for equation in equations):
            self._warn_of_rank()

    def _warn_of_rank(self) -> None:
        terms, sets, first = self._terms().index(), [], 0
        searched = set()  # targets with a common design share one search
        for equation in self._estimates_.equations:
            if equation.estimability is not None and id(equation.estimability) not in searched:
                searched.add(id(equation.estimability))
                sets.append(first + equation.estimability.smallest_dependent_set())
            first += len(equation.values)
        smallest, aliased = terms[min(sets, key=len)], terms[~self._estimates_.estimable()]
        empty_levels = "" if self._plan_ is None else describe_empty_levels(self._plan_)
        cause = empty_levels or (
            f"The smallest set of dependent columns found is {list_terms(smallest)}: drop one of "
            "these, or add rows."
        )
        warn(
            f"The design is rank deficient. {cause} coef_ is the minimum-norm solution, and these "
            f"terms get no standard errors: {list_terms(aliased)}."
        )

    def _warn_of_vanishing_errors(self, classical: list[Array]) -> None:
        """Compare the reported errors, which are clustered, with each target's classical ones."""
        vanishing = []
        for equation, errors in zip(self._estimates_.equations, classical):
            is_exact_fit = (np.abs(equation.values) * 1e-10 > errors)[errors > 0].any()
            vanishing.append((equation.std_errors() < 1e-6 * errors) & (not is_exact_fit))
        found = np.concatenate(vanishing) & self._estimates_.estimable()
        if found.any():
            warn(
                f"The clustered standard errors of {list_terms(self._terms().index()[found])} are "
                "zero but for rounding, so their tests and intervals mean nothing. That happens "
                "where single clusters determine a coefficient, as with a dummy for each. To test "
                "these terms, use cov_type='classical'."
            )

    def _report_likelihood(
        self, loglik: Any, n_parameters: float, n_obs: float, n_bic: float | None = None
    ) -> None:
        """`n_bic` is the count in BIC's penalty, where it is not `n_obs`."""
        self.loglik_, self._n_obs_, self._n_parameters_ = loglik, n_obs, n_parameters
        self.aic_ = -2 * loglik + 2 * n_parameters
        self.bic_ = -2 * loglik + np.log(max(n_obs if n_bic is None else n_bic, 1)) * n_parameters


def is_observation(kind: str) -> bool:
    """Check the `kind` of an interval."""
    if kind not in ("observation", "mean"):
        raise ValueError(f"kind must be 'observation' or 'mean', not {kind!r}.")
    return kind == "observation"
