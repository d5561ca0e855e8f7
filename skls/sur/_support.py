"""Whether the rows can support the system that was asked for."""

import numpy as np

from .._data import TooFewRowsError
from .._runtime import Array, column_norms, nonzero
from ..inference._internal import Terms
from ..linalg._internal import factor_root, shifted_triangle
from ._errors import DEPENDENT
from ._solvers import Iterate
from ._summaries import EquationColumns, Summaries
from ._system import System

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


def check_full_sigma(system: System) -> None:
    """The residuals of more equations than rows are dependent by accident."""
    n_rows, size = sum(piece.n_rows for piece in system.pieces), len(system.counts)
    if size > max(1, n_rows - 1 if all(system.intercepts) else n_rows):
        raise TooFewRowsError(
            f"There are {size} equations but only {n_rows} sample(s), too few to estimate sigma. "
            + _REMEDY
        )


def check_singular_sigma(system: System, step: Iterate, restricted: bool) -> None:
    """Refuse an estimate of sigma that is singular for lack of rows, unless it does not matter."""
    if step.solver != "gqr" or not step.is_singular:
        return
    if system.is_common and not restricted and len(system.pieces) == 1:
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


def collapse_doubt(system: System, step: Iterate, fixed: Array | None, terms: Terms) -> str:
    """Which free terms a sigma that turned singular has pinned down, or an empty string."""
    if not step.is_nearly_singular:
        return ""
    pinned = []
    for g, design in enumerate(system.designs):
        alone = column_norms(design.parameters(np.eye(design.rank)).T) / system.counts[g] ** 0.5
        joint = column_norms(design.parameters(step.root[system.block(g)]).T)
        pinned.append((joint < 1e-5 * alone) & ~system.exact[g])
    free = np.concatenate(pinned) & (True if fixed is None else ~fixed)
    if not free.any():
        return ""
    return (
        "The targets satisfy an exact relation, and iterating has made sigma singular and forced "
        f"{list(terms.index()[free])} to satisfy it too. Unless the theory demands that, use "
        "method='two-step'."
    )


def adding_up_doubt(system: System, summaries: Summaries, layout: EquationColumns) -> str:
    """For a two-step fit with a regular sigma: why shares will not add up, or an empty string."""
    if not (system.is_common and _targets_are_related(system, summaries, layout)):
        return ""
    return (
        "The targets satisfy an exact relation, as shares do. With restrictions, missing values or "
        "autoregression two steps break it, and loglik_ means little. Use method='iterated'."
    )


def dropped_share_doubt(system: System, summaries: Summaries, layout: EquationColumns) -> str:
    """For a two-step fit with a singular sigma, whose first step is restricted across equations."""
    if not _targets_are_related(system, summaries, layout):
        return ""
    return (
        "The targets satisfy an exact relation, as shares do, and restrictions join their "
        "equations. Two steps then give one result with all equations, and another for each one "
        "that is dropped. Use method='iterated', for which they agree."
    )


def shortfall_doubt(
    system: System, summaries: Summaries, layout: EquationColumns, cause: str
) -> str:
    """For an iterated fit that `cause` may keep from a singular sigma."""
    if not _targets_are_related(system, summaries, layout):
        return ""
    return (
        f"The targets satisfy an exact relation, as shares do, but with {cause} the fit does not "
        "reach it, so loglik_ and the degrees of freedom mean little. Leave that at its default."
    )


def same_target_note(
    system: System, summaries: Summaries, layout: EquationColumns, targets: list[str]
) -> str:
    """For an iterated fit without instruments."""
    rows = _complete_targets(system, summaries, layout)
    if rows is None or not (repeats := _repeats(rows)):
        return ""
    later, earlier = next(iter(repeats.items()))
    return (
        f"The equations {targets[earlier]!r} and {targets[later]!r} have the same target, so "
        "loglik_ means little. If they are simultaneous, they need instruments."
    )


def _targets_are_related(system: System, summaries: Summaries, layout: EquationColumns) -> bool:
    """A target that several equations have, as in demand and supply, counts once."""
    rows = _complete_targets(system, summaries, layout)
    if rows is None:
        return False
    distinct = np.delete(rows, list(_repeats(rows)), axis=1)
    return bool(factor_root(distinct.T, DEPENDENT).exact.size)


def _complete_targets(
    system: System, summaries: Summaries, layout: EquationColumns
) -> Array | None:
    """On the summary of the rows that have them all. None if that cannot show a relation."""
    size = len(system.counts)
    complete = summaries.get(tuple(range(size)))
    if complete is None or complete.n_rows <= size + 1 or system.exact.any():
        return None
    if system.spans_constant.all():
        rows = complete.centred
    else:
        rows = shifted_triangle(complete, np.zeros_like(complete.shift))[:, -len(complete.shift) :]
    return rows[:, len(layout.used) :][:, :size]


def _repeats(targets: Array) -> dict[int, int]:
    """For each column that is an earlier one in any unit, that earlier one."""
    scaled = targets / nonzero(column_norms(targets))
    later, earlier = np.nonzero(np.tril(scaled.T @ scaled > 1 - 1e-13, -1))
    return dict(zip(later.tolist(), earlier.tolist()))
