"""Standard errors that trust only the independence of the groups."""

from typing import Any

import numpy as np

from .._data import Rows, Source, encode
from .._runtime import Array
from ..inference._internal import Estimates, clustered_equation
from ..linalg._internal import Design


def check_clustered(model: Any, source: Source) -> None:
    """Refuse what a clustered covariance cannot be combined with."""
    given, action = source.example.per_row, f"cov_type={model.cov_type!r}"
    if model.group_column is None and given["groups"] is None:
        raise ValueError(f"{action} needs the clusters: give group_column or groups.")
    model._refuse(
        action,
        "describe the covariance by structures or sample_weight",
        sigma=given["sigma"] is not None,
        sigma_factor=given["sigma_factor"] is not None,
    )
    model._refuse(
        action,
        "it has its own degrees of freedom",
        df_method=model.df_method != "satterthwaite",
    )
    model._refuse("Dask input", "use WeightedLSRegressor", cov_type=not isinstance(source, Rows))


def clustered_estimates(model: Any, rows: Rows, design: Design) -> Estimates:
    """From a model that has reported its classical fit."""
    regression = model._structured_regression(rows.table, rows.per_row["groups"], rows.weights)
    order = regression.rows

    def whiten(columns: Array) -> Array:
        given = np.zeros((rows.table.n_rows, columns.shape[1]))
        given[order] = columns
        return regression.whiten(given)

    def constant(positions: Array) -> Array:
        return np.ones((*positions.shape, 1))

    equal = model.variance is None and rows.weights is None
    low_rank = equal and (
        model.correlation is None or model.correlation._is_identity_plus_constant()
    )
    equation = clustered_equation(
        model._estimates_.equations[0],
        design,
        regression.regressors[order],
        rows.Y[order, 0],
        encode(regression.groups)[0],
        whiten,
        model.cov_type,
        constant if low_rank else None,
    )
    return Estimates([equation])
