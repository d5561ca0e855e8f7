"""Whether pandas indexes show that the arguments hold different rows."""

import traceback
from typing import Any

import pandas as pd

from .._runtime import warn
from ..exceptions import InputWarning


def warn_if_mismatched(**arguments: Any) -> None:
    """Compare every argument that has an index with the first that has one."""
    indexes = {k: index for k, v in arguments.items() if (index := _index_of(v)) is not None}
    for name in list(indexes)[1:]:
        first = next(iter(indexes))
        compare_indexes(first, indexes[first], name, indexes[name])


def compare_indexes(
    first: str, ours: pd.Index, second: str, theirs: pd.Index, start: int = 0, total: int = 0
) -> None:
    """Warn if two indexes disagree. They may be the part from `start` on of `total` rows.

    A default index says nothing, unless the other holds the same numbers in another order.
    """
    if len(ours) != len(theirs) or ours.equals(theirs):
        return
    telling = [index for index in (ours, theirs) if not _is_default(index, start)]
    if len(telling) == 2:
        reordered = ours.isin(theirs).all() and theirs.isin(ours).all()
        if not reordered and _kind(ours) != _kind(theirs):
            return
    else:
        reordered = any(_is_shuffled_range(index, total or len(index)) for index in telling)
        if not reordered:
            return
    if _in_permutation_test():
        return
    found = f"has the index labels of {first} in another order"
    if not reordered:
        found = f"has other index labels than {first}, as if they had lost different rows"
    warn(
        f"{second} {found}, but rows are matched by position. Select it by {first}.index, or pass "
        "an array if the rows are right, or permuted on purpose.",
        InputWarning,
    )


def _in_permutation_test() -> bool:
    """scikit-learn shuffles y with its index, and only the callers tell that from a slip.

    The run on the data as given is called directly, not through joblib, and is still checked.
    """
    return any(
        frame.f_code.co_name == "_permutation_test_score"
        and frame.f_back is not None
        and frame.f_back.f_code.co_name != "permutation_test_score"
        for frame, _ in traceback.walk_stack(None)
    )


def _index_of(argument: Any) -> pd.Index | None:
    if isinstance(argument, pd.Series | pd.DataFrame):
        return argument.index
    return getattr(argument, "_row_index", None)  # a `Covariance` keeps its frame's


def _is_default(index: pd.Index, start: int) -> bool:
    return any(index.equals(pd.RangeIndex(first, first + len(index))) for first in {0, start})


def _is_shuffled_range(index: pd.Index, total: int) -> bool:
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return False
    return index.is_unique and index.min() >= 0 and index.max() < total


def _kind(index: pd.Index) -> str:
    """Indexes of different kinds, such as dates and names, cannot be compared."""
    return "number" if index.dtype.kind in "iuf" else index.inferred_type
