"""Where the search for an ARMA model's maximum starts, and what to say if it ends at a bound.

Local maxima arise where a root of each side nearly cancels, often close to the unit circle.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from .._runtime import Array, Optimum, warn
from ._arma import ARMA
from ._arma_roots import cancelling_cost, peak_to_mean
from ._arma_steps import to_partials
from ._layout import Layout
from ._whittle import Whittle, made_stationary

_FIRST_AR = (0.1, 0.6, -0.6, 0.95, -0.95)
_FIRST_MA = (-0.2, 0.6, -0.6, 0.95, -0.95)
_SURVEYED = 5000  # rows; beyond them the likelihood is sharp, and one climb is dear
_CHANCE = 15  # a deviance that a needless pair of roots seldom gains, at its best place
_BOUNDS = {"ar": 1e-6, "ma": 1e-4}  # the likelihood is flat at a moving average's unit root


def arma_grid(structure: ARMA, layout: Layout, rows: Array) -> list[Array]:
    """Starts, as partial autocorrelations on a grid; `rows` is the sorted `[X y]`.

    Of many rows only a few are kept: the spectrum's maxima, or what best fits the first rows.
    """
    p, q = structure._free_orders()
    second = (0.0, -0.8) if min(p, q) > 1 else (0.0, 0.6, -0.6)
    axes = [
        axis
        for first, order in ((_FIRST_AR, p), (_FIRST_MA, q))
        for axis in [first, second, *[(0.0,)] * order][:order]
    ]
    starts = [np.arctanh(np.array(partials)) for partials in product(*axes)]
    if layout.n_rows <= _SURVEYED:
        return starts
    if _is_regular(layout) and (p, q) == (structure.p, structure.q):
        return _spectral_maxima(_residuals(rows), p, starts)
    edges = np.r_[layout.starts[layout.starts < _SURVEYED], _SURVEYED]
    head = Layout(np.diff(edges), layout.times[:_SURVEYED])
    residuals = _residuals(rows)[:_SURVEYED, None]

    def deviance(theta: Array) -> float:
        white, log_det = structure.at(theta, head).whiten(residuals, head)
        return _SURVEYED * np.log(np.sum(white**2) + 1e-300) + log_det

    ranked = np.array(starts)[np.argsort([deviance(start) for start in starts])]
    return list(ranked[_varied(ranked, p)])


def highest_arma(
    structure: ARMA,
    layout: Layout,
    starts: list[Array],
    loglik: Callable[[Array], float],
    climb: Callable[[Array], Optimum],
) -> Optimum:
    """The best end of several climbs. Of those that tie up to rounding, one that converged."""
    ends = [climb(start) for start in _promising(structure, layout, starts, loglik)]
    return max(ends, key=lambda end: end.value + (1e-6 if end.converged else 0))


def _promising(
    structure: ARMA, layout: Layout, starts: list[Array], loglik: Callable[[Array], float]
) -> list[Array]:
    """The starts to climb from: the best for each value of either side's first parameter."""
    if len(starts) == 1:
        return starts
    ranked, (p, q) = sorted(starts, key=loglik, reverse=True), structure._free_orders()
    if layout.n_rows > _SURVEYED:  # between short groups, random effects can mimic a series
        return ranked[: 1 if _is_regular(layout) else 2]
    if not q:  # an autoregression has several maxima only across gaps
        return ranked[: 1 if (layout.distinct_gaps == 1).all() else 3]
    return [ranked[i] for i in _varied(np.array(ranked), p)]


def is_long_series(layout: Layout) -> bool:
    """Whether the search starts from Whittle's maximum, which is close to the exact one."""
    return layout.n_rows > _SURVEYED and _is_regular(layout)


def largest_share(fitted: ARMA, layout: Layout) -> float:
    """A bound on |T v|^2 / tr(T T), for a unit vector v and any whitened slope T."""
    return peak_to_mean(fitted) / layout.n_rows if is_long_series(layout) else 1.0


def _is_regular(layout: Layout) -> bool:
    """Whether the rows pass for one series without gaps."""
    return bool(np.count_nonzero(layout.gaps == 1) > 0.99 * layout.n_rows)


def _varied(ranked: Array, p: int) -> Array:
    """The first line with each value of either side's first parameter."""
    sides = [ranked[:, 0], ranked[:, p % ranked.shape[1]]]
    return np.unique(np.concatenate([np.unique(side, return_index=True)[1] for side in sides]))


def _residuals(rows: Array) -> Array:
    """By the normal equations, which are accurate enough for a start."""
    products = rows.T @ rows
    coef = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
    return rows @ np.r_[-coef, 1]


def _spectral_maxima(residuals: Array, p: int, starts: list[Array]) -> list[Array]:
    """Up to three distinct maxima of Whittle's likelihood, none far below the best."""
    partials, size = np.tanh(starts), len(starts[0])
    points, whittle = partials.copy(), Whittle(residuals, p, size - p)
    for first, order in ((0, p), (p, size - p)):
        if order > 1:  # the grid's later partial autocorrelations are zero
            points[:, first] *= 1 - points[:, first + 1]
    with np.errstate(all="ignore"):
        ranks = np.argsort(whittle.deviance(points))
        ends, deviances = whittle.descend(points[ranks[_varied(partials[ranks], p)]])
    found: list[Array] = []
    for i in np.argsort(deviances):
        if len(found) == 3 or len(residuals) * (deviances[i] - deviances.min()) > 4:
            break
        if not any(np.abs(ends[i] - other).max() < 0.1 for other in found):
            found.append(ends[i])
    partials = np.array(
        [np.r_[tuple(to_partials(made_stationary(c)) for c in np.split(end, [p]))] for end in found]
    )
    return list(np.arctanh(np.clip(np.nan_to_num(partials), -0.9999, 0.9999)))


def warn_if_cancelling(structure: ARMA, fitted: ARMA, layout: Layout) -> None:
    """A needless pair of roots has many maxima, and on many rows not all are climbed."""
    is_apt = layout.n_rows > _SURVEYED and all(structure._free_orders())
    if is_apt and layout.n_rows * cancelling_cost(fitted) < _CHANCE:
        p, q = structure.p, structure.q
        warn(
            f"A root of ar and one of ma nearly cancel in the estimated ARMA({p}, {q}), so the "
            "data hardly determine them, and the likelihood may have a higher maximum than the "
            f"one found. ARMA({p - 1}, {q - 1}) should fit about as well: lower the orders."
        )


def warn_at_unit_root(structure: ARMA, fitted: ARMA) -> None:
    """For each estimated side."""
    if structure.ar is None and fitted._margin("ar") < _BOUNDS["ar"]:
        warn(
            "The estimated ARMA correlation is at a bound of its range: ar has a unit root. "
            "Standard errors, p-values and sigma2_ cannot be trusted. Difference the series, add "
            "its trend or season to the regressors, or lower p."
        )
    if structure.ma is None and fitted._margin("ma") < _BOUNDS["ma"]:
        warn(
            "The estimated ARMA correlation is at a bound of its range: ma has a unit root, so "
            "standard errors and intervals may be too narrow. The series may have been "
            "differenced once too often, or the orders be too high: lower q."
        )
