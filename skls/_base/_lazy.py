"""What a fitted estimator's methods do with a Dask X."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._data import Rows, Table, in_order_of, require_rows
from .._data._dask import Partitioned, align, map_partitions, without_rows
from .._runtime import column_norms
from ..linalg import RowSummary, summarize_rows
from ._compat import output_config
from ._wrappers import PER_ROW, library_class


def call(method: Callable[..., Any], model: Any, X: Any, *arguments: Any, **keywords: Any) -> Any:
    """`method`, without collecting X or a result as long as X."""
    name = method.__name__
    if name == "fit_transform":  # scikit-learn's wrapper would collect the lazy result
        return inspect.unwrap(method)(model, X, *arguments, **keywords)
    options = inspect.signature(method).bind(model, X, *arguments, **keywords).arguments
    per_row = {key: options.pop(key) for key in PER_ROW if key in options}
    del options["self"], options["X"]
    model = copy.copy(model)  # a later fit must not change what was predicted lazily
    shape = _row_shape(model, name)
    if name != "inverse_transform":
        model._check_columns(Table(without_rows(X)), reset=False)
    if name == "score":
        per_row["y"] = in_order_of(model._target_names_, per_row.get("y"))
        return _score(model, Partitioned(X, **per_row))
    columns = _frame_columns(model) if name == "transform" else None
    keeps_index = columns is not None and hasattr(X, "index")

    owner = library_class(type(model))  # a subclass's own method is already running

    def run(X: Any, **rows: Any) -> Any:
        values = np.asarray(getattr(owner, name)(model, X, **rows, **options))
        return pd.DataFrame(values, X.index, columns) if keeps_index else values

    pieces, others = align(X, per_row)
    empty = np.empty((0, *shape))
    if keeps_index:
        meta = pd.DataFrame(empty, without_rows(X).index, columns)
        return dd.from_delayed(map_partitions(run, pieces.parts, others, meta), meta, X.divisions)
    parts = map_partitions(run, pieces.parts, others, empty)
    lengths: list[Any] = pieces.lengths or [np.nan] * len(parts)
    array = da.concatenate([da.from_delayed(p, (n, *shape), float) for p, n in zip(parts, lengths)])
    return array if columns is None else array.to_dask_dataframe(columns=columns)


def _row_shape(model: Any, name: str) -> tuple[int, ...]:
    """The shape of one row's result."""
    width = len(model.get_feature_names_out())
    predicted = () if model._single_target_ else (len(model._target_names_),)
    shapes = {
        "predict": predicted,
        "predict_interval": (*predicted, 2),
        "transform": (width,),
        "inverse_transform": (model.n_features_in_,),
    }
    return shapes.get(name, ())


def _frame_columns(model: Any) -> list[str] | None:
    """The columns of `transform`, if `set_output` asks for a DataFrame."""
    container = output_config("transform", model)["dense"]
    if container not in ("default", "pandas"):
        raise ValueError(
            f"set_output(transform={container!r}) cannot be used with Dask input; use 'pandas'."
        )
    return list(model.get_feature_names_out()) if container == "pandas" else None


def _score(model: Any, source: Partitioned) -> float:
    """`r2_score`, from summaries of the targets and the residuals."""

    def of_part(rows: Rows) -> list[RowSummary]:
        return [
            summarize_rows(Y, Y - predicted, weights, method="householder")
            for Y, predicted, weights in model._scored(rows)
        ]

    def merge(first: list[RowSummary], second: list[RowSummary]) -> list[RowSummary]:
        return [ours.merge(theirs) for ours, theirs in zip(first, second)]

    scores = [_r2(summary) for summary in source.reduce(of_part, merge) if summary.n_rows]
    require_rows(len(scores))
    return float(np.mean(scores))


def _r2(summary: RowSummary) -> float:
    totals, spread = np.split(column_norms(summary.centred), 2)
    misfit = np.hypot(spread, summary.means[len(totals) :] * summary.sum_weights**0.5)
    shares = np.divide(misfit, totals, out=(misfit > 0).astype(float), where=totals > 0)
    return float(1 - np.mean(shares**2))
