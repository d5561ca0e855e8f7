"""The variances' information for any number of factors, without a matrix of rows by rows.

Between entries of G it is tr(E_i H E_j H) / 2, for H = Z'PZ. The columns of H that belong to a
factor take one solve for each of its levels within an outermost group. Where those are too many,
and for the structures' parameters, the average information stands in; it is then a mean of many
terms.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._runtime import Array, require_memory, split_range
from ...inference._internal import Information, Sensitivity, inverse_information
from .._levels import parents_of
from .._problem import MixedProblem
from ._layout import EffectLayout
from ._likelihood import SparseDerivatives, SparseLikelihood

_FEW_EFFECTS = 32  # of a factor: too few for an average to stand in
_FEW_COLUMNS = 12  # of H: they cost little beside the fit's own solves
_AFFORDABLE = 1.5e6  # operations: a small part of even the quickest fit
_AT_ONCE = 2**22  # entries of H


def sensitivity_of(
    problem: MixedProblem, derivatives: SparseDerivatives, with_excess: bool = False
) -> Sensitivity:
    """With Kenward and Roger's excess if the problem asks for it."""
    layout, point = derivatives.layout, derivatives.point
    n_entries = layout.n_entries
    sums = layout.each_level(point.root_inverse.T, derivatives.fixed_effects)  # Z'V^-1 X axes
    slopes = _by_entry(layout, sums, sums)
    if point.theta.size:
        slopes = np.concatenate([slopes, derivatives.slopes.products(derivatives.fixed_errors)])
    information = _expected(problem, derivatives, sums, slopes[:n_entries]).with_scale()
    if point.theta.size:
        information = _with_structures(information, derivatives)
    excess = partial(_excess, derivatives) if problem.kenward_roger or with_excess else None
    values = point.covariance[layout.lower]
    return Sensitivity.of(point.axes, slopes, information, excess, values, layout.entries)


def _by_entry(layout: EffectLayout, left: Array, right: Array) -> Array:
    """left' (I kron E_j) right, for each free entry j of G."""
    products = np.empty((len(layout.lower[0]), left.shape[1], right.shape[1]))
    for k, own in enumerate(layout.own):
        ours, theirs = layout.by_level(left, k), layout.by_level(right, k)
        for j, (a, b) in enumerate(np.transpose(layout.lower) - own.start):
            if 0 <= a < own.stop - own.start:
                products[j] = ours[:, a].T @ theirs[:, b]
                if a != b:
                    products[j] += ours[:, b].T @ theirs[:, a]
    return products


def _times_h(derivatives: SparseDerivatives, columns: Any) -> Array:
    """Z'V^-1 Z times columns, as L'^-1 M^-1 L'Z'Z, in which nothing cancels."""
    point, layout = derivatives.point, derivatives.layout
    sides = point.Z.T @ (layout.pattern.matrix(point.white.z) @ columns)
    sides = sides.toarray() if sparse.issparse(sides) else sides
    return layout.each_level(point.root_inverse.T, point.cholesky.solve(sides))


def _expected(
    problem: MixedProblem, derivatives: SparseDerivatives, sums: Array, slopes: Array
) -> Information:
    layout, pattern, n_entries = derivatives.layout, derivatives.layout.pattern, len(slopes)
    moves = layout.units()
    exact, is_exact = np.zeros((n_entries, n_entries)), np.zeros(n_entries, dtype=bool)
    cost = 2 * len(pattern.rows) + pattern.n_dense**2 / 4 + 20 * pattern.size
    for k, own in enumerate(layout.own):
        colours = _colours(derivatives.likelihood, k)
        count = (colours.max() + 1) * (own.stop - own.start)
        is_small = layout.counts[k] * (own.stop - own.start) <= _FEW_EFFECTS
        is_cheap = count <= _FEW_COLUMNS or count * cost <= _AFFORDABLE
        if problem.kenward_roger or is_small or is_cheap:
            rows = (layout.lower[0] >= own.start) & (layout.lower[0] < own.stop)
            squares = _squares_of_h(derivatives, k, colours)
            halves = np.tensordot(moves[rows][:, own, own], squares, ([1, 2], [1, 3]))
            exact[rows] = np.tensordot(halves, moves, ([1, 2], [1, 2])) / 2
            is_exact |= rows
    exact = np.where(is_exact[:, None], exact, exact.T)
    found = Information(exact, derivatives.traces[:n_entries], derivatives.likelihood.count)
    if problem.has_residual_information and sums.size:
        moved = [layout.each_level(move, sums) for move in moves]
        through = [_times_h(derivatives, part) for part in moved]
        residual = found.residual(
            slopes, np.array([[np.vdot(a, b) for b in through] for a in moved])
        )
        # Under REML the traces and the count are the residuals' already.
        found = found._replace(matrix=residual.matrix) if problem.reml else residual
    if is_exact.all():
        return found
    average = derivatives.average_information[:n_entries, :n_entries]
    return found._replace(matrix=np.where(is_exact | is_exact[:, None], found.matrix, average))


def _colours(likelihood: SparseLikelihood, k: int) -> Array:
    """Number a factor's levels within each outermost group. One solve serves all of one number."""
    layout = likelihood.layout
    if likelihood.outer is None:
        return np.arange(layout.counts[k])
    parents = parents_of(layout.codes[k], layout.codes[likelihood.outer])
    order, sizes = np.argsort(parents, kind="stable"), np.bincount(parents)
    colours = np.empty(len(parents), dtype=np.intp)
    colours[order] = np.arange(len(parents)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return colours


def _squares_of_h(derivatives: SparseDerivatives, k: int, colours: Array) -> Array:
    """The sums over pairs of levels of H[e, a] H[f, b], for effects a and b of factor k."""
    layout, size = derivatives.layout, derivatives.layout.pattern.size
    q, span = layout.own[k].stop - layout.own[k].start, layout.spans[k]
    places = (colours[:, None] * q + np.arange(q)).ravel()
    probes = sparse.csc_array(
        (np.ones(len(places)), (np.r_[span], places)), (size, places.max() + 1)
    )
    squares = np.zeros((layout.width, q, layout.width, q))
    for part in split_range(0, colours.max() + 1, max(_AT_ONCE // (size * q), 1)):
        columns = _times_h(derivatives, probes[:, part.start * q : part.stop * q].tocsr())
        for j, own in enumerate(layout.own):
            width = own.stop - own.start
            block = layout.by_level(columns, j).reshape(layout.counts[j], width, -1, q)
            flat = block.transpose(1, 3, 0, 2).reshape(width * q, -1)
            squares[own, :, own] += (flat @ flat.T).reshape(width, q, width, q)
    return squares


def _with_structures(information: Array, derivatives: SparseDerivatives) -> Array:
    """Add theta by the average information's regression of it on the others, which
    keeps the whole definite.
    """
    variates, size = derivatives.variates(derivatives.errors, derivatives.effects), len(information)
    traces = derivatives.errors @ variates
    average = Information(
        derivatives.projected(variates) / 2, traces, derivatives.likelihood.count
    ).with_scale()
    regression = average[size:, :size] @ inverse_information(
        average[:size, :size] + 1e-6 * information
    )
    own = average[size:, size:] - regression @ average[:size, size:]
    between = regression @ information
    return np.block([[information, between.T], [between, own + between @ regression.T]])


def _excess(derivatives: SparseDerivatives, root: Array) -> Array:
    """Sum (V_c F)' P (V_c F) over the columns c of a root of the parameters' covariance."""
    errors, effects = derivatives.fixed_errors, derivatives.fixed_effects
    require_memory((*errors.shape, len(root)), "Use df_method='satterthwaite'.", copies=2)
    variates = np.zeros((root.shape[1], *errors.shape))
    for i in range(errors.shape[1]):
        variates[:, :, i] = (derivatives.variates(errors[:, i], effects[:, i]) @ root).T
    return np.sum([derivatives.projected(columns) for columns in variates], axis=0)
