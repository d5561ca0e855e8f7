"""What a fitted estimator's methods do with a Dask X."""

import copy
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._data import Table, in_order_of
from .._data._dask import Partitioned, align, map_partitions, without_rows
from ._compat import output_config
from ._scoring import partitioned_r2


def call(
    owner: type, name: str, model: Any, X: Any, per_row: dict[str, Any], options: dict[str, Any]
) -> Any:
    """The `owner`'s method of this name, without collecting X or a result as long as X."""
    model = copy.copy(model)  # a later fit must not change what was predicted lazily
    shape = _row_shape(model, name)
    if name != "inverse_transform":
        model._reader().check_columns(Table(without_rows(X)))
    if name == "score":
        per_row["y"] = in_order_of(model._schema_.targets, per_row.get("y"))
        return partitioned_r2(model, Partitioned(X, **per_row))
    columns = _frame_columns(model) if name == "transform" else None
    keeps_index = columns is not None and hasattr(X, "index")
    is_pair = bool(options.get("return_std"))  # travels as a last axis
    shape = (*shape, 2) if is_pair else shape

    def run(X: Any, **rows: Any) -> Any:
        result = getattr(owner, name)(model, X, **rows, **options)
        values = np.stack(result, axis=-1) if is_pair else np.asarray(result)
        return pd.DataFrame(values, X.index, columns) if keeps_index else values

    pieces, others = align(X, per_row)
    empty = np.empty((0, *shape))
    if keeps_index:
        meta = pd.DataFrame(empty, without_rows(X).index, columns)
        return dd.from_delayed(map_partitions(run, pieces.parts, others, meta), meta, X.divisions)
    parts = map_partitions(run, pieces.parts, others, empty)
    lengths: list[Any] = pieces.lengths or [np.nan] * len(parts)
    array = da.concatenate([da.from_delayed(p, (n, *shape), float) for p, n in zip(parts, lengths)])
    if is_pair:
        return array[..., 0], array[..., 1]
    return array if columns is None else array.to_dask_dataframe(columns=columns)


def _row_shape(model: Any, name: str) -> tuple[int, ...]:
    """The shape of one row's result."""
    width = len(model.get_feature_names_out())
    predicted = () if model._schema_.single_target else (len(model._schema_.targets),)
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
