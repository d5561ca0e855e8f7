"""Algorithm II (Bekki 2007, section 4.2): the generalized QR factorization, for any sigma.

It minimises v'v subject to y = Xb + (C kron I) v, with CC' = sigma. Each equation's QR splits its
rows into those that b can fit and those that only v can. Because C is triangular, the RQ
factorization of the second kind proceeds one equation at a time.
"""

from functools import reduce

import numpy as np
from scipy.linalg import lapack, qr

from ..._runtime import Array, nonzero, require_memory
from ...linalg._internal import (
    WEAK_CONSTRAINT,
    Estimate,
    Evidence,
    NoiseFactor,
    Solver,
    Tally,
    decorrelated,
    shortest_solution,
)
from .._system import Piece
from ._problem import StepProblem

_RCOND = 1e-10  # rank of a piece's share of orthonormal regressors


def solve_gqr(problem: StepProblem) -> Estimate:
    """Solve each piece; then join them, under the restrictions, by Paige's method."""
    solved = [_solve_piece(problem, *part) for part in problem]
    violation = float(np.linalg.norm([estimate.violation for _, estimate in solved]))
    evidence = []
    for fitted, estimate in solved:
        rows = np.column_stack(
            [fitted if problem.free is None else fitted @ problem.free, estimate.values]
        )
        shift, tally = np.zeros(rows.shape[1]), Tally(len(rows))
        evidence.append(Evidence(*decorrelated(rows, estimate.root), shift, False, tally))
    fit = Solver(consistency_tol=np.inf).combine(reduce(Evidence.join, evidence))
    free = np.eye(len(fit.params)) if problem.free is None else problem.free
    return Estimate(
        free @ fit.params, free @ fit.root, np.nan, np.hypot(violation, fit.estimate.violation)
    )


def _solve_piece(
    problem: StepProblem, piece: Piece, innovations: Array, factor: NoiseFactor
) -> tuple[Array, Estimate]:
    """A matrix T, and the estimate of T theta."""
    (m, n_equations), size = innovations.shape, len(problem.system.owner)
    scale = np.where(factor.sd > 0, factor.sd, nonzero(factor.sd.max()))
    lower, y = factor.root() / scale[:, None], (innovations / scale).T
    spans, rests, fitted = [], [], []
    for mix, unit in zip(np.eye(n_equations), scale):
        regressors, slots = problem.regressors(piece, mix)
        q, r, _ = qr(np.column_stack([regressors, np.zeros(m)]), pivoting=True)
        span, rest = np.split(q, [(np.abs(r.diagonal()) > _RCOND).sum()], axis=1)
        spans.append(span)
        rests.append(rest)
        fitted.append(np.zeros((span.shape[1], size)))
        fitted[-1][:, slots] = span.T @ regressors / unit
    remedy = "Use solver='cholesky' or solver='qr'."
    require_memory((n_equations * m, sum(map(len, fitted))), remedy, copies=3)

    # Each equation's errors are `errors + spread @ u`, for the part u of v that is still free.
    errors, spread, violation = np.zeros_like(y), np.zeros((n_equations, m, 0)), 0.0
    for turn, g in enumerate(np.r_[factor.noisy, factor.exact]):
        border, side = rests[g].T @ spread[g], rests[g].T @ (y[g] - errors[g])
        if turn >= len(factor.noisy):
            step, null, misfit = shortest_solution(border, side, WEAK_CONSTRAINT)
            errors, spread = errors + spread @ step, spread @ null
            violation = np.hypot(violation, misfit * scale[g])
            continue
        own, earlier = _rq_step(lower[g, turn], border, side)
        moved = spread @ earlier + lower[:, turn, None, None] * (rests[g] @ own)
        errors = errors + moved[:, :, 0]
        spread = np.concatenate([moved[:, :, 1:], lower[:, turn, None, None] * spans[g]], axis=2)
    values = np.concatenate([span.T @ rest for span, rest in zip(spans, y - errors)])
    root = np.vstack([span.T @ part for span, part in zip(spans, spread)])
    return np.vstack(fitted), Estimate(values, root, np.nan, violation)


def _rq_step(pivot: float, border: Array, side: Array) -> tuple[Array, Array]:
    """For `pivot * a + border @ u = side`: the rows, for a and for u, of [shortest, null space]."""
    h, f = border.shape
    own, earlier = np.zeros((h, f + 1), order="F"), np.eye(f, f + 1, 1, order="F")
    if h == 0 or f == 0:
        own[:, 0] = side / pivot
        return own, earlier
    r, reflectors, blocks, _ = lapack.dtpqrt(0, min(h, 16), pivot * np.eye(h), border.T)
    own[:, 0] = lapack.dtrtrs(r, side, trans=1)[0]
    return lapack.dtpmqrt(0, reflectors, blocks, own, earlier)[:2]
