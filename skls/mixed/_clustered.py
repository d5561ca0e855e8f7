"""The normal family's clustered covariances, by the groups of the outermost factor."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Rows
from .._runtime import Array, nonzero, require_memory
from ..inference._internal import (
    Equation,
    Estimates,
    cluster_factor,
    clustered_equation,
    require_clusters,
)
from ._levels import Levels, parents_of
from ._problem import MixedProblem


def report_clustered(model: Any, problem: MixedProblem, levels: Levels) -> None:
    """Replace the covariance that a fit has reported. The effects' errors keep referring to it."""
    old = model._estimates_.equations[0]
    if model.cov_type == "CR2":
        new = _cr2(model, old, problem, levels)
    else:
        count = len(levels.sizes[levels.outermost or 0])
        require_clusters(count, "cluster")
        factor = cluster_factor(model._n_obs_, model.rank_)
        df = np.full(len(old.df), count - 1.0)
        new = replace(old, root=old.root * np.sqrt(factor), df=df)
    model._clustered_ = root_change(old, new)
    model._estimates_ = Estimates([new])


def root_change(classical: Equation, robust: Equation) -> list[Array] | None:
    """The classical root, which the effects' errors refer to, and what turns it into the robust.

    None if the fit has no residuals.
    """
    fitted = classical.root * classical.loading
    if not np.isfinite(fitted).all():
        return None
    sizes = nonzero(classical.std_errors())[:, None]
    return [fitted, np.linalg.pinv(fitted / sizes) @ (robust.root * robust.loading / sizes)]


def _cr2(model: Any, equation: Equation, problem: MixedProblem, levels: Levels) -> Equation:
    rows = problem.source
    assert isinstance(rows, Rows)
    if levels.outermost is None or levels.codes is None:
        raise ValueError(
            "cov_type='CR2' needs a factor that all others are nested in, and "
            f"{model._random_.names} are crossed. Use cov_type='classical'."
        )
    groups = rows.per_row["groups"]
    regression = model.__skls_view__().regression(rows.table, 0, groups, rows.weights)
    order, outer = regression.rows, levels.codes[levels.outermost]

    def whiten(columns: Array) -> Array:
        given = np.empty(columns.shape)
        given[order] = columns
        return regression.whiten(given)

    effects = None
    if model.correlation is None and model.variance is None and rows.weights is None:
        Zs = model._locate(rows.table, groups)[0]
        places = [_places(codes, outer)[order] for codes in levels.codes]
        effects = _effects([Z[order] for Z in Zs], places)
    X, y, design = regression.regressors[order], rows.Y[order, 0], problem.standardize.design
    return clustered_equation(equation, design, X, y, outer[order], whiten, "CR2", effects)


def _places(inner: Array, outer: Array) -> Array:
    """Each row's level of `inner`, counted within its level of `outer`."""
    parents = parents_of(inner, outer)
    order, places = np.argsort(parents, kind="stable"), np.empty_like(parents)
    places[order] = np.arange(len(order)) - np.searchsorted(parents[order], parents[order])
    return places[inner]


def _effects(Zs: list[Array], places: list[Array]) -> Callable[[Array], Array]:
    """The design of all random effects within each cluster of a batch."""

    def columns(rows: Array) -> Array:
        parts = []
        for Z, own in zip(Zs, places):
            shape = *rows.shape, own[rows].max() + 1, Z.shape[1]
            require_memory(shape, "Use cov_type='cluster'.", copies=4)
            levels = own[rows][..., None] == np.arange(shape[2])
            part = np.where(levels[..., None], Z[rows][:, :, None], 0.0)
            parts.append(part.reshape(*rows.shape, shape[2] * shape[3]))
        return np.concatenate(parts, axis=-1)

    return columns
