"""Conditional predictions, and what a fit keeps of its rows for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data import Clock, Roles, Rows, Table, encode, look_up, read_weights
from .._runtime import Array, column_norms, norm, record, warn
from ..covariance import Correlation
from ..covariance._internal import ErrorModel, Sites, condition
from ..exceptions import InputWarning
from ..inference._internal import Equation, Variation, t_quantile

_STEP = 1e-5  # of a forward difference, which only degrees of freedom rest on


@record("history")
@dataclass(frozen=True)
class History:
    """The fitted rows, sorted by group and time."""

    labels: Array | None  # of the groups
    sizes: Array
    places: Array  # times or coordinates
    clock: Clock | None  # None unless the times are numbers or dates
    #: `[1 X residual]`, each row divided by its relative deviation over `exp(log_scale)`.
    columns: Array
    log_scale: float
    weights: Array | None
    #: The correlation after a small step in each estimated parameter.
    neighbours: list[Correlation]

    @classmethod
    def of(
        cls, rows: Rows, roles: Roles, errors: ErrorModel, theta: Array, equation: Equation
    ) -> "History":
        """From a fit's rows and its estimates."""
        table, order, layout = rows.table, errors.order, errors.layout
        design = equation.with_ones(table.numeric(equation.columns)[order])
        columns = np.column_stack([design, rows.Y[order, 0] - design @ equation.values])
        log_sd = errors.log_sd(theta)
        if log_sd is not None:
            columns *= np.exp(-log_sd)[:, None]
        labels = roles.groups(table, None)
        if labels is not None:
            codes, distinct = encode(labels)
            labels = distinct[codes[order][layout.starts]]
        clock = None
        if roles.time is not None and roles.visits is None and not roles.coordinates:
            times, unit = roles.times(table)
            assert times is not None
            clock = Clock.of(*roles.time_source(table), times, unit)
        places = layout.times if layout._coordinates is None else layout._coordinates
        weights = None if rows.weights is None else rows.weights[order].copy()
        assert errors.correlation is not None
        own = theta[: errors.n_correlation_parameters]
        moved = [errors.correlation.at(own + step, layout) for step in _STEP * np.eye(len(own))]
        log_scale = errors.at(theta).log_scale
        return cls(labels, layout.sizes, places.copy(), clock, columns, log_scale, weights, moved)

    @property
    def sites(self) -> Sites:
        return Sites(np.repeat(np.arange(len(self.sizes)), self.sizes), self.places)

    def locate(self, table: Table, roles: Roles, correlation: Correlation) -> tuple[Array, Sites]:
        """Which new rows are of a group that the fit has seen, and where those lie."""
        groups = np.zeros(table.n_rows, dtype=np.intp)
        if self.labels is not None:
            groups = look_up(roles.groups(table, None), self.labels)
        if roles.coordinates:
            places = correlation._read_coordinates(table, roles.coordinates)
        elif self.clock is not None:
            places = self.clock.read(*roles.time_source(table))
        else:  # labels of visits; without any time, a new row is its group's next
            times = roles.times(table)[0]
            places = self.sizes[groups].astype(np.float64) if times is None else times
        return groups >= 0, Sites(groups, places).take(groups >= 0)

    def remaining_slopes(self, sites: Sites, remaining: Array) -> Array:
        """The derivatives of log `remaining`, a parameter of the correlation a column."""
        old, none = self.sites, self.columns[:, :0]
        slopes = np.zeros((len(remaining), len(self.neighbours)))
        for slope, neighbour in zip(slopes.T, self.neighbours):
            change = condition(neighbour, old, none, sites)[1] - remaining
            np.divide(change / _STEP, remaining, out=slope, where=remaining > 1e-9)
        return slopes


class Forecast:
    """For a new row x of deviation d, and the fitted rows' [X r] divided by their deviations.

    The prediction is x'b + d c'C^-1 r. Its error is that of b along x - d X'C^-1 c, beside an
    independent one of variance sigma^2 d^2 (1 - c'C^-1 c).
    """

    def __init__(
        self,
        history: History,
        correlation: Correlation,
        roles: Roles,
        table: Table,
        sample_weight: Any,
        marginal: Array,
        row_log_sd: Callable[[Table], Array],
    ) -> None:
        """`marginal` is x'b, and `row_log_sd` gives log d at weight one for any new rows."""
        self._history, self._table = history, table
        self._seen, self._sites = seen, sites = history.locate(table, roles, correlation)
        weights = read_weights(table.own(sample_weight, "sample_weight"), table.n_rows)
        self._weights = _default_weights(history, seen, sites) if weights is None else weights
        means = np.zeros((len(seen), history.columns.shape[1]))
        self._remaining = np.ones(len(seen))  # 1 - c'C^-1 c
        if seen.any():
            found = condition(correlation, history.sites, history.columns, sites)
            means[seen], self._remaining[seen] = found
            deviations = np.exp(row_log_sd(table.take(seen)) - history.log_scale)
            deviations /= np.sqrt(np.where(self._weights > 0, self._weights, np.inf))[seen]
            means[seen] *= deviations[:, None]
        self.centre = marginal + means[:, -1]
        self._explained = means[:, :-1]  # d X'C^-1 c

    def errors(self, equation: Equation, noise_sd: Array | None) -> tuple[Array, Array]:
        """The predictions' deviations, and the independent part of them. See `interval`."""
        design = equation.with_ones(self._table.numeric(equation.columns))
        rows, noise = design - self._explained, np.zeros(len(design))
        spread = column_norms((rows @ equation.root).T) * norm(equation.loading)
        if noise_sd is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                noise = noise_sd * np.sqrt(self._remaining) / np.sqrt(self._weights)
        return np.where(equation.estimable(design), np.hypot(spread, noise), np.nan), noise

    def interval(
        self,
        equation: Equation,
        level: float,
        noise_sd: Array | None,
        noise_slopes: Callable[[Variation], Array],
    ) -> Array:
        """For observations whose marginal errors have `noise_sd` at weight one, or for means.

        `noise_slopes` gives the derivatives of those errors' log variances.
        """
        error, noise = self.errors(equation, noise_sd)
        rows = equation.with_ones(self._table.numeric(equation.columns)) - self._explained
        has_error = (error > 0) & (error < np.inf)
        df = self._df(equation, rows, np.where(has_error, noise, 0), noise_slopes)
        half = np.where(has_error, error * t_quantile(level, np.where(has_error, df, 1)), error)
        return np.column_stack([self.centre - half, self.centre + half])

    def _df(
        self,
        equation: Equation,
        rows: Array,
        noise: Array,
        noise_slopes: Callable[[Variation], Array],
    ) -> Array:
        """Near a unit root sigma is poorly known, but the variance one step ahead is not."""
        variation, seen = equation.freedom, self._seen
        if variation is None:
            return equation.row_df(self._table.numeric(equation.columns), noise)
        if not isinstance(variation, Variation) or not noise.any():
            return variation.of_rows(rows)
        shares = noise_slopes(variation)
        if seen.any():
            slopes = self._history.remaining_slopes(self._sites, self._remaining[seen])
            shares[seen, 1 : 1 + slopes.shape[1]] += slopes
        return variation.with_noise(rows @ variation.root, noise, shares)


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
            "of weight one. Pass the new rows' sample_weight.",
            InputWarning,
        )
    return weights
