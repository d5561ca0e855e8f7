"""The generalized model's predictions: marginal, or conditional on the fitted rows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import GroupedRegressor, is_observation
from .._data import Roles, Rows, Table, read_weights
from .._runtime import Array, OnDemand, as_real, column_norms, norm, warn
from ..covariance._internal import Sites
from ..inference._internal import Equation, Variation, check_level, t_quantile
from ..linalg._internal import Evidence, check_variances
from ._history import History


class Forecast(NamedTuple):
    """For a new row x of deviation d, and the fitted rows' [X r] divided by their deviations.

    The prediction is x'b + d c'C^-1 r. Its error is that of b along x - d X'C^-1 c, beside an
    independent one of variance sigma^2 d^2 (1 - c'C^-1 c).
    """

    centre: Array
    pulled: Array  # d X'C^-1 c
    remaining: Array  # 1 - c'C^-1 c
    weights: Array
    seen: Array  # whether the fit has the row's group
    sites: Sites  # of those rows


class FittedGLS(GroupedRegressor):
    """What a fitted `GLSRegressor` says about new rows."""

    prediction: str = "marginal"
    _evidence_ = OnDemand[Evidence | None]()
    _history_: History | None = None
    _total_sd_: float

    def predict(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> Array:
        """Predict `X @ coef_ + intercept_`, and if conditional the errors too.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows, which set the size of a predicted error. By default one, or
            at the time or place of a fitted row that row's.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        if not self._is_conditional():
            table = self._read_new(X)
            return table.spread(self._linear_part(table))[:, 0]
        table = self._read_new(X, self._site_columns(), [sample_weight])
        return table.spread(self._forecast(table, sample_weight).centre)

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        sample_weight: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ) -> Array:
        """Predict intervals around `predict`, which include the coefficients' uncertainty.

        A marginal one takes a new observation to be uncorrelated with the fitted ones.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation, or for its expectation: the regression line, or if conditional
            the expectation given the fitted rows.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows, as for `predict`.
        sigma : array-like of shape (n_samples,), optional
            After a fit with a known covariance, the new rows' variances on its scale; by default
            the mean of its diagonal.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        if self._is_conditional():
            self._refuse(
                "prediction='conditional'",
                "the structures give the new rows' variances",
                sigma=sigma is not None,
            )
            table = self._read_new(X, self._site_columns(), [sample_weight])
            return self._conditional_interval(table, check_level(level), kind, sample_weight)
        table = self._read_new(X, self._noise_columns(kind), [sample_weight, sigma])
        sigma = table.own(sigma, "sigma")
        if not is_observation(kind):
            return self._interval(table, level, kind, np.zeros(1), sample_weight)
        noise = np.exp(self._log_sd_ + self._row_log_sd(table))
        if sigma is None:
            noise *= self._total_sd_ / self._n_obs_**0.5
        elif self._evidence_ is None or np.shape(sigma) != noise.shape:
            raise ValueError(
                "sigma must hold one variance per row, after a fit without structures."
            )
        else:
            noise *= check_variances(as_real(sigma, "sigma", 1))
        return self._interval(table, level, kind, noise[:, None], sample_weight)

    def _used_columns(self) -> Array:
        """Not from `_estimates_`, which a prediction need not complete."""
        return np.array(sorted(set(self._roles_.features)), dtype=np.intp)

    def _check_prediction(self, rows: Rows, roles: Roles) -> None:
        """Before a fit: refuse what gives a new row no correlation with the fitted ones."""
        if self.prediction != "conditional":
            return
        given = {name for name, value in rows.per_row.items() if value is not None}
        self._refuse(
            "prediction='conditional'",
            "a known covariance says nothing of new rows; describe it by a correlation structure",
            sigma="sigma" in given,
            sigma_factor="sigma_factor" in given,
        )
        if self.correlation is None:
            return
        self._refuse(
            "prediction='conditional'",
            "new rows need their groups too; name a column of X as group_column",
            groups="groups" in given and roles.group is None,
        )
        if roles.time is None and not self.correlation.allows_ties:
            raise ValueError(
                f"prediction='conditional' with {type(self.correlation).__name__} needs a "
                "time_column, to place new rows among the fitted ones. Add a column of times, "
                "and leave it out of features unless it is a regressor."
            )

    def _is_conditional(self) -> bool:
        """Without a correlation the two kinds of prediction are the same."""
        check_is_fitted(self)
        if self.prediction == "marginal" or self.correlation_ is None:
            return False
        if self._history_ is None or self.prediction != "conditional":
            raise ValueError(
                f"prediction={self.prediction!r} was set after the fit, which has to keep the "
                "residuals for it. Fit again."
            )
        return True

    def _site_columns(self) -> list[int | None]:
        roles = self._roles_
        places: list[int | None] = [*roles.coordinates] or [roles.time]
        return [roles.group, *places, *roles.variance_columns]

    def _predict_rows(self, rows: Rows) -> Array:
        if self._is_conditional() and self._weighted_:
            return self.predict(rows.table.data, rows.weights)
        return super()._predict_rows(rows)

    def _forecast(self, table: Table, sample_weight: Any) -> Forecast:
        history, correlation = self._history_, self.correlation_
        assert history is not None
        assert correlation is not None
        centre = self._linear_part(table)[:, 0]
        seen, sites = history.locate(table, self._roles_, correlation)
        weights = read_weights(table.own(sample_weight, "sample_weight"), table.n_rows)
        if weights is None:
            weights = _default_weights(history, seen, sites)
        means, remaining = np.zeros((len(seen), history.columns.shape[1])), np.ones(len(seen))
        if seen.any():
            means[seen], remaining[seen] = history.condition(correlation, sites)
            deviations = np.exp(self._row_log_sd(table.take(seen)) - history.log_scale)
            deviations /= np.sqrt(np.where(weights > 0, weights, np.inf))[seen]
            means[seen] *= deviations[:, None]
        return Forecast(centre + means[:, -1], means[:, :-1], remaining, weights, seen, sites)

    def _conditional_interval(
        self, table: Table, level: float, kind: str, sample_weight: Any
    ) -> Array:
        forecast, (equation,) = self._forecast(table, sample_weight), self._estimates_.equations
        design = equation.with_ones(table.numeric(equation.columns))
        rows, noise = design - forecast.pulled, np.zeros(len(design))
        spread = column_norms((rows @ equation.root).T) * norm(equation.loading)
        if is_observation(kind):
            noise = np.exp(self._log_sd_ + self._row_log_sd(table)) * np.sqrt(forecast.remaining)
            with np.errstate(divide="ignore", invalid="ignore"):
                noise /= np.sqrt(forecast.weights)
        error = np.where(equation.estimable(design), np.hypot(spread, noise), np.nan)
        has_error = (error > 0) & (error < np.inf)
        df = self._conditional_df(equation, table, rows, np.where(has_error, noise, 0), forecast)
        half = np.where(has_error, error * t_quantile(level, np.where(has_error, df, 1)), error)
        return table.spread(np.column_stack([forecast.centre - half, forecast.centre + half]))

    def _conditional_df(
        self, equation: Equation, table: Table, rows: Array, noise: Array, forecast: Forecast
    ) -> Array:
        """Near a unit root sigma is poorly known, but the variance one step ahead is not."""
        variation, history, seen = equation.freedom, self._history_, forecast.seen
        if variation is None:
            return equation.row_df(table.numeric(equation.columns), noise)
        if not isinstance(variation, Variation) or not noise.any():
            return variation.of_rows(rows)
        assert history is not None
        shares = self._noise_slopes(variation, table, self._variance_covariate(table))
        if seen.any():
            slopes = history.remaining_slopes(forecast.sites, forecast.remaining[seen])
            shares[seen, 1 : 1 + slopes.shape[1]] += slopes
        return variation.with_noise(rows @ variation.root, noise, shares)

    def _row_df(self, equation: Equation, table: Table, noise_sd: Array) -> Array:
        variation = equation.freedom
        if not (isinstance(variation, Variation) and self.variance_ and noise_sd.any()):
            return super()._row_df(equation, table, noise_sd)
        roots = equation.with_ones(table.numeric(equation.columns)) @ variation.root
        return variation.with_noise(
            roots, noise_sd, self._noise_slopes(variation, table, self._variance_covariate(table))
        )


def _default_weights(history: History, seen: Array, sites: Sites) -> Array:
    """One, but for a row at the time or place of a fitted one."""
    weights = np.ones(len(seen))
    if history.weights is None:
        return weights
    twins = history.sites.twins_of(sites)
    weights[seen] = np.where(twins >= 0, history.weights[twins], 1.0)
    if not seen.all() or (twins < 0).any():
        warn(
            "The model was fitted with weights, and these conditional predictions are for rows "
            "of weight one. Pass the new rows' sample_weight."
        )
    return weights
