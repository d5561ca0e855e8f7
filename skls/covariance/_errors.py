"""Correlation, variance function and weights together, bound to the rows of one data set."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from .._data import Roles, Table
from .._runtime import Array, Optimum
from ._correlation import Climb, Correlation, Loglik
from ._layout import Layout
from ._slopes import Slopes, Uncorrelated
from ._variance import Variance, uses_fitted, variance_values

_MAX_LOG_SD = 150
#: The fitted variance function, the rows' mean log deviation, and theirs about it.
_Deviations = tuple[Variance | None, float, Array | None]


class Structures(NamedTuple):
    """Fitted copies. Whitening leaves errors of deviation sigma times `exp(log_scale)`."""

    correlation: Correlation | None
    variance: Variance | None
    log_scale: float = 0.0

    def reported(self) -> list[tuple[str, float, str]]:
        """Each parameter's name, value and scale, as in "AR1: rho"."""
        return [
            row
            for structure in (self.correlation, self.variance)
            if structure is not None
            for row in structure._titled()
        ]

    def stats(self) -> dict[str, Any]:
        """The parameters, for a summary."""
        return {
            name: value
            for structure in (self.correlation, self.variance)
            if structure is not None
            for name, value in structure._stats().items()
        }


class Round(NamedTuple):
    """For a variance function of the fitted values: what the rounds so far have found."""

    fitted: Array | None = None  # of all rows; without them the function is left out
    theta: Array | None = None


class ErrorModel:
    """Sorts the rows by group and time, and whitens them for any parameter vector `theta`."""

    def __init__(
        self,
        correlation: Correlation | None,
        variance: Variance | None,
        roles: Roles,
        table: Table,
        codes: Array | None,
        weights: Array | None = None,
        earlier: Round | None = None,
    ) -> None:
        earlier = earlier or Round()
        if uses_fitted(variance) and earlier.fitted is None:
            variance = None
        self.correlation = None if correlation is None else clone(correlation)
        self.variance = None if variance is None else clone(variance)
        times, self.time_unit = roles.times(table)
        self.order = _sorted_rows(codes, times, weights)
        sizes = np.array([table.n_rows if weights is None else np.count_nonzero(weights)])
        if codes is not None:
            sizes = np.bincount(codes[self.order])
        self.layout = Layout(sizes[sizes > 0], None if times is None else times[self.order].copy())
        if roles.coordinates:
            self.layout._coordinates = self._read_coordinates(table, roles)[self.order]
        self._log_weights = None if weights is None else np.log(weights[self.order])
        self._starts, self._variance_starts = [np.zeros(0)], [np.zeros(0)]
        self._earlier_theta = earlier.theta
        self._last: tuple[bytes, _Deviations] | None = None
        if self.correlation is not None:
            self._starts = self._checked_starts(self.correlation, table, roles)
        if self.variance is not None:
            self._read_values = partial(variance_values, self.variance, roles, table, self.order)
            self._values = self._read_values(earlier.fitted)
            self._variance_starts = self.variance._tried_starts(self._values)
        self.n_correlation_parameters = len(self._starts[0])
        self.size = self.n_correlation_parameters + len(self._variance_starts[0])

    @property
    def is_homoscedastic(self) -> bool:
        return self.variance is None and self._log_weights is None

    @property
    def has_several_maxima(self) -> bool:
        """Whether the likelihood is apt to have several, so that a fit should call `search`."""
        if self.correlation is None or not self.n_correlation_parameters:
            return False
        return self.correlation._has_several_maxima()

    @property
    def has_kinks(self) -> bool:
        """Whether the likelihood has corners, at which `search` holds a parameter."""
        return self.correlation is not None and self.correlation._has_kinks()

    @property
    def starts_near(self) -> bool:
        """Whether steps are dear, and `survey` leaves a start close to the maximum."""
        return self.correlation is not None and self.correlation._starts_near(self.layout)

    @property
    def has_analytic_slopes(self) -> bool:
        """Whether `slopes` needs no differences of correlation matrices."""
        return self.correlation is None or self.correlation._has_own_slopes()

    @property
    def has_affordable_slopes(self) -> bool:
        """Whether `slopes` needs no matrix of a group that `whiten` does without."""
        return self.correlation is None or self.correlation._has_affordable_slopes(self.layout)

    @property
    def suits_scoring(self) -> bool:
        """Whether there are many parameters, whose information costs about as much as the score."""
        if self.correlation is None or self.size <= 2:
            return False
        return self.correlation._as_visit_matrix(self.layout) is not None

    def largest_share(self, theta: Array) -> float:
        """A bound on |S v|^2 / tr(S S), for a unit vector v and any mix S of the slopes."""
        if self.correlation is None or self.size > self.n_correlation_parameters:
            return 1.0
        return self.correlation._largest_share(theta, self.layout)

    def starts(self) -> list[Array]:
        """The starting values that the structures propose."""
        if self._earlier_theta is not None:
            return [self._earlier_theta]
        return [np.r_[own, rest] for rest in self._variance_starts for own in self._starts]

    def given(self, fitted: Array) -> "ErrorModel":
        """The same model with other fitted values, for a variance function that reads them."""
        other = copy.copy(self)
        other._values, other._last = self._read_values(fitted), None
        return other

    def drift(self, theta: Array, fitted: Array) -> float:
        """The largest change of a row's log deviation if the estimate is given other values."""
        variance = self._deviations(theta)[0]
        assert variance is not None
        change = variance.log_sd(self._read_values(fitted)) - variance.log_sd(self._values)
        return float(np.abs(change).max())

    def has_deviations_of(self, examples: Array) -> bool:
        """Whether each sorted row surely has the deviation of its row in `examples`, at any theta.

        Our functions show all that they depend on in their values and slopes at the start.
        """
        weights, variance, start = self._log_weights, self.variance, self._variance_starts[0]
        if weights is not None and (weights != weights[examples]).any():
            return False
        if variance is None:
            return True
        if not variance._is_closed_form():
            return False
        log_sd = variance.at(start, self._values).log_sd(self._values)
        slopes = variance._slopes(start, self._values)
        return bool((log_sd == log_sd[examples]).all()) and not (slopes != slopes[examples]).nnz

    def survey(self, rows: Array) -> None:
        """Let a structure whose likelihood is dear choose its starts from the sorted `[X y]`."""
        if self.correlation is None or not self.has_several_maxima or len(self.starts()) == 1:
            return
        scaled = self._scaled(self.starts()[0], rows)[0]
        self._starts = self.correlation._surveyed_starts(self.layout, scaled) or self._starts

    def search(self, loglik: Loglik, climb: Climb) -> Optimum:
        """The end of `climb` from the best start; from several, if there may be several maxima."""
        if self.correlation is None:
            return climb(max(self.starts(), key=loglik))
        return self.correlation._highest_maximum(self.layout, self.starts(), loglik, climb)

    def at(self, theta: Array) -> Structures:
        """The structures with their parameters set."""
        own = theta[: self.n_correlation_parameters]
        correlation = None if self.correlation is None else self.correlation.at(own, self.layout)
        variance, centre, _ = self._deviations(theta)
        return Structures(correlation, variance, centre)

    def warn_at_bound(self, theta: Array, n_exact: int) -> None:
        """Of an estimate at an end of its range. The model can fit `n_exact` rows exactly."""
        if self.correlation is not None:
            self.correlation._check_estimate(theta[: self.n_correlation_parameters], self.layout)
        variance = self._deviations(theta)[0]
        if variance is not None and self.size > self.n_correlation_parameters:
            variance._warn_if_collapsed(self._values, n_exact)

    def reported(self, theta: Array) -> list[tuple[str, float, str]]:
        """`Structures.reported`, without evaluating the rows."""
        own, rest = np.split(theta, [self.n_correlation_parameters])
        correlation = None if self.correlation is None else self.correlation.at(own, self.layout)
        return Structures(
            correlation, None if self.variance is None else self.variance.at(rest, self._values)
        ).reported()

    def reported_slopes(self, theta: Array) -> Array:
        """The derivatives of `reported`, each on its scale, a parameter of `theta` a column."""
        own, rest = np.split(theta, [self.n_correlation_parameters])
        slopes = np.zeros((len(self.reported(theta)), self.size))
        if self.correlation is not None and own.size:
            part = self.correlation._reported_slopes(own, self.layout)
            slopes[: len(part), : len(own)] = part
        if self.variance is not None and rest.size:
            part = self.variance._reported_slopes(rest, self._values)
            slopes[len(slopes) - len(part) :, len(own) :] = part
        return slopes

    def log_scale_slopes(self, theta: Array) -> Array:
        """The derivatives of `Structures.log_scale`."""
        slopes, first = np.zeros(self.size), self.n_correlation_parameters
        if self.variance is not None and self.size > first:
            slopes[first:] = self.variance._mean_slopes(theta[first:], self._values)
        return slopes

    def log_sd(self, theta: Array) -> Array | None:
        """The sorted rows' log deviations about their mean, weights included; None if equal."""
        return self._deviations(theta)[2]

    def whiten(self, theta: Array, rows: Array) -> tuple[Array, float]:
        """Sorted rows with independent errors of equal variance, and the log-determinant."""
        rows, log_det = self._scaled(theta, rows)
        if self.correlation is None:
            return rows, log_det
        own = theta[: self.n_correlation_parameters]
        rows, correlated = self.correlation._whiten_at(own, rows, self.layout)
        return rows, log_det + correlated

    def slopes(self, theta: Array) -> Slopes:
        """The covariance's derivatives in `theta`, as operators on the rows that `whiten` gives."""
        theta = np.asarray(theta, dtype=np.float64)
        if self.correlation is None:
            return Slopes(Uncorrelated(self.layout.n_rows), *self.log_sd_slopes(theta))
        own = self.correlation._valid_slopes(theta[: self.n_correlation_parameters], self.layout)
        return Slopes(own, *self.log_sd_slopes(theta))

    def linearize(self, theta: Array, rows: Array) -> tuple[Array, float, Slopes]:
        """`whiten` and `slopes`."""
        return *self.whiten(theta, rows), self.slopes(theta)

    def log_sd_slopes(self, theta: Array) -> tuple[sparse.csr_array, Array]:
        """The derivatives of `log_sd` in the variance parameters: columns less a centre each."""
        rest = theta[self.n_correlation_parameters :]
        if self.variance is None or not rest.size:
            return sparse.csr_array((self.layout.n_rows, 0)), np.zeros(0)
        slopes = self.variance._valid_slopes(rest, self._values)
        centre, log_sd = slopes.sum(axis=0) / self.layout.n_rows, self.log_sd(theta)
        assert log_sd is not None
        is_clipped = np.abs(log_sd) >= _MAX_LOG_SD
        if is_clipped.any():
            centred = np.where(is_clipped[:, None], 0, slopes.toarray() - centre)
            slopes, centre = sparse.csr_array(centred), np.zeros(len(rest))
        return slopes, centre

    def _scaled(self, theta: Array, rows: Array) -> tuple[Array, float]:
        """The rows divided by their deviations, and the log-determinant of that."""
        log_sd = self.log_sd(theta)
        if log_sd is None:
            return rows, 0.0
        return rows * np.exp(-log_sd)[:, None], 2 * float(log_sd.sum())

    def _deviations(self, theta: Array) -> _Deviations:
        """Whitening and the slopes ask for the same point in turn, so the last one is kept."""
        if self.is_homoscedastic:
            return None, 0.0, None
        rest = np.asarray(theta[self.n_correlation_parameters :], dtype=np.float64)
        if self._last is None or self._last[0] != rest.tobytes():
            variance = None if self.variance is None else self.variance.at(rest, self._values)
            log_sd = 0.0 if variance is None else variance.log_sd(self._values)
            log_sd = log_sd - (0.0 if self._log_weights is None else self._log_weights / 2)
            centre = float(np.mean(log_sd))  # taking it out keeps sigma apart from theta
            centred = np.clip(log_sd - centre, -_MAX_LOG_SD, _MAX_LOG_SD)
            self._last = rest.tobytes(), (variance, centre, centred)
        return self._last[1]

    def _read_coordinates(self, table: Table, roles: Roles) -> Array:
        if self.correlation is None:  # a view's layout, which a fitted structure whitens by
            return table.finite(roles.coordinates).astype(np.float64)
        return self.correlation._read_coordinates(table, roles.coordinates)

    def _checked_starts(self, correlation: Correlation, table: Table, roles: Roles) -> list[Array]:
        """The correlation's starts, once it has accepted the rows."""

        def row_number(position: int) -> Any:
            return table.row_number(np.arange(table.n_rows)[self.order][position])

        if roles.time is not None and not correlation.allows_ties:
            self._refuse_ties(table.names[roles.time], row_number)
        if roles.time is not None and correlation._names_times:
            self._name_times(table, roles.time, roles.visits)
        starts = correlation.starts(self.layout)
        correlation._check_places(self.layout, row_number)
        return starts

    def _name_times(self, table: Table, column: int, visits: Array | None) -> None:
        """Dates and labels are counted from the first, so their names are taken from the column."""
        if self.time_unit is not None or visits is not None:
            times, first = np.unique(self.layout.times, return_index=True)
            rows = np.arange(table.n_rows)[self.order][first]
            names = pd.Series(table.column(column)).iloc[rows].infer_objects().astype(str)
            self.layout._time_names = dict(zip(times.tolist(), names))

    def _refuse_ties(self, column: Any, row_number: Callable[[int], Any]) -> None:
        ties = np.flatnonzero(self.layout.gaps == 0)
        if ties.size:
            first, second = row_number(ties[0] - 1), row_number(ties[0])
            raise ValueError(
                f"{type(self.correlation).__name__} needs distinct times within a group, but rows "
                f"{first} and {second} have a repeated time in {column!r}. Give the groups, or "
                "aggregate the duplicates."
            )


def _sorted_rows(codes: Array | None, times: Array | None, weights: Array | None) -> Array | slice:
    """The rows of positive weight in order; a slice, which copies nothing, if they are all so."""
    keys = [key for key in (times, codes) if key is not None]
    rising: Any = True
    for key in keys:
        steps = np.diff(key)
        rising = (steps > 0) | ((steps == 0) & rising)
    order = slice(None) if np.all(rising) else np.lexsort(keys)
    if weights is None or weights.all():
        return order
    rows = np.arange(len(weights))[order]
    return rows[weights[rows] > 0]
