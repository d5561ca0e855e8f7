"""What is known of each level's effects after the fit."""

import numpy as np

from ..._runtime import Array, column_norms
from .._levels import Levels, parents_of
from .._problem import MixedProblem
from .._uncertainty import Effects, Joint, RandomPart, with_unseen
from ._cells import Cells
from ._likelihood import FactorLikelihood, FactorPoint


def random_part(
    problem: MixedProblem, likelihood: FactorLikelihood, point: FactorPoint, cells: Cells,
    levels: Levels, root: Array, scales: Array | None,
) -> RandomPart:  # fmt: skip
    """`root` belongs to the coefficients, and `scales` are the outermost groups' under a robust
    family.
    """
    layout, outer = likelihood.layout, levels.outermost
    sd, responses, found = problem.standardize.unit * point.sigma, point.solved[:, :-1] @ root, []
    # Columns of the root that only keep it invertible are zero again.
    exact = np.where(column_norms(point.root) > 1e-9, point.root, 0.0)
    for k, factor in enumerate(problem.factors):
        codes, own = layout.codes[k], exact[layout.own[k], layout.own[k]]
        examples = parents_of(codes, np.arange(len(codes)))
        scale = (
            np.ones(len(examples))
            if scales is None or outer is None
            else scales[layout.codes[outer][examples]]
        )
        blocks = point.cholesky.inverse_blocks(examples, layout.own[k])
        spreads = np.tensordot(own, np.tensordot(own, blocks, (1, 2)), (1, 2)) * scale
        effects = layout.by_level(point.effects, k)
        between = (effects**2).sum(axis=1)
        if k == outer:  # the effects within it count too, so that the two parts sum to r'V^-1 r
            between = np.bincount(likelihood.owners[1], point.effects**2)
        found.append(
            Effects(
                factor.basis,
                sd,
                np.append(levels.sizes[k], 0),
                with_unseen(own @ effects.T, 0.0),
                with_unseen(spreads, own @ own.T),
                with_unseen(
                    np.tensordot(own, layout.by_level(responses, k), (1, 1)).transpose(2, 0, 1), 0.0
                ),
                np.append(scale, 1.0),
                np.array([between, np.bincount(codes, point.errors**2)]),
            )
        )
    joint, parents = None, None
    if len(found) > 1 and outer is not None:
        parents = [parents_of(codes, layout.codes[outer]) for codes in layout.codes]
    if len(found) > 1:
        roots, firsts = (
            [exact[own, own] for own in layout.own],
            [span.start for span in layout.spans],
        )
        joint = Joint(point.cholesky.inverse(), roots, firsts)
    names, columns = [f.name for f in problem.factors], [f.group for f in problem.factors]
    return RandomPart(names, columns, list(cells.labels), found, joint, outer, parents)
