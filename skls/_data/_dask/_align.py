"""Cut X and the other per-row arguments into matching partitions, without computing them."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed, delayed

from .._table import as_vector, is_dask

_REMEDY = (
    "Take them from one Dask DataFrame, or pass Dask arrays with known chunk sizes "
    "(to_dask_array(lengths=True), compute_chunk_sizes()), which are matched by position."
)


class Pieces(NamedTuple):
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

    def edges(self) -> np.ndarray:
        """Where each partition starts, and the last one ends. Unknown lengths cost a pass."""
        lengths = self.lengths or dask.compute(*map(delayed(len), self.parts))
        return np.r_[0, np.cumsum(lengths)]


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
        elif is_dask(value) and _may_pair(pieces, theirs := Pieces.of(value, name)):
            parts = theirs.parts
        else:
            edges = pieces.edges() if edges is None else edges
            parts = _recut(theirs, edges, name) if is_dask(value) else _cut(value, edges, name)
        for arguments, part in zip(aligned, parts):
            arguments[name] = part
    return pieces, aligned


def check_paired(X: Any, others: Mapping[str, Any]) -> None:
    """Refuse computed partitions that turn out not to hold the same rows."""
    for name, value in others.items():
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
    values = as_vector(value)
    _check_total(edges[-1], len(values), name)
    return [delayed(part, traverse=False) for part in np.split(values, edges[1:-1])]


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
