"""The two solvers that need a regular sigma: Zellner's equations, and Algorithm I."""

import numpy as np
from scipy.linalg import lapack

from ..._runtime import Array, fold_rows
from ...linalg._internal import Estimate, NoiseFactor, estimate_from_triangle, upper_triangle
from .._system import Piece, System
from ._problem import StepProblem

_FEW_ROWS = 8


def solve_cholesky(problem: StepProblem) -> Estimate:
    """Zellner's normal equations. The regressors are orthonormal, so only sigma is squared."""
    owner, ranks = problem.system.owner, problem.system.ranks
    normal, side = np.zeros((len(owner),) * 2), np.zeros(len(owner))
    short = []
    for piece, innovations, factor in problem:
        if len(problem.factors) > 1 and len(innovations) <= _FEW_ROWS:
            short.append((piece, innovations, factor))
            continue
        mixes = [factor.whiten(weights[piece.equations]) for weights in problem.filters]
        white = factor.whiten(innovations.T).T
        for lag, mix in enumerate(mixes):
            side += np.einsum("ik,ik->k", piece.frames[lag], (white @ mix)[:, owner])
            for other_lag, other in enumerate(mixes):
                spread = (mix.T @ other).repeat(ranks, 1).repeat(ranks, 0)
                spread *= piece.gram[lag, other_lag]
                normal += spread
    if short:
        _add_short_pieces(problem.system, short, normal, side)
    if problem.free is not None:
        normal, side = problem.free.T @ normal @ problem.free, problem.free.T @ side
    if not len(side):
        return _within(problem.free, Estimate(side, normal, np.nan))
    lower, failed = lapack.dpotrf(normal.T, lower=True, overwrite_a=True)
    if failed:
        raise ValueError(
            "The normal equations are singular to working precision. Use solver='gqr'."
        )
    step = lapack.dpotrs(lower, side, lower=True)[0]
    root = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
    return _within(problem.free, Estimate(step, root, np.nan))


def _add_short_pieces(
    system: System, parts: list[tuple[Piece, Array, NoiseFactor]], normal: Array, side: Array
) -> None:
    """Add rare patterns row by row, which spares each a matrix of the normal equations' size.

    Block (g, h) gains `K[g, h] x_g x_h'` from a row with the regressors x and the precision K.
    """
    size, owner = len(system.ranks), system.owner
    identity, precisions, weighted = np.eye(size), np.empty((len(parts), size, size)), []
    for precision, (piece, innovations, factor) in zip(precisions, parts):
        whitener = factor.whiten(identity[piece.equations])
        precision[:] = whitener.T @ whitener
        weighted.append(innovations @ precision[piece.equations])
    frames = np.vstack([piece.frames[0] for piece, _, _ in parts])
    pattern = np.repeat(np.arange(len(parts)), [len(own) for own in weighted])
    side += np.einsum("ik,ik->k", frames, np.vstack(weighted)[:, owner])
    for g in range(size):
        block = system.block(g)
        normal[block] += frames[:, block].T @ (precisions[pattern, g][:, owner] * frames)


def solve_qr(problem: StepProblem) -> Estimate:
    """Algorithm I (Bekki 2007, section 4.1): the QR factorization of the whitened system.

    With the parameters in reverse order that system is block upper triangular. So for each
    equation the first reflections factor its own regressors, and the rest update only the trailing
    blocks of R with the rows left over.
    """
    size = len(problem.system.owner)
    triangle = np.zeros((size + 1, size + 1), order="F")
    for piece, innovations, factor in problem:
        for mix in factor.whitener():
            regressors, slots = problem.regressors(piece, mix)
            width = slots.max(initial=-1) + 1
            rows = np.zeros((len(regressors), width + 1), order="F")
            rows[:, width - 1 - slots], rows[:, width] = regressors, innovations @ mix
            trailing = np.array(triangle[size - width :, size - width :], order="F")
            fold_rows(trailing, rows)
            triangle[size - width :, size - width :] = trailing
    basis = np.eye(size) if problem.free is None else problem.free
    if problem.free is not None:
        triangle = upper_triangle(
            np.column_stack([triangle[:, :size] @ basis[::-1], triangle[:, size]])
        )
    return _within(basis[::-1] if problem.free is None else basis, estimate_from_triangle(triangle))


def _within(basis: Array | None, estimate: Estimate) -> Estimate:
    if basis is None:
        return estimate
    return estimate._replace(values=basis @ estimate.values, root=basis @ estimate.root)
