"""Training data as estimators see it: rows that can be reduced, wherever they are."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from .._runtime import Array, NonFiniteError, check_weights
from ..linalg import RowSummary
from ..linalg._internal import summarize_parts
from ._indexes import warn_if_mismatched
from ._names import name_of
from ._table import Table
from ._vectors import as_vector, refuse_lazy, to_numbers

Result = TypeVar("Result")
Y_IS_NONE = "This estimator requires y to be passed, but the target y is None."


class Rows:
    """X, the targets and the weights, in memory and of matching lengths."""

    def __init__(self, X: Any, y: Any, sample_weight: Any = None, **per_row: Any) -> None:
        self.table = X if isinstance(X, Table) else Table(X)
        n_rows = self.table.n_rows
        self.targets, self.single_target = _read_targets(y, n_rows)
        if self.targets.n_rows != n_rows:
            raise ValueError(
                f"Found inconsistent numbers of samples: X has {n_rows} rows but y has "
                f"{self.targets.n_rows}."
            )
        self.sample_weight = sample_weight
        warn_if_mismatched(X=self.table.data, y=y, sample_weight=sample_weight, **per_row)
        #: Further arguments of `fit` with one entry per row, as they were given.
        self.per_row = per_row

    @cached_property
    def weights(self) -> Array | None:
        """`sample_weight`, checked."""
        return read_weights(self.sample_weight, self.table.n_rows, self.table.row_number)

    @property
    def Y(self) -> Array:
        """The targets as a matrix, not yet checked for NaN."""
        return self.targets.numeric()

    @property
    def n_observations(self) -> int:
        """Rows of positive weight."""
        return self.table.n_rows if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def example(self) -> "Rows":
        """Rows that show the columns' names and types."""
        return self

    def with_response(self, y: Array) -> "Rows":
        """The same rows with other values of the targets, less any offset."""
        rows = copy.copy(self)
        rows.targets = Table(np.reshape(y, (self.table.n_rows, self.targets.n_columns)), "y", "y")
        rows.targets.names = self.targets.names
        return rows

    def reduce(
        self, function: Callable[["Rows"], Result], combine: Callable[[Result, Result], Result]
    ) -> Result:
        """Apply `function` to each part of the rows and combine the results. Here, one part."""
        return function(self)

    @contextmanager
    def naming_bad_values(self, columns: Sequence[int] | None = None) -> Iterator[None]:
        """Passes check finiteness as they go; only after a failure is the culprit sought."""
        try:
            yield
        except NonFiniteError as error:
            try:
                self.table.check_finite(columns)
                self.targets.check_finite()
            except ValueError as named:
                raise named from None
            raise ValueError(str(error)) from None


class TooFewRowsError(ValueError):
    """More rows would cure it, so `partial_fit` keeps those it has."""


class Source(Protocol):
    """`Rows`, or a partitioned collection of them."""

    @property
    def example(self) -> Rows: ...

    def reduce(
        self, function: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]
    ) -> Result: ...


def summarize(
    source: Source, intercept: bool, method: str = "auto", columns: Sequence[int] | None = None
) -> RowSummary:
    """The summary of some columns of X and all targets."""

    def of_part(rows: Rows) -> RowSummary:
        parts = [*rows.table.parts(columns), rows.Y]
        with rows.naming_bad_values(columns):
            return summarize_parts(parts, rows.weights, intercept, rows.Y.shape[1], method)

    summary = source.reduce(of_part, RowSummary.merge)
    require_rows(summary.n_rows)
    return summary


def require_rows(n_rows: int) -> None:
    """Refuse data without a single observation."""
    if n_rows == 0:
        raise ValueError(
            "There is nothing to fit: X has no rows, all were dropped, or every sample weight is "
            "zero. At least one row needs a positive sample_weight."
        )


def read_weights(
    sample_weight: Any, n_rows: int, row_number: Callable[[int], int] = int
) -> Array | None:
    """Checked weights; a number applies to every row."""
    if sample_weight is None:
        return None
    weights = to_numbers(as_vector(sample_weight), "sample_weight")
    weights = np.full(n_rows, weights) if weights.ndim == 0 else weights
    return check_weights(weights, n_rows, "sample_weight", row_number)


def _read_targets(y: Any, n_rows: int) -> tuple[Table, bool]:
    """Without y there are no targets yet; a formula may take them from X."""
    if y is None:
        return Table(np.empty((n_rows, 0)), "y", "y"), False
    if isinstance(y, Table):
        return y, y.n_columns == 1
    refuse_lazy(y, "y")
    name = getattr(y, "name", None) if not hasattr(y, "columns") else None
    if sparse.issparse(y) and y.ndim == 1:
        y = y.toarray()
    if not hasattr(y, "columns") and not sparse.issparse(y):
        y = as_vector(y)
    if len(y.shape) not in (1, 2) or y.shape[1:] == (0,):
        raise ValueError(f"y must be a vector or a matrix of targets, but has shape {y.shape}.")
    if len(y.shape) == 2:
        return Table(y, "y", "y"), False
    table = Table(y[:, None], "y", "y")
    table.names = [name if isinstance(name, str) and name else "y"]
    return table, True


def in_order_of(names: list[str], y: Any) -> Any:
    """A frame of targets with its columns in the order of `names`, if it has just those."""
    refuse_lazy(y, "y")
    is_arrow = hasattr(type(y), "column_names")
    labels = list(y.column_names if is_arrow else getattr(y, "columns", []))
    given = [name_of(label) for label in labels]
    if given == names or len(set(given)) < len(given) or set(given) != set(names):
        return y
    ordered = [labels[given.index(name)] for name in names]
    return y.select(ordered) if is_arrow else y[ordered]
