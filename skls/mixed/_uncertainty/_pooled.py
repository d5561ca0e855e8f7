"""The pooled sandwich: a covariance of a robust fit's coefficients that does not trust the family.

A group has M = X'V^-1 X, u = X'V^-1 r and the weight w(d). Its score is wu, and its Hessian
w (M - k uu') with k = -2 w'/w. The sandwich of those sums is consistent, but noisy with few
groups. If the whitened residuals point in every direction alike, uu' has the mean M d / n, which
gives Huber's far steadier form. Bread and meat are each shrunk from the first to the second.

Gross rows break that likeness: they raise a group's errors and leave its effects alone, so the
residuals of the groups that weigh most point along Z. The pooled meat allows for that.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._runtime import Array, natural_axes
from ...inference._internal import Sensitivity
from .._families import Family, Laplace, Posterior, ScaleFamily
from .._groups import GroupResiduals, Groups, apply, outer, paired, times, transposed

#: The pooled form counts as this many groups for each coefficient. The observed form's share then
#: adds no more noise to a variance than 40 degrees of freedom for each coefficient would.
_PRIOR_GROUPS = 10


class _TwoForms(NamedTuple):
    """Two estimates of the bread's inverse, or of the meat."""

    pooled: Array
    observed: Array


class PooledSandwich:
    """In units of sigma. Sums are taken along `axes`, where the groups' M add up to I."""

    def __init__(self, groups: Groups, residuals: GroupResiduals) -> None:
        self.groups, self.residuals = groups, residuals
        self.inverse = residuals.geometry.inverse
        self.axes = natural_axes(groups.cross_products(self.inverse))
        heads = np.tensordot(self.axes.T, groups.heads[:-1], 1)
        self.leverages = np.einsum("kag,kag->g", heads, apply(self.inverse, heads))
        self.leverages += groups.by_group(((self.axes.T @ groups.bodies[:-1]) ** 2).sum(axis=0))

    def root(self, family: Family, posterior: Posterior, sensitivity: Sensitivity) -> Array:
        """A root of the coefficients' covariance."""
        if isinstance(family, ScaleFamily):
            fitted = family.given(self.residuals.distances, self.groups.sizes)
            hessian, meat = self._of_scales(fitted)
        else:  # no kink, and under the model the information is the scores' variance too
            information = self.axes.T @ self.groups.cross_products(*posterior.information)
            information = information @ self.axes
            scores = self._scores(family.marginal(self.residuals).precision)
            hessian = _TwoForms(information, information)
            meat = _TwoForms(information, scores @ scores.T)
        # The groups' mean leverage along each direction is p / G in a balanced design.
        concentration = _PRIOR_GROUPS * self._total(self.leverages)
        share = _power(np.eye(len(self.axes)) + concentration, -0.5)
        root = _power(_shrunk(hessian, share), -1) @ _power(_shrunk(meat, share), 0.5)
        return _restricted(self.axes @ root, sensitivity)

    def _of_scales(self, family: ScaleFamily) -> tuple[_TwoForms, _TwoForms]:
        """With uu' + M e / n for uu' and d + e for d, where e is what the fit took from d.

        That smooths a kink as widely as the fitted values are uncertain (induced smoothing): e is
        the leverage times the coefficients' mean variance, which is found by iteration.
        """
        sizes, leverages, rank = self.groups.sizes, self.leverages, len(self.axes)
        distances, variance = self.residuals.distances, 1.0
        keep = sizes.sum() / (sizes.sum() + rank)  # `_restricted` corrects the scale, not this
        at_kink = (sizes == 1) & isinstance(family, Laplace)
        mean_density, densities = _kink_curvatures(np.sqrt(distances[at_kink]), rank)
        # Smoothing biases a Laplace pair's curvature by sqrt(e), not e, so it gets half the width.
        widths = np.where((sizes == 2) & isinstance(family, Laplace), 0.5, 1.0)
        for _ in range(4):
            taken = keep * np.maximum(variance * leverages * widths**2, 1e-30)
            smoothed = keep * distances + taken
            weights, decay = family.weight_and_decay(smoothed, sizes)
            curvatures = weights * (1 - decay * smoothed / sizes)
            curvatures[at_kink] = mean_density
            squares = weights**2 * smoothed / sizes
            variance = rank * (squares @ leverages) / (curvatures @ leverages) ** 2
        scores = self._scores(self.inverse) * (keep**0.5 * weights)
        plain = weights * (1 - decay * taken / sizes)
        plain[at_kink] = densities
        radial = (scores * np.where(at_kink, 0.0, decay / weights)) @ scores.T
        return (
            _TwoForms(self._total(curvatures), self._total(plain) - radial),
            _TwoForms(
                self._total(squares) + self._along_effects(keep * weights**2, squares),
                scores @ scores.T + self._total(weights**2 * taken / sizes),
            ),
        )

    def _along_effects(self, weights: Array, factors: Array) -> Array:
        """What the pooled meat, the sum of M times `factors`, lacks of the effects' variance.

        The fit matches their covariance to the groups weighted by w, but the meat has the
        `weights` w^2. With a = Z'V^-1 r and A = Z'V^-1 Z, a scoring step S under those solves
        sum factor A S A = sum weight (aa' - A d / n). Its positive part keeps the meat definite.
        """
        groups, residuals = self.groups, self.residuals
        if not len(groups.effects):
            return np.zeros((len(self.axes),) * 2)
        weighted = times(self.inverse, groups.effects)
        values, vectors = np.linalg.eigh(times(transposed(groups.effects), weighted) @ factors)
        is_distinct = values > 1e-12 * values[-1]  # nested factors can repeat a column
        basis, q = (vectors[:, is_distinct] / values[is_distinct] ** 0.5).T, is_distinct.sum()
        weighted = basis @ weighted
        A, a = (
            times(transposed(basis @ groups.effects), weighted),
            apply(transposed(weighted), residuals.heads),
        )
        score = (outer(a) - A * (residuals.distances / groups.sizes)) @ weights
        flat = A.reshape(q * q, -1)
        information = paired((flat * factors) @ flat.T, q, q)
        step = np.linalg.lstsq(information, score.ravel(), rcond=1e-10)[0].reshape(q, q)
        values, vectors = np.linalg.eigh(step)
        moved = (vectors * np.sqrt(np.maximum(values, 0))).T @ weighted
        added = groups.head_products(factors * times(moved, transposed(moved)))
        return self.axes.T @ added @ self.axes

    def _total(self, factors: Array) -> Array:
        """The sum of each group's M times its factor."""
        return self.axes.T @ self.groups.cross_products(factors * self.inverse, factors) @ self.axes

    def _scores(self, precision: Array) -> Array:
        """Each group's X'Wr, for W = `precision` in the head and I in the body."""
        heads = apply(precision, self.residuals.heads)
        return self.axes.T @ self.groups.scores(heads, self.residuals.bodies)


def _kink_curvatures(sizes: Array, rank: int) -> tuple[float, Array]:
    """The curvature of sqrt(2) |r| for groups of one row: their mean, and each one's.

    It is sqrt(8) times the errors' density at zero, by Epanechnikov's kernel with Hall and
    Sheather's bandwidth. Up to `rank` residuals are zero by construction, and do not count. With
    fewer than ten left, or mostly ties, it is the family's own expectation.
    """
    ordered = np.sort(sizes)
    free = ordered[np.count_nonzero(ordered[:rank] < 1e-4) :]
    if len(free) < 10 or not np.median(free) > 1e-6:
        return 2.0, np.full(len(sizes), 2.0)
    # Their window is uniform; this kernel has the same variance at sqrt(5 / 3) times the width.
    width = (
        (5 / 3) ** 0.5 * np.median(free) / ndtri(0.75) * ndtri(0.5 + 0.9716 / np.cbrt(len(free)))
    )

    def kernel(values: Array) -> Array:
        return 8**0.5 * 0.75 * np.maximum(1 - (values / width) ** 2, 0) / width

    mean = float(kernel(free).mean())
    return mean, kernel(sizes) * mean / kernel(sizes).mean()


def _shrunk(estimates: _TwoForms, share: Array) -> Array:
    """Where the pooled estimate is I, `share observed share + I - share^2`."""
    root, whitener = _power(estimates.pooled, 0.5), _power(estimates.pooled, -0.5)
    excess = whitener @ estimates.observed @ whitener - np.eye(len(root))
    return estimates.pooled + root @ share @ excess @ share @ root


def _restricted(root: Array, sensitivity: Sensitivity) -> Array:
    """Undo the downward bias of ML's variances by one scoring step on the normal REML criterion.

    At the ML estimates its score is tr(S_j) / 2, for the covariance's slopes S_j. For a single
    variance the step gives the factor n / (n - p). Kenward and Roger's term then adds what the
    variances' own errors pass on to the coefficients.
    """
    axes, slopes = sensitivity.axes, sensitivity.slopes
    step = sensitivity.covariance @ np.trace(slopes, axis1=1, axis2=2) / 2
    change = np.tensordot(step, slopes, 1)
    if sensitivity.excess is not None:
        change += sensitivity.excess + sensitivity.excess.T
    values, vectors = np.linalg.eigh(change)
    # With one degree of freedom left the factor is at most p + 1; with none it has no meaning.
    factors = 1 + np.clip(values, 0, len(axes))
    return axes @ (vectors * np.sqrt(factors)) @ vectors.T @ np.linalg.solve(axes, root)


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    floor = max(1e-14 * np.abs(values).max(), 1e-100)
    return (vectors * np.maximum(values, floor) ** exponent) @ vectors.T
