"""Cut X and the other per-row arguments into matching partitions, without computing them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from ..._runtime import warn
from ...exceptions import InputWarning
from .._indexes import compare_indexes
from .._vectors import as_column, as_vector, is_dask

_REMEDY = (
    "Take them from one Dask DataFrame, or pass Dask arrays with known chunk sizes "
    "(to_dask_array(lengths=True), compute_chunk_sizes()), which are matched by position."
)
_UNORDERED = re.compile("diskshuffle|p2pshuffle|shuffle-transfer|hash-?join")


@dataclass(frozen=True)
class Pieces:
    """The partitions of one argument, and their lengths if those are known."""

    parts: list[Delayed]
    lengths: list[int] | None

    @classmethod
    def of(cls, collection: Any, name: str) -> "Pieces":
        """Unoptimised, because optimising X and y apart would read or shuffle their rows twice."""
        if not hasattr(collection, "chunks"):
            parts = collection.to_delayed(optimize_graph=False)
            for key, task in parts[0].dask.items():
                if type(task).__name__ == "Alias":  # those of `.loc` lack the key that fusion needs
                    task.key = key
            return cls(parts, None)
        if collection.ndim not in (1, 2) or np.isnan(collection.shape[1:]).any():
            raise ValueError(
                f"{name} has shape {collection.shape}, but needs one or two dimensions and a "
                "known number of columns; compute_chunk_sizes() finds that number."
            )
        whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
        lengths = None if np.isnan(collection.shape[0]) else list(whole_rows.chunks[0])
        return cls(list(whole_rows.to_delayed(optimize_graph=False).ravel()), lengths)

    @cached_property
    def shuffles(self) -> set[str]:
        """The steps of its graph whose rows come out in another order each time."""
        keys = (key[0] if isinstance(key, tuple) else key for key in self.parts[0].dask)
        return {key for key in keys if _UNORDERED.search(str(key))}

    def edges(self) -> np.ndarray:
        """Where each partition starts, and the last one ends. Unknown lengths cost a pass."""
        lengths = self.lengths or dask.compute(*map(delayed(len), self.parts))
        return np.r_[0, np.cumsum(lengths)]


@dataclass(frozen=True)
class _Cut:
    """Some rows of an argument that was in memory, with its index if it had one."""

    values: Any
    index: pd.Index | None
    start: int
    total: int


def without_rows(value: Any) -> Any:
    """An in-memory argument of the same columns and types, with no rows."""
    if is_dask(value):
        is_array = hasattr(value, "chunks")
        return np.empty((0, *value.shape[1:]), value.dtype) if is_array else value._meta
    if hasattr(value, "head"):
        return value.head(0)
    return value if _is_constant(value) else as_vector(value)[:0]


def align(X: Any, others: Mapping[str, Any]) -> tuple[Pieces, list[dict[str, Any]]]:
    """The partitions of X, and for each the same rows of the other arguments."""
    pieces, edges = Pieces.of(X, "X"), None
    aligned: list[dict[str, Any]] = [{} for _ in pieces.parts]
    for name, value in others.items():
        if _is_constant(value):
            parts = [value] * len(aligned)
        elif name != "y" and _dimensions(value) != 1:
            raise ValueError(
                f"{name} cannot be used with Dask input unless it holds one value per row: "
                "partitions must be independent."
            )
        else:
            theirs = Pieces.of(value, name) if is_dask(value) else None
            if not (_is_sorted(X) and _is_sorted(value)):
                _check_shuffles(pieces.shuffles, set() if theirs is None else theirs.shuffles, name)
            if theirs is not None and _may_pair(pieces, theirs):
                parts = theirs.parts
            else:
                edges = pieces.edges() if edges is None else edges
                parts = _cut(value, edges, name) if theirs is None else _recut(theirs, edges, name)
        for arguments, part in zip(aligned, parts):
            arguments[name] = part
    return pieces, aligned


def collect(value: Any, name: str) -> Any:
    """Compute an argument, beside an X that is in memory."""
    if not _is_sorted(value):
        _check_shuffles(set(), Pieces.of(value, name).shuffles, name)
    return value.compute()


def paired(X: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments for one computed partition, unless they turn out not to hold its rows."""
    arguments = dict(others)
    for name, value in others.items():
        if isinstance(value, _Cut):
            arguments[name] = value.values
            if value.index is not None and isinstance(X, pd.DataFrame):
                compare_indexes("X", X.index, name, value.index, value.start, value.total)
            continue
        if _is_constant(value):
            continue
        if len(value) != len(X):
            raise ValueError(
                f"X has {len(X)} rows but {name} has {len(value)}, so they are partitioned "
                f"differently. {_REMEDY}"
            )
        indexed = all(isinstance(part, pd.DataFrame | pd.Series) for part in (X, value))
        if indexed and not X.index.equals(value.index):
            raise ValueError(
                f"X and {name} have different indexes, so their rows may not match. {_REMEDY}"
            )
    return arguments


def _is_sorted(value: Any) -> bool:
    """Whether this is a Dask frame in the order of its index, which `paired` then compares."""
    return is_dask(value) and getattr(value, "known_divisions", False)


def _check_shuffles(ours: set[str], theirs: set[str], name: str) -> None:
    """Converting to an array copies a shuffle into its graph, and each copy orders rows its way."""
    cause = "a merge or shuffle, which gives the rows in another order each time it runs"
    remedy = "Pass columns of that Dask DataFrame itself, or persist() it before taking them."
    if ours - theirs and theirs - ours:
        raise ValueError(f"X and {name} each repeat {cause}, so they would not match. {remedy}")
    if ours != theirs:
        warn(
            f"Only one of X and {name} comes from {cause}, so they may not match. {remedy}",
            InputWarning,
        )


def _is_constant(value: Any) -> bool:
    return value is None or np.isscalar(value)


def _dimensions(value: Any) -> int:
    if hasattr(value, "ndim"):
        return value.ndim
    return len(value.shape if hasattr(value, "shape") else as_vector(value).shape)


def _may_pair(ours: Pieces, theirs: Pieces) -> bool:
    if ours.lengths is None or theirs.lengths is None:
        return len(ours.parts) == len(theirs.parts)
    return ours.lengths == theirs.lengths


def _cut(value: Any, edges: np.ndarray, name: str) -> list[Delayed]:
    values, total = as_column(value), int(edges[-1])
    _check_total(total, len(values), name)
    index = value.index if isinstance(value, pd.Series | pd.DataFrame) else None
    cuts = [
        _Cut(values[start:stop], None if index is None else index[start:stop], start, total)
        for start, stop in pairwise(edges.tolist())
    ]
    return [delayed(cut, traverse=False) for cut in cuts]


def _recut(pieces: Pieces, edges: np.ndarray, name: str) -> list[Delayed]:
    own, parts = pieces.edges(), []
    _check_total(edges[-1], own[-1], name)
    for start, stop in pairwise(edges):
        first = min(np.searchsorted(own, start, "right"), len(pieces.parts)) - 1
        last = max(np.searchsorted(own, stop), first + 1)
        offset = int(start - own[first])
        parts.append(delayed(_join)(pieces.parts[first:last], offset, offset + int(stop - start)))
    return parts


def _join(parts: list[Any], start: int, stop: int) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)[start:stop]
    return pd.concat([part for part in parts if len(part)] or parts[:1]).iloc[start:stop]


def _check_total(expected: int, found: int, name: str) -> None:
    if found != expected:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {expected} rows but {name} has {found}."
        )
