"""The likelihood of V = sigma^2 (I + Z G Z'), with beta and sigma at their best.

With G = LL' and M = I + L'Z'ZL, the standardised effects are b = M^-1 L'Z'r and the errors
e = r - ZLb. Then r'V^-1 r = (e'e + b'b) / sigma^2, a sum of squares in which nothing cancels, and
det V / sigma^2n = det M.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..._runtime import Array, natural_axes
from ...covariance._internal import ErrorModel
from ...linalg._internal import SparseCholesky
from .._families import CuspSolver, Laplace, Normal, ScaleFamily
from .._groups import Groups
from .._levels import Levels
from .._problem import MixedProblem
from ._layout import EffectLayout


class EffectsTooLargeError(np.linalg.LinAlgError):
    """The errors vanish beside the effects, to rounding. A search may step back from it."""


class White(NamedTuple):
    """Rows with independent errors of equal variance."""

    z: Array
    xy: Array
    gram: Array  # of xy
    log_det: float

    @classmethod
    def of(cls, rows: Array, layout: EffectLayout, log_det: float = 0.0) -> "White":
        """From the columns `[Z X y]`."""
        xy = np.ascontiguousarray(rows[:, layout.width :])
        return cls(np.ascontiguousarray(rows[:, layout.sources]), xy, xy.T @ xy, log_det)


class Scales(NamedTuple):
    """What a robust family makes of the outermost groups."""

    groups: Groups  # a triangle for each, of rows whose errors V has whitened
    weights: Array


@dataclass(frozen=True)
class FactorPoint:
    """The likelihood at one G and theta."""

    covariance: Array
    theta: Array
    white: White
    root: Array
    root_inverse: Array
    z: Array  # times the root
    Z: Any  # the same as a sparse matrix
    cholesky: SparseCholesky
    solved: Array  # M^-1 L'Z'[X y]
    axes: Array  # a root of the inverse of X'V^-1 X, at a sigma of one
    beta: Array
    sigma: float
    effects: Array  # b / sigma
    errors: Array  # e / sigma
    loglik: float
    scales: Scales | None


class FactorLikelihood:
    """`data(theta)` gives the whitened rows. `sizes` are those of the levels of `outer`."""

    def __init__(
        self, layout: EffectLayout, data: Callable[[Array], White], problem: MixedProblem,
        errors: ErrorModel | None, levels: Levels,
    ) -> None:  # fmt: skip
        self.layout, self.data, self.errors = layout, data, errors
        self.family, self.reml, self.n_rows = (
            problem.family,
            problem.reml,
            problem.standardize.summary.n_rows,
        )
        #: The number of squares that estimate sigma.
        self.count = self.n_rows - problem.standardize.design.rank if self.reml else self.n_rows
        self.outer, self._levels, self._cusps = levels.outermost, levels, CuspSolver()

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """The outermost group of each row, and of each column of Z."""
        assert self.outer is not None
        return self.layout.codes[self.outer], self.layout.owners(self.outer)

    def at(
        self, covariance: Array, theta: Array, beta: Array | None = None, least: float = 1e-10
    ) -> FactorPoint:
        """Evaluate, with beta held if it is given. No effect's deviation is below `least`."""
        layout, white = self.layout, self.data(theta)
        root, root_inverse = layout.root(covariance, least)
        z = white.z @ root
        try:
            Z, cholesky = layout.pattern.matrix(z), SparseCholesky(layout.pattern, z)
        except np.linalg.LinAlgError as error:
            raise EffectsTooLargeError(*error.args) from None
        sides = Z.T @ white.xy
        solved = cholesky.solve(sides)
        products = white.gram - sides.T @ solved
        axes, scales = natural_axes(products[:-1, :-1]), None
        best = axes @ (products[:-1, -1] @ axes)
        if not isinstance(self.family, Normal):
            groups = self.outer_groups(white, Z, solved)
            beta, sigma, loglik, weights = self._profile(
                groups, best if beta is None else beta, beta is not None
            )
            scales = Scales(groups, weights)
        elif beta is None or self.reml:
            beta = best
        combination = np.append(-beta, 1)
        effects = solved @ combination
        errors = white.xy @ combination - Z @ effects
        if scales is None:
            sigma = float(np.sqrt((errors @ errors + effects @ effects) / self.count))
            loglik = -self.count * (np.log(2 * np.pi) / 2 + np.log(sigma) + 0.5)
            loglik += np.linalg.slogdet(axes)[1] if self.reml else 0.0
        loglik -= (cholesky.log_det + white.log_det) / 2
        return FactorPoint(
            covariance, theta, white, root, root_inverse, z, Z, cholesky, solved, axes,
            beta, sigma, effects / sigma, errors / sigma, float(loglik), scales,
        )  # fmt: skip

    def outer_groups(self, white: White, Z: Any, solved: Array) -> Groups:
        """Each outermost group's triangle of `[X y]'V^-1 [X y]`, from the rows `[e; b]` of each
        column.
        """
        assert self.outer is not None
        stacked, owners = np.vstack([white.xy - Z @ solved, solved]), np.concatenate(self.owners)
        groups = Groups.of(stacked[self._order], np.bincount(owners), 0)
        return replace(groups, sizes=self._levels.sizes[self.outer])

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.concatenate(self.owners), kind="stable")

    def _profile(
        self, groups: Groups, beta: Array, hold: bool
    ) -> tuple[Array, float, float, Array]:
        """Beta, sigma, the log-likelihood and the weights, by reweighting the groups' triangles."""
        family = cast(ScaleFamily, self.family)
        if isinstance(family, Laplace) and beta.size and not hold:
            beta, hold = self._cusps(groups, groups.geometry(np.eye(0)), beta), True
        weights, sizes, sigma = np.ones(len(groups.sizes)), groups.sizes, 0.0
        for _ in range(1000):
            squares = groups.by_group((np.append(-beta, 1) @ groups.tails) ** 2)
            if isinstance(family, Laplace):
                better = float(np.sqrt((sizes + 1) * squares).sum() / self.n_rows)
            else:  # over the weights' sum, which has the same fixed point and comes there sooner
                better = float(np.sqrt(weights @ squares / self.n_rows / weights.mean()))
            before, sigma, distances = weights, better, squares / better**2
            density, weights = family.given(distances, sizes).density(distances, sizes)
            if np.abs(weights / before - 1).max() < 1e-8:
                break
            beta = beta if hold else weighted_beta(groups, weights)
        return beta, sigma, density - self.n_rows * np.log(sigma), weights


def weighted_beta(groups: Groups, weights: Array) -> Array:
    """Least squares on groups without effects, with a weight for each."""
    products = (groups.tails * weights[groups.owners]) @ groups.tails.T
    axes = natural_axes(products[:-1, :-1])
    return axes @ (products[:-1, -1] @ axes)
