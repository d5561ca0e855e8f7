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

from ..._runtime import EPS, Array, natural_axes
from ...covariance._internal import ErrorModel
from ...linalg._internal import SparseCholesky
from .._families import Laplace, LaplaceBeta, Normal, ScaleFamily
from .._groups import Groups
from .._levels import Levels
from .._problem import MixedProblem
from .._search import Derivatives, MixedLikelihood, Overlaps, Parameters, Point, positive_definite
from ._layout import EffectLayout

_LEAST_SD = 1e-10  # of a root's column; as good as zero, but it leaves the root invertible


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


@dataclass(frozen=True, kw_only=True)
class SparsePoint(Point):
    """With M factored, and the effects and errors at the best beta."""

    white: White
    root_inverse: Array
    z: Array  # times the root
    Z: Any  # the same as a sparse matrix
    cholesky: SparseCholesky
    solved: Array  # M^-1 L'Z'[X y]
    axes: Array  # a root of the inverse of X'V^-1 X, at a sigma of one
    effects: Array  # b / sigma
    errors: Array  # e / sigma
    scales: Scales | None


class SparseLikelihood(MixedLikelihood["SparseDerivatives"]):
    """Its score covers G and theta. `data(theta)` gives the whitened rows."""

    layout: EffectLayout

    def __init__(
        self, layout: EffectLayout, data: Callable[[Array], White], problem: MixedProblem,
        errors: ErrorModel | None, levels: Levels,
    ) -> None:  # fmt: skip
        self.layout, self.data, self.errors = layout, data, errors
        self.family, self.reml = problem.family, problem.reml
        self.n_rows = problem.standardize.summary.n_rows
        #: The number of squares that estimate sigma.
        self.count = self.n_rows - problem.standardize.design.rank if self.reml else self.n_rows
        self.outer, self.levels, self._best_beta = levels.outermost, levels, LaplaceBeta()

    @property
    def method(self) -> str:
        return "average-information"

    @cached_property
    def owners(self) -> tuple[Array, Array]:
        """The outermost group of each row, and of each column of Z."""
        assert self.outer is not None
        return self.layout.codes[self.outer], self.layout.owners(self.outer)

    def at(self, parameters: Parameters, hold_beta: bool = False) -> SparsePoint:
        """Only a robust family holds beta: under normality EM has no step of its own for it."""
        layout, white = self.layout, self.data(parameters.theta)
        root = layout.root(parameters.covariance, _LEAST_SD)
        z = white.z @ root
        try:
            Z, cholesky = layout.pattern.matrix(z), SparseCholesky(layout.pattern, z)
        except np.linalg.LinAlgError as error:
            raise EffectsTooLargeError(*error.args) from None
        sides = Z.T @ white.xy
        solved = cholesky.solve(sides)
        products = white.gram - sides.T @ solved
        axes, scales = natural_axes(products[:-1, :-1]), None
        beta = axes @ (products[:-1, -1] @ axes)
        if not isinstance(self.family, Normal):
            groups = self.outer_groups(white.xy, Z, solved)
            beta = parameters.beta if hold_beta else beta
            beta, sigma, loglik, weights = self._profile(groups, beta, hold_beta)
            scales = Scales(groups, weights)
        combination = np.append(-beta, 1)
        effects = solved @ combination
        errors = white.xy @ combination - Z @ effects
        if scales is None:
            sigma = float(np.sqrt((errors @ errors + effects @ effects) / self.count))
            loglik = -self.count * (np.log(2 * np.pi) / 2 + np.log(sigma) + 0.5)
            loglik += np.linalg.slogdet(axes)[1] if self.reml else 0.0
        loglik -= (cholesky.log_det + white.log_det) / 2
        # REML's determinant is that of a difference, which large effects make all but cancel.
        noise = 8 * EPS * np.vdot(axes, white.gram[:-1, :-1] @ axes) if self.reml else 0.0
        return SparsePoint(
            parameters.covariance,
            parameters.theta,
            sigma,
            beta,
            loglik=float(loglik),
            root=root,
            error=float(noise),
            white=white,
            root_inverse=(root / (root**2).sum(axis=0)).T,  # its columns are orthogonal
            z=z,
            Z=Z,
            cholesky=cholesky,
            solved=solved,
            axes=axes,
            effects=effects / sigma,
            errors=errors / sigma,
            scales=scales,
        )

    def derivatives(self, point: SparsePoint) -> "SparseDerivatives":
        return SparseDerivatives(self, point)

    def guess(self, theta: Array) -> Array:
        """Effects that together vary as much as the errors."""
        return np.eye(self.layout.width) / self.layout.width

    def overlaps(self, theta: Array) -> Overlaps:
        """On fixed noise: matrices that are independent are so on it too."""
        layout, white, noise = self.layout, self.data(theta), np.random.default_rng(0)
        z, n, Z = white.z, len(white.z), layout.pattern.matrix(white.z)
        gram = np.zeros((layout.n_entries + 1,) * 2)
        for _ in range(4 if n < 5000 else 1):
            probe = noise.uniform(-1, 1, n)
            sums = (Z.T @ probe)[layout.pattern.slots]
            columns = [z[:, a] * sums[:, b] + z[:, b] * sums[:, a] for a, b in zip(*layout.lower)]
            variates = np.array([*columns, probe])
            gram += variates @ variates.T
            gram[-1, -1] += (self.n_rows - n) / 3  # the rows that cells lost
        # If X spans Z c in every level, it spans any mixture of the levels too.
        mixture = np.empty(z.shape)
        for own, codes, count in zip(layout.own, layout.codes, layout.counts):
            mixture[:, own] = z[:, own] * noise.uniform(-1, 1, count)[codes, None]
        explained = natural_axes(white.gram[:-1, :-1]).T @ (white.xy[:, :-1].T @ mixture)
        return Overlaps(gram, mixture.T @ mixture, explained.T @ explained)

    def outer_groups(self, columns: Array, Z: Any, solved: Array, q: int = 0) -> Groups:
        """Each outermost group's triangle of `[X y]'V^-1 [X y]`, from the rows `[e; b]` of each
        column. The first q `columns`, before X, make the heads.
        """
        assert self.outer is not None
        stacked, owners = np.vstack([columns - Z @ solved, solved]), np.concatenate(self.owners)
        groups = Groups.of(stacked[self._order], np.bincount(owners), q)
        return replace(groups, sizes=self.levels.sizes[self.outer])

    @cached_property
    def _order(self) -> Array:
        return np.argsort(np.concatenate(self.owners), kind="stable")

    def _profile(
        self, groups: Groups, beta: Array, hold: bool
    ) -> tuple[Array, float, float, Array]:
        """Beta, sigma, the log-likelihood and the weights, by reweighting the groups' triangles."""
        family = cast(ScaleFamily, self.family)
        if isinstance(family, Laplace) and beta.size and not hold:
            beta, hold = self._best_beta(groups, groups.geometry(np.eye(0)), beta), True
        weights, sizes, sigma = np.ones(len(groups.sizes)), groups.sizes, 0.0
        for _ in range(1000):
            squares = groups.by_group((np.append(-beta, 1) @ groups.bodies) ** 2)
            if isinstance(family, Laplace):
                better = float(np.sqrt((sizes + 1) * squares).sum() / self.n_rows)
            else:  # over the weights' sum, which has the same fixed point and comes there sooner
                better = float(np.sqrt(weights @ squares / self.n_rows / weights.mean()))
            before, sigma, distances = weights, better, squares / better**2
            density, weights = family.given(distances, sizes).density(distances, sizes)
            if np.abs(weights / before - 1).max() < 1e-8:
                break
            beta = beta if hold else _weighted_beta(groups, weights)
        return beta, sigma, density - self.n_rows * np.log(sigma), weights


class SparseDerivatives(Derivatives):
    """The exact score, and the average information.

    For V_j, the derivative of V / sigma^2, and P, the precision of the residuals, the score is
    (e'V_j e - tr P V_j) / 2, and the average information is (V_i e)'P(V_j e) / 2.
    """

    likelihood: SparseLikelihood
    point: SparsePoint

    def __init__(self, likelihood: SparseLikelihood, point: SparsePoint) -> None:
        self.likelihood, self.point, self.layout = likelihood, point, likelihood.layout
        layout, inverse = self.layout, point.root_inverse
        self.effects, self.errors = point.effects, point.errors
        if point.scales is not None:  # only the squares of a group have its weight
            rows, columns = (np.sqrt(point.scales.weights)[owners] for owners in likelihood.owners)
            self.effects, self.errors = self.effects * columns, self.errors * rows
        self.inverse_rows = point.cholesky.times_inverse(point.z)
        # Z'V^-1 Z L = Z'Z L M^-1, in which nothing cancels even if L is all but singular.
        expected = (point.white.z.T @ self.inverse_rows * layout.mask) @ inverse
        # REML leaves only rounding of an effect that X spans, which must not set a step's length.
        self._least_expected = 1e-3 * expected.diagonal()
        if likelihood.reml:
            expected -= (
                inverse.T @ (layout.sum_of_squares(self.fixed_effects) * layout.mask) @ inverse
            )
        #: Sums over the levels of Z'PZ, and of aa' for a = Z'e.
        self.expected = (expected + expected.T) / 2
        self.observed = inverse.T @ (layout.sum_of_squares(self.effects) * layout.mask) @ inverse
        self.slope = (self.observed - self.expected) / 2
        self.traces, self.score = layout.by_entries(self.expected), layout.by_entries(self.slope)
        self.sigma2_slopes = -self.traces / likelihood.count
        if point.theta.size:
            self._add_structures()

    @cached_property
    def fixed_effects(self) -> Array:
        """M^-1 L'Z'X, for X with X'V^-1 X = I."""
        return self.point.solved[:, :-1] @ self.point.axes

    @cached_property
    def fixed_errors(self) -> Array:
        """V^-1 X, for the same X."""
        return self.point.white.xy[:, :-1] @ self.point.axes - self.point.Z @ self.fixed_effects

    @cached_property
    def slopes(self) -> Any:
        """The structures' derivatives, as operators on the whitened rows."""
        assert self.likelihood.errors is not None
        return self.likelihood.errors.slopes(self.point.theta)

    def variates(self, errors: Array, effects: Array) -> Array:
        """V_j v for each parameter, given v = V^-1 r and the effects M^-1 L'Z'r of that r."""
        z, layout = self.point.white.z, self.layout
        sums = layout.each_level(self.point.root_inverse.T, effects)[layout.pattern.slots]  # Z'v
        variates = np.empty((len(z), len(self.score)))
        for j, (a, b) in enumerate(zip(*layout.lower)):
            variates[:, j] = (
                z[:, a] * sums[:, b] if a == b else z[:, a] * sums[:, b] + z[:, b] * sums[:, a]
            )
        if self.point.theta.size:
            variates[:, layout.n_entries :] = self.slopes.apply(errors[:, None])[:, :, 0].T
        return variates

    def projected(self, columns: Array) -> Array:
        """The products of some columns under P, with the coefficients taken out."""
        point = self.point
        sides = point.Z.T @ columns
        fixed = point.axes.T @ (point.white.xy[:, :-1].T @ columns) - self.fixed_effects.T @ sides
        return columns.T @ columns - sides.T @ point.cholesky.solve(sides) - fixed.T @ fixed

    @cached_property
    def average_information(self) -> Array:
        """The average information with sigma held, scaled towards the expected one.

        It grows with the ratio of the observed to the expected squares, which is one at a maximum.
        Without that ratio, Newton's steps from far away are about those of Fisher scoring.
        """
        layout, ratios = self.layout, np.ones(len(self.score))
        observed = self.observed.diagonal()
        expected = np.maximum(self.expected.diagonal(), self._least_expected).clip(1e-300)
        own = np.clip(observed / expected, 1e-6, 1e12)
        ratios[: layout.n_entries] = (own[layout.lower[0]] + own[layout.lower[1]]) / 2
        information = self.projected(self.variates(self.errors, self.effects) / np.sqrt(ratios)) / 2
        # A few levels leave it singular. This is a small part of the expected information.
        least = (
            expected[layout.lower[0]] * expected[layout.lower[1]] / layout.levels[layout.lower[0]]
        )
        information[np.diag_indices(len(least))] += 1e-4 * least
        return information

    def information(self) -> Array:
        """`average_information` with sigma profiled out."""
        held, count = self.average_information, self.likelihood.count
        profiled = held - np.outer(self.traces, self.traces) / (2 * count)
        return positive_definite(profiled, held.diagonal())

    def effect_products(self, block: slice) -> Array:
        z, q = self.point.white.z[:, block], block.stop - block.start
        effects = self.effects[self.layout.pattern.slots[:, block]]
        moments = self.point.cholesky.inverse_blocks(np.arange(len(z)), block)
        moments = moments + effects[:, :, None] * effects[:, None]
        squares = (z[:, :, None] * z[:, None]).reshape(len(z), q * q)
        return (squares.T @ moments.reshape(len(z), q * q)).reshape(q, q, q, q)

    def weighted_beta(self) -> Array | None:
        return None if self.point.scales is None else _weighted_beta(*self.point.scales)

    def _add_structures(self) -> None:
        """tr P S_j is tr S_j less the trace of S_j times the hat matrix."""
        traces = self.slopes.traces - self.slopes.forms(self.inverse_rows, self.point.z)
        if self.likelihood.reml:
            traces -= self.slopes.forms(self.fixed_errors, self.fixed_errors)
        squares = self.slopes.forms(self.errors[:, None], self.errors[:, None])
        self.traces = np.append(self.traces, traces)
        self.score = np.append(self.score, (squares - traces) / 2)


def _weighted_beta(groups: Groups, weights: Array) -> Array:
    """Least squares on groups without effects, with a weight for each."""
    products = (groups.bodies * weights[groups.owners]) @ groups.bodies.T
    axes = natural_axes(products[:-1, :-1])
    return axes @ (products[:-1, -1] @ axes)
