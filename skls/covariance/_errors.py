"""Correlation, variance function and weights together, bound to the rows of one data set."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from .._data import Roles, Table, check_labels, encode
from .._runtime import Array, warn
from ._base import Correlation, Variance
from ._layout import Layout
from ._slopes import CorrelationSlopes, Slopes, Uncorrelated

_SINGULAR = 1e-6  # an optimiser only approaches a bound, and stops below this eigenvalue
_MAX_LOG_SD = 150


class Structures(NamedTuple):
    """Fitted copies. Whitening leaves errors of deviation sigma times `exp(log_scale)`."""

    correlation: Correlation | None
    variance: Variance | None
    log_scale: float = 0.0

    def reported(self) -> list[tuple[str, float, str]]:
        """Each parameter's name, value and scale, as in "AR1: rho"."""
        return [
            (f"{type(structure).__name__}: {name}", value, scale)
            for structure in (self.correlation, self.variance)
            if structure is not None
            for name, value, scale in structure._reported()
        ]

    def stats(self) -> dict[str, Any]:
        """The parameters, for a summary."""
        return {
            name: value
            for structure in (self.correlation, self.variance)
            if structure is not None
            for name, value in structure.get_params().items()
            if name != "column"
        }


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
    ) -> None:
        self.correlation = None if correlation is None else clone(correlation)
        self.variance = None if variance is None else clone(variance)
        times, self.time_unit = roles.times(table)
        self.order = _sorted_rows(codes, times, weights)
        sizes = np.array([table.n_rows if weights is None else np.count_nonzero(weights)])
        if codes is not None:
            sizes = np.bincount(codes[self.order])
        self.layout = Layout(sizes[sizes > 0], None if times is None else times[self.order])
        self._log_weights = None if weights is None else np.log(weights[self.order])
        self._starts, self._variance_start = [np.zeros(0)], np.zeros(0)
        if self.correlation is not None:
            if times is not None and not self.correlation.allows_ties:
                self._refuse_ties(table, roles)
            self._starts = self.correlation.starts(self.layout)
        if self.variance is not None:
            self._values = variance_values(self.variance, roles, table, self.order)
            self._variance_start = self.variance.starts(self._values)[0]
        self.n_correlation_parameters = len(self._starts[0])
        self.size = self.n_correlation_parameters + len(self._variance_start)

    @property
    def is_homoscedastic(self) -> bool:
        return self.variance is None and self._log_weights is None

    def starts(self) -> list[Array]:
        """The starting values that the structures propose."""
        return [np.r_[start, self._variance_start] for start in self._starts]

    def at(self, theta: Array) -> Structures:
        """The structures with their parameters set."""
        return self._at(theta)[0]

    def warn_at_bound(self, theta: Array) -> None:
        """Warn if the estimated correlation leaves some group's matrix all but singular."""
        correlation = self.at(theta).correlation
        if correlation is None or not self.n_correlation_parameters:
            return
        if correlation._least_eigenvalue(self.layout) < _SINGULAR:
            warn(
                f"The estimated {type(correlation).__name__} correlation is at a bound of its "
                "range, where some combination of a group's rows has no error. Standard errors, "
                "p-values and sigma2_ cannot be trusted. Fix the correlation or choose a simpler "
                "structure; a series may have a unit root, and need differencing."
            )

    def reported(self, theta: Array) -> list[tuple[str, float, str]]:
        """`Structures.reported`, without evaluating the rows."""
        own, rest = np.split(theta, [self.n_correlation_parameters])
        correlation = None if self.correlation is None else self.correlation.at(own, self.layout)
        return Structures(
            correlation, None if self.variance is None else self.variance.at(rest, self._values)
        ).reported()

    def log_scale_slopes(self, theta: Array) -> Array:
        """The derivatives of `Structures.log_scale`."""
        slopes = np.zeros(self.size)
        if self.variance is not None and self.size > self.n_correlation_parameters:
            # By differences, since a structure's own slopes leave out just this constant.
            variance, first = self.variance, self.n_correlation_parameters
            steps = np.vstack([np.zeros(self.size - first), 1e-6 * np.eye(self.size - first)])
            fits = (variance.at(theta[first:] + step, self._values) for step in steps)
            means = np.array([fit.log_sd(self._values).mean() for fit in fits])
            slopes[first:] = (means[1:] - means[0]) / 1e-6
        return slopes

    def log_sd(self, theta: Array) -> Array | None:
        """The sorted rows' log deviations about their mean, weights included; None if equal."""
        return self._at(theta)[1]

    def whiten(self, theta: Array, rows: Array) -> tuple[Array, float]:
        """Sorted rows with independent errors of equal variance, and the log-determinant."""
        structures, log_sd = self._at(theta)
        log_det = 0.0
        if log_sd is not None:
            rows, log_det = rows * np.exp(-log_sd)[:, None], 2 * float(log_sd.sum())
        if structures.correlation is not None:
            rows, correlated = structures.correlation.whiten(rows, self.layout)
            log_det += correlated
        return rows, log_det

    def slopes(self, theta: Array) -> Slopes:
        """The covariance's derivatives in `theta`, as operators on the rows that `whiten` gives."""
        own, rest = np.split(np.asarray(theta, dtype=np.float64), [self.n_correlation_parameters])
        correlation: CorrelationSlopes
        if self.correlation is None:
            correlation = Uncorrelated(self.layout.n_rows)
        elif self.correlation._has_own_slopes():
            correlation = self.correlation._slopes(own, self.layout)
        else:
            correlation = Correlation._slopes(self.correlation, own, self.layout)
        if self.variance is None or not rest.size:
            return Slopes(correlation, sparse.csr_array((self.layout.n_rows, 0)), np.zeros(0))
        if self.variance._has_own_slopes():
            slopes = self.variance._slopes(rest, self._values)
        else:
            slopes = Variance._slopes(self.variance, rest, self._values)
        centre, log_sd = slopes.sum(axis=0) / self.layout.n_rows, self.log_sd(theta)
        assert log_sd is not None
        is_clipped = np.abs(log_sd) >= _MAX_LOG_SD
        if is_clipped.any():
            centred = np.where(is_clipped[:, None], 0, slopes.toarray() - centre)
            slopes, centre = sparse.csr_array(centred), np.zeros(len(rest))
        return Slopes(correlation, slopes, centre)

    def _at(self, theta: Array) -> tuple[Structures, Array | None]:
        own, rest = np.split(theta, [self.n_correlation_parameters])
        correlation = None if self.correlation is None else self.correlation.at(own, self.layout)
        variance = None if self.variance is None else self.variance.at(rest, self._values)
        if self.is_homoscedastic:
            return Structures(correlation, None), None
        log_sd = 0.0 if variance is None else variance.log_sd(self._values)
        log_sd = log_sd - (0.0 if self._log_weights is None else self._log_weights / 2)
        centre = float(np.mean(log_sd))  # taking it out keeps sigma apart from theta
        centred = np.clip(log_sd - centre, -_MAX_LOG_SD, _MAX_LOG_SD)
        return Structures(correlation, variance, centre), centred

    def _refuse_ties(self, table: Table, roles: Roles) -> None:
        ties = np.flatnonzero(self.layout.gaps == 0)
        if ties.size and roles.time is not None:
            first, second = np.arange(table.n_rows)[self.order][[ties[0] - 1, ties[0]]]
            raise ValueError(
                f"{type(self.correlation).__name__} needs distinct times within a group, but rows "
                f"{first} and {second} have a repeated time in {table.names[roles.time]!r}. Give "
                "the groups, or aggregate the duplicates."
            )


def row_log_sd(variance: Variance | None, roles: Roles, table: Table) -> Array:
    """Each row's log deviation under a fitted variance function, relative to sigma."""
    if variance is None:
        return np.zeros(table.n_rows)
    return variance.log_sd(variance_values(variance, roles, table))


def variance_values(variance: Variance, roles: Roles, table: Table, rows: Any = slice(None)) -> Any:
    """The column of a variance function, in the form that it takes."""
    assert roles.variance is not None
    what = f"The stratum column {table.names[roles.variance]!r}"
    if not variance.uses_labels:
        return table.finite([roles.variance])[rows, 0].astype(np.float64)
    codes, labels = encode(check_labels(table.column(roles.variance), table.n_rows, what)[rows])
    return pd.Categorical.from_codes(codes, labels)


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
