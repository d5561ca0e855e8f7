"""Labels as times: each counts by its place in their order."""

from typing import Any

import numpy as np

from .._runtime import Array
from ._labels import check_labels, encode, look_up, object_array
from ._names import listing
from ._vectors import as_vector, is_categorical, to_numbers


def visits_of(column: Any, any_labels: bool, what: str) -> Array | None:
    """The labels of a time column in their order, or None if it can be read as numbers.

    An ordered categorical gives all its categories, so one that no row has is a gap. With
    `any_labels` the order does not matter, and other labels are sorted.
    """
    try:
        to_numbers(as_vector(column), what)
    except ValueError:
        pass
    else:
        return None
    ordered = ordered_categories(column)
    if ordered is not None:
        return ordered
    if not any_labels:
        raise ValueError(
            f"{what} is not numeric, and its labels have no order. Make it an ordered categorical, "
            "or convert dates with pandas.to_datetime. Only the correlations Unstructured and "
            "Exchangeable take any labels."
        )
    return object_array(encode(column)[1].tolist())


def visit_times(column: Any, visits: Array, what: str) -> Array:
    """Each row's place among the fitted `visits`, or among categories that extend them."""
    labels = check_labels(column, len(column), what)
    places = look_up(labels, visits)
    if (places >= 0).all():
        return places.astype(np.float64)
    ordered = ordered_categories(column)
    if ordered is not None:
        known = look_up(visits, ordered)
        if known[0] >= 0 and (np.diff(known) == 1).all():
            return (look_up(labels, ordered) - known[0]).astype(np.float64)
    raise ValueError(
        f"{what} has the new label {str(labels[int(places.argmin())])!r}; the fitted ones are "
        f"{listing([str(label) for label in visits])}. Make it an ordered categorical that has "
        "those in a row, and the new ones before or after them."
    )


def ordered_categories(column: Any) -> Array | None:
    """The categories of an ordered categorical; else None."""
    if is_categorical(column) and column.dtype.ordered:
        return object_array(column.categories.tolist())
    return None
