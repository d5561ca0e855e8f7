"""The values of expressions on a table."""

from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._runtime import Array, warn
from ...exceptions import InputWarning
from .._labels import encode, interaction, look_up, object_array
from .._names import advice_on_absent, default_names, listing, locate
from .._table import InputTypeError, Table
from .._vectors import as_vector, holds_text, is_categorical, to_numbers
from .._visits import ordered_categories
from ._expressions import Expression
from ._factors import cut
from ._functions import (
    COMPARISONS,
    CONSTANTS,
    NUMERIC_FUNCTIONS,
    STEPS,
    bound_arguments,
    check_call,
)
from ._gaps import required_columns
from ._precision import as_decimals, narrow_type
from ._tokens import advice_on_backticks, formula_error, nearest
from ._transforms import TRANSFORMS, Sample, needs_all_rows

_INEQUALITIES = ("<", "<=", ">", ">=")


def missing_in(column: Any) -> Array:
    """Which rows of a column, as from `as_column`, are missing."""
    return np.asarray(pd.isna(column))


def holds_numbers(column: Any) -> bool:
    """Whether a column is a regressor as it stands, and no factor."""
    if is_categorical(column):
        return False
    if column.dtype != object:
        return column.dtype.kind in "iufc"
    return pd.api.types.infer_dtype(column) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "empty",
    )


def _are_labels(values: Any) -> bool:
    is_column = not isinstance(values, list) and np.ndim(values) == 1
    return is_column and (is_categorical(values) or holds_text(values))


def _is_logical(values: Any) -> bool:
    return isinstance(values, bool | np.bool_) or (
        getattr(values, "ndim", 0) == 1 and pd.api.types.infer_dtype(values) == "boolean"
    )


class Evaluator:
    """Walks expression trees.

    `states` gains the transforms' states, from the rows that are `observed`, by default all. Each
    row occurred `counts` times, by default once.
    """

    def __init__(
        self,
        table: Table,
        formula: str,
        states: dict[str, Any],
        observed: Array | None = None,
        whole: bool = True,
        counts: Array | None = None,
    ) -> None:
        self.table, self.formula, self.states = table, formula, states
        self.observed, self.whole, self.counts = observed, whole, counts
        self._in_step = False  # whether within an argument of one of STEPS

    def column(self, node: Expression) -> Any:
        """A column of the table."""
        if node.value not in self.table.names:
            raise unknown_column(node, self.table.names, self.formula)
        return self.table.column(locate(node.value, self.table.names, "The formula"))

    def values(self, node: Expression) -> Any:
        """One value for each row, or a matrix of them."""
        with np.errstate(all="ignore"):
            values = self._evaluate(node)
        if isinstance(values, list) or values is None:
            raise self._error(node, f"{node.text} has no value for each row.")
        return np.full(self.table.n_rows, values) if np.ndim(values) == 0 else values

    def numbers(self, node: Expression, values: Any = None) -> Array:
        """`values` as numbers: NaN where a column is missing, and an error for other faults."""
        values = self._as_numbers(node, self.values(node) if values is None else values)
        if node.kind == "column":
            return values
        gaps = self.gaps(node)
        self._check_defined(node, values, gaps)
        return np.where(gaps, np.nan, values.T).T if gaps.any() else values

    def require_one_column(self, node: Expression, values: Any) -> Any:
        """`values`, if they can be a factor's labels."""
        if values.ndim == 2:
            raise self._error(node, f"{node.text} has several columns, and is no factor.")
        return values

    def gaps(self, node: Expression) -> Array:
        """The rows in which a column that the expression requires is missing."""
        gaps = np.zeros(self.table.n_rows, dtype=bool)
        columns = {part.value: part for part in node.walk() if part.kind == "column"}
        for name in required_columns(node):
            gaps |= missing_in(self.column(columns[name]))
        return gaps

    def _evaluate(self, node: Expression) -> Any:
        if node.kind == "column":
            kind = self._narrow_type(node) if self._in_step else None
            column = self.column(node)
            return column if kind is None else as_decimals(self._vector(node, column), kind)
        if node.kind != "call":
            return node.value
        check_call(node, self.formula)  # a stored model's tree is as little trusted as the text
        outer, self._in_step = self._in_step, self._in_step or node.value in STEPS
        try:
            return self._call(node)
        finally:
            self._in_step = outer

    def _narrow_type(self, node: Expression) -> str | None:
        """Of a column, now or in fit: new rows may have been widened on their way."""
        column = self.column(node)
        if not holds_numbers(column):
            return None
        return narrow_type(column) or self.states.get(_type_key(node.value))

    def _call(self, node: Expression) -> Any:
        name, arguments = node.value, node.arguments
        if name == "I":
            return self._evaluate(arguments[0])
        if name == "c":
            return [self._constant(part, nested=False) for part in arguments]
        if name in TRANSFORMS:
            return self._transform(node)
        if name in COMPARISONS or name == "%in%":
            return self._compare(node)
        if name in ("ifelse", "where"):
            return self._choose(node)
        if name == "is.na":
            return missing_in(self.column(arguments[0]))
        if name == "cut":
            return self._cut(node)
        if name == "interaction":
            return interaction([self.require_one_column(p, self.values(p)) for p in arguments])
        function = NUMERIC_FUNCTIONS[name]
        keywords = {key: self._vector(part) for key, part in node.keywords.items()}
        return function(*[self._vector(part) for part in arguments], **keywords)

    def _vector(self, node: Expression, values: Any = None) -> Array:
        numbers = self._as_numbers(node, self._evaluate(node) if values is None else values)
        if numbers.ndim > 1:
            raise self._error(
                node, f"{node.text} has several columns, and must be a term of its own."
            )
        return numbers.astype(np.float64, copy=False)

    def _advice_on_text(self, values: Any) -> str:
        """One mark for a missing value makes a whole column of a file text, so point at it."""
        entries = pd.Series(np.asarray(values, dtype=object).ravel())
        is_word = entries.notna() & pd.to_numeric(entries, errors="coerce").isna()
        if not is_word.any():
            return "Convert it with pandas.to_numeric."
        row = int(is_word.argmax())
        return (
            f"Row {self.table.row_number(row)} holds {str(entries[row])[:40]!r}. Encode such "
            "entries as numbers, or as NaN if they stand for missing values."
        )

    def _as_numbers(self, node: Expression, values: Any) -> Array:
        if isinstance(values, list) or values is None or isinstance(values, str):
            raise self._error(node, f"{node.text} stands where a number is needed.")
        if np.ndim(values) == 0:
            return np.asarray(values, dtype=np.float64)
        if is_categorical(values) or holds_text(values):
            message = f"{node.text} is text or categorical, where numbers are needed."
            raise self._error(node, f"{message} {self._advice_on_text(values)}")
        if isinstance(values.dtype, pd.PeriodDtype):
            raise self._error(node, f"{node.text} holds periods, where numbers are needed.")
        try:
            return to_numbers(as_vector(values), node.text)
        except TypeError as error:
            raise InputTypeError(str(error)) from None

    def _constant(self, node: Expression, nested: bool = True) -> Any:
        value = None if node.columns() else self._evaluate(node)
        has_rows = node.columns() or (isinstance(value, np.ndarray) and value.ndim > 0)
        if has_rows or (isinstance(value, list) and not nested):
            raise self._error(node, f"{node.text} stands where a constant is needed.")
        return value.item() if isinstance(value, np.ndarray | np.generic) else value

    def _compare(self, node: Expression) -> Any:
        left, right = (self._evaluate(part) for part in node.arguments)
        if node.value in _INEQUALITIES:
            left, right = self._ranked(node, [left, right])
        swapped = node.value != "%in%" and np.ndim(left) == 0
        column, other = (right, left) if swapped else (left, right)
        is_column = not isinstance(column, list) and np.ndim(column) == 1
        if is_column and node.value in ("==", "!=", "%in%"):
            if isinstance(other, list) and node.value == "%in%":
                return look_up(column, object_array(other)) >= 0
            if np.ndim(other) == 0 and (isinstance(other, str) or not holds_numbers(column)):
                return (look_up(column, object_array([other])) >= 0) == (node.value != "!=")
            if _are_labels(column) and _are_labels(other):
                codes, labels = encode(other)
                return (look_up(column, labels) == codes) == (node.value == "==")
        if node.value == "%in%":
            raise self._error(node, "%in% takes a column and constants, as in x %in% c(1, 2).")
        sides = list(map(self._vector, node.arguments, (left, right)))
        for part, other in zip(node.arguments, (1, 0)):
            # The other side may be one of the column's own values, such as its median.
            if part.kind == "column" and (kind := self._narrow_type(part)):
                sides[other] = as_decimals(sides[other], kind)
        return COMPARISONS[node.value](*sides)

    def _ranked(self, node: Expression, sides: list[Any]) -> list[Any]:
        """The sides of an inequality, with ordered labels as their places in the fitted order."""
        keys = [_order_key(part.value) for part in node.arguments if part.kind == "column"]
        orders = [self.states[key] for key in keys if key in self.states]
        if not orders:
            labels = [_are_labels(side) for side in sides]
            if all(labels) or (any(labels) and any(isinstance(side, str) for side in sides)):
                raise self._error(
                    node,
                    f"{node.text} compares labels that have no order. Compare a column that is an "
                    "ordered categorical in fit, or list the labels, as in x %in% c('b', 'c').",
                )
            return sides
        n_with_rows = sum(bool(part.columns()) for part in node.arguments)
        if len(orders) < n_with_rows or orders[0].tolist() != orders[-1].tolist():
            raise self._error(
                node,
                f"{node.text} needs one order. Compare an ordered categorical with one of its "
                "levels, or with a column of the same ordered categories.",
            )
        return [self._places(part, orders[0]) for part in node.arguments]

    def _places(self, node: Expression, order: Array) -> Array:
        is_column = node.kind == "column"
        labels = self.column(node) if is_column else object_array([self._constant(node, False)])
        places = look_up(labels, order)
        unknown = (places < 0) & ~missing_in(labels) if is_column else places < 0
        if unknown.any():
            raise self._error(
                node,
                f"{str(labels[int(unknown.argmax())])!r} has no place in the order of "
                f"{listing([str(level) for level in order])}. Use one of these, or fit with it.",
            )
        return np.where(places < 0, np.nan, places) if is_column else places[0]

    def _choose(self, node: Expression) -> Any:
        condition, *choices = node.arguments
        values = [self._evaluate(choice) for choice in choices]
        if all(isinstance(value, str) or _are_labels(value) for value in values):
            labels = [np.asarray(value, dtype=object) for value in values]
            chosen = np.where(self._vector(condition) != 0, *labels)
            return chosen.item() if chosen.ndim == 0 else chosen
        chosen = np.where(self._vector(condition) != 0, *map(self._vector, choices, values))
        return chosen == 1 if all(map(_is_logical, values)) else chosen

    def _cut(self, node: Expression) -> Any:
        arguments = bound_arguments(node) or {}
        inner = arguments.pop("x")
        options = {name: self._constant(part) for name, part in arguments.items()}
        x = np.broadcast_to(self._vector(inner), self.table.n_rows)
        try:
            classes = cut(x, **options)
        except (TypeError, ValueError) as error:
            raise self._error(node, f"{node.text} fails: {error}.") from None
        outside = pd.isna(classes) & ~self.gaps(inner)
        if outside.any():
            row = int(outside.argmax())
            raise self._error(
                node,
                f"{node.text} has no class for {x[row]:g}, in row {self.table.row_number(row)}. "
                "Widen the breaks, as with -Inf and Inf, or set include.lowest=TRUE for a value "
                "on the outermost one.",
            )
        return classes

    def _transform(self, node: Expression) -> Array:
        arguments = bound_arguments(node) or {}
        inner = arguments.pop("x")
        options = {name: self._constant(part) for name, part in arguments.items()}
        x = np.broadcast_to(self._vector(inner), self.table.n_rows)
        known = ~self.gaps(inner)
        self._check_defined(inner, x, ~known)
        observed = known if self.observed is None else known & self.observed
        try:
            transform = TRANSFORMS[node.value]
            if node.text not in self.states:
                if not self.whole and needs_all_rows(node.value, options):
                    raise ValueError(
                        "it needs all rows at once, which partial_fit and Dask do not give. "
                        "Transform the column beforehand, or write out the constants or knots"
                    )
                state: dict[str, Any] = {}
                transform(state, Sample(x, self.counts).where(observed), **options)
                self.states[node.text] = state
            values = transform(self.states[node.text], Sample(np.where(known, x, 0.0)), **options)
        except (TypeError, ValueError) as error:
            raise self._error(node, f"{node.text} fails: {error}.") from None
        if node.value == "bs":
            low, *_, high = self.states[node.text]["knots"]
            if (observed & ((x < low) | (x > high))).any():
                warn(
                    f"{node.text} is extrapolated outside its range, {low:g} to {high:g}.",
                    InputWarning,
                )
        return values

    def _check_defined(self, node: Expression, values: Array, gaps: Array) -> None:
        finite = np.isfinite(values)
        undefined = ~(finite if finite.ndim == 1 else finite.all(axis=1)) & ~gaps
        if undefined.any():
            row = int(undefined.argmax())
            columns = {
                part.value: self.column(part)[row] for part in node.walk() if part.kind == "column"
            }
            where = " and ".join(
                f"the column {name!r} is {value}" for name, value in columns.items()
            )
            message = f"{node.text} is not a finite number in row {self.table.row_number(row)}"
            raise self._error(node, f"{message}, where {where}." if where else f"{message}.")

    def _error(self, node: Expression, message: str) -> ValueError:
        return formula_error(self.formula, node.at, message)


def _order_key(column: str) -> str:
    """Under which a plan's states keep a column's categories."""
    return f"order of {column}"


def _type_key(column: str) -> str:
    """Under which a plan's states keep a column's narrow floating type."""
    return f"type of {column}"


def learn_types(expressions: Iterable[Expression], table: Table) -> dict[str, Any]:
    """What comparisons need of the columns' types, so that new rows may come in others.

    That is the order of categories, as in `o >= "b"`, and any precision below float64.
    """
    states: dict[str, Any] = {}
    for node in (node for expression in expressions for node in expression.walk()):
        if node.kind == "call" and node.value in STEPS:
            for name in filter(table.names.__contains__, node.columns()):
                if kind := narrow_type(table.column(table.names.index(name))):
                    states[_type_key(name)] = kind
        if node.kind != "call" or node.value not in _INEQUALITIES:
            continue
        for part in node.arguments:
            if part.kind == "column" and part.value in table.names:
                categories = ordered_categories(table.column(table.names.index(part.value)))
                if categories is not None:
                    states[_order_key(part.value)] = categories
    return states


def unknown_column(node: Expression, names: list[str], formula: str) -> ValueError:
    """The error for a name that is no column."""
    hint = advice_on_absent(node.value, names) or nearest(node.value, names)
    hint = hint or f" It has {listing(names)}."
    if names == default_names("x", len(names)):
        hint = " X came without names; pass a DataFrame, or write x0, x1, ..."
    hint += advice_on_backticks(formula, names)
    return formula_error(
        formula, node.at, f"The formula names {node.value!r}, which is not a column of X.{hint}"
    )


def resolve_names(node: Expression, names: Container[str]) -> Expression:
    """Turn each name into a column, or into a constant such as pi if no column has that name."""
    if node.kind == "name":
        if node.value in CONSTANTS and node.value not in names:
            return replace(node, kind="constant", value=CONSTANTS[node.value])
        return replace(node, kind="column")
    arguments = [resolve_names(part, names) for part in node.arguments]
    keywords = {key: resolve_names(part, names) for key, part in node.keywords.items()}
    return replace(node, arguments=arguments, keywords=keywords)
