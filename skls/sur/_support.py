"""Whether the rows can support the system that was asked for."""

import numpy as np

from ._iteration import Step
from ._reduce import Layout
from ._system import System, TooFewRowsError

_REMEDY = "Set shrinkage above zero, or sigma_structure='diagonal', or give sigma."


def check_equations(system: System, targets: list[str]) -> None:
    """Every equation needs a residual degree of freedom."""
    short = system.counts <= system.ranks
    if short.any():
        g = int(short.argmax())
        raise TooFewRowsError(
            f"The equation for {targets[g]!r} has too few rows: {system.counts[g]} sample(s) for "
            f"{len(system.designs[g].basis)} parameters. Give it fewer regressors, or more rows."
        )


def check_full_sigma(system: System, intercept: bool) -> None:
    """The residuals of more equations than rows are dependent by accident."""
    n_rows, size = sum(piece.n_rows for piece in system.pieces), len(system.counts)
    if size > max(1, n_rows - intercept):
        raise TooFewRowsError(
            f"There are {size} equations but only {n_rows} sample(s), too few to estimate sigma. "
            + _REMEDY
        )


def check_singular_sigma(system: System, layout: Layout, step: Step, restricted: bool) -> None:
    """Refuse an estimate of sigma that is singular for lack of rows, unless it does not matter."""
    if step.solver != "gqr" or not any(factor.exact.size for factor in step.factors):
        return
    common = all(np.array_equal(at, layout.positions[0]) for at in layout.positions)
    if common and not restricted and len(system.pieces) == 1:
        return
    for piece, factor in zip(system.pieces, step.factors):
        if factor.exact.size and len(piece.equations) == max(
            len(p.equations) for p in system.pieces
        ):
            spanned = np.linalg.matrix_rank(np.hstack(list(piece.frames)), tol=1e-10)
            if piece.n_rows - spanned <= len(factor.noisy):
                raise TooFewRowsError(
                    f"The estimate of sigma is singular: {piece.n_rows} rows are too few for "
                    f"{len(piece.equations)} equations with these regressors. {_REMEDY}"
                )
