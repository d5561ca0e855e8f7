"""The protocol through which diagnostics and plots see a fitted estimator.

An estimator's `__skls_view__` returns a `View`. Nothing above the estimators knows more of them
than that view and their public attributes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._data import Column, Rows, Table, default_names, in_order_of, locate, read_weights
from .._runtime import Array
from ..covariance import Correlation
from ._schema import Schema


class Errors(NamedTuple):
    """What structures say of the errors. The arrays have an entry for each row of X."""

    scales: Array  # the factors that make the errors' variances equal
    positions: Array  # times, or a line of coordinates, as `correlation.matrix` takes them
    names: list[str]  # of their columns; none if the order of the rows is time
    correlation: Correlation | None


class EffectsInfluence(Protocol):
    """Random effects at the observations, whose covariance is V where the errors' is I."""

    @property
    def sigma(self) -> float:
        """The fitted deviation of a white row."""

    def whiten(self, columns: Array) -> Array:
        """Multiply by the symmetric root of V^-1."""

    def leverage(self) -> Array:
        """The diagonal of I - V^-1: the leverages if the coefficients were known."""

    def levels(self, factor: str) -> tuple[Array, pd.Index]:
        """Each observation's level of a grouping factor as 0, 1, ..., and their labels."""

    def lost_products(self, white: Array, codes: Array) -> Iterator[Array]:
        """What the cross-products of white columns lose with each level's rows, in turn."""


class Regression(NamedTuple):
    """One target's equation, as a regression with white errors."""

    regressors: Array
    names: list[str]
    intercept: bool
    fitted: Array  # of all targets, without random effects
    rows: Array  # the observations, in the order of groups and time
    whiten: Callable[[Array], Array]  # takes all rows of X to one white row per observation
    groups: Array | None = None  # of the observations
    #: Takes all targets' residuals to those that `whiten` applies to, if they are not this one's.
    filter: Callable[[Array], Array] | None = None
    #: Whether the coefficients are those of least squares on the white rows.
    is_least_squares: bool = True
    #: Whether the regressors are scores made from X.
    is_reduced: bool = False
    #: What random effects add to the fitted values.
    random: Array | None = None
    #: Of a model that takes structures.
    errors: Errors | None = None
    #: Whether the regressors may be correlated with the errors.
    is_instrumented: bool = False
    #: Of a model with random effects.
    effects: EffectsInfluence | None = None
    #: Of a model with absorbed effects: makes their columns, for all rows of X.
    dummies: Callable[[], Array] | None = None


class View(ABC):
    """A fitted estimator's names, its way of reading data, and its regression."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._schema: Schema = model._schema_
        self.names, self.targets = self._schema.names, self._schema.targets
        self.plan = self._schema.plan  # of the formula, if there is one
        self.n_obs: float = model._n_obs_
        self.time_column: Column | None = getattr(model, "time_column", None)
        self.allows_nan: bool = model._allows_nan()

    def read(self, X: Any) -> Table:
        """X, checked as for `predict`."""
        return self._renamed(self.model._read_new(X))

    def read_all(
        self, X: Any, y: Any, per_row: dict[str, Any]
    ) -> tuple[Table, Array | None, dict[str, Any]]:
        """X, the targets and the per-row arguments, as `fit` saw them; None if there is no y."""
        reader = self.model._reader()
        rows = reader.to_diagnose(Rows(reader.table(X), in_order_of(self.targets, y), **per_row))
        arguments = {"sample_weight": rows.sample_weight, **rows.per_row}
        table, arguments = self._renamed(rows.table), {name: arguments[name] for name in per_row}
        if not rows.targets.n_columns:
            return table, None, arguments
        self._schema.check_targets(rows.targets)
        return table, rows.targets.finite(allow_nan=self.allows_nan), arguments

    def without_extras(self, X: Any) -> Any:
        """A frame without the columns that the fit did not see, if it has all that it saw."""
        if self._schema.plan is not None or not hasattr(X, "columns"):
            return X
        names = list(getattr(self.model, "feature_names_in_", []))
        return X[names] if names and set(names) < set(X.columns) else X

    def adopt_names(self, names: list[str]) -> None:
        """Take the names that a pipeline's earlier steps give, if the model saw none."""
        if self.names == default_names("x", len(names)):
            self.names = names

    def columns_of(self, term: str) -> list[str]:
        """The names of a formula's term's columns; any other name stands for itself."""
        return self._schema.columns_of(term)

    def shown(self, name: str) -> str:
        """A name of the model's, as this view has it."""
        return dict(zip(self._schema.names, self.names)).get(name, name)

    def _renamed(self, table: Table) -> Table:
        if self.names is not self._schema.names:
            table.names = self.names
        return table

    def check_has_residuals(self) -> None:  # noqa: B027
        """Raise a ValueError if the model amounts to no regression."""

    def choose_target(self, target: Column | None) -> int:
        """A target's position."""
        if target is None and len(self.targets) > 1:
            raise ValueError(
                f"The model has several targets; choose one of {self.targets} with target=."
            )
        return 0 if target is None else locate(target, self.targets, "target", "y")

    @abstractmethod
    def regression(self, table: Table, target: int) -> Regression:
        """One target's regression. Subclasses add the per-row keywords of their `fit`."""


class ComponentView(View):
    """Of a model that regresses on scores."""

    @abstractmethod
    def scores(self, table: Table) -> Array:
        """One column for each component that was found."""

    @abstractmethod
    def ellipse(self, components: Array, level: float) -> Array:
        """The radii within which these components' scores lie with probability `level`."""

    @abstractmethod
    def held_out(self, table: Table, Y: Array, weights: Array | None) -> Array:
        """Each training row's targets, as predicted by the model's own fold that left it out."""


class GroupView(View):
    """Of a model with random effects."""

    @abstractmethod
    def factor(self, name: str | None) -> str:
        """The name of a grouping factor; by default the first."""

    @abstractmethod
    def lines(
        self, table: Table, Y: Array, column: Column | None, groups: Any, factor: str
    ) -> tuple[pd.DataFrame, str]:
        """The data and the lines along a column, with the others at their means, and its name."""


def linear_regression(
    model: Any, table: Table, target: int, rows: Array, whiten: Callable[[Array], Array]
) -> Regression:
    """The part of a view's regression that all linear models share."""
    equation = model._estimates_.equations[target]
    names, fitted = [table.names[j] for j in equation.columns], model._linear_part(table)
    regressors = table.numeric(equation.columns)
    return Regression(regressors, names, equation.intercept, fitted, rows, whiten)


def weighted_rows(sample_weight: Any, n_rows: int) -> tuple[Array, Callable[[Array], Array]]:
    """`Regression.rows` and `Regression.whiten` for independent rows."""
    weights = read_weights(1.0 if sample_weight is None else sample_weight, n_rows)
    assert weights is not None
    rows = np.flatnonzero(weights)
    return rows, lambda columns: columns[rows] * np.sqrt(weights[rows])[:, None]
