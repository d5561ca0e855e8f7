"""What a fit keeps of its rows for conditional predictions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Clock, Roles, Rows, Table, encode, look_up
from .._runtime import Array, record
from ..covariance import Correlation
from ..covariance._internal import ErrorModel, Sites, condition
from ..inference._internal import Equation

_STEP = 1e-5  # of a forward difference, which only degrees of freedom rest on


class Located(NamedTuple):
    """The new rows of groups that the fit has seen."""

    seen: Array  # a mask of all new rows
    sites: Sites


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

    def locate(self, table: Table, roles: Roles, correlation: Correlation) -> Located:
        """The new rows' groups and places."""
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
        return Located(groups >= 0, Sites(groups, places).take(groups >= 0))

    def condition(self, correlation: Correlation, sites: Sites) -> tuple[Array, Array]:
        """The conditional means of `columns`, and the share of each row's variance that remains."""
        return condition(correlation, self.sites, self.columns, sites)

    def remaining_slopes(self, sites: Sites, remaining: Array) -> Array:
        """The derivatives of log `remaining`, a parameter of the correlation a column."""
        old, none = self.sites, self.columns[:, :0]
        slopes = np.zeros((len(remaining), len(self.neighbours)))
        for slope, neighbour in zip(slopes.T, self.neighbours):
            change = condition(neighbour, old, none, sites)[1] - remaining
            np.divide(change / _STEP, remaining, out=slope, where=remaining > 1e-9)
        return slopes
