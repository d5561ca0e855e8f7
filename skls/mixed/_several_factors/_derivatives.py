"""The exact gradient in G and theta, and the average information as curvature.

For V_j, the derivative of V / sigma^2, and P, the precision of the residuals, the gradient is
(e'V_j e - tr P V_j) / 2, and the average information is (V_i e)'P(V_j e) / 2.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..._runtime import Array, nonzero
from ._likelihood import FactorLikelihood, FactorPoint


class Derivatives:
    """At one point. The parameters are the free entries of G, and then theta."""

    def __init__(self, likelihood: FactorLikelihood, point: FactorPoint) -> None:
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
        #: The derivative by G.
        self.slope = (self.observed - self.expected) / 2
        self.traces, self.gradient = layout.gradient(self.expected), layout.gradient(self.slope)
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
        variates = np.empty((len(z), len(self.gradient)))
        for j, (a, b) in enumerate(zip(*layout.lower)):
            variates[:, j] = (
                z[:, a] * sums[:, b] if a == b else z[:, a] * sums[:, b] + z[:, b] * sums[:, a]
            )
        if self.point.theta.size:
            variates[:, len(layout.lower[0]) :] = self.slopes.apply(errors[:, None])[:, :, 0].T
        return variates

    def projected(self, columns: Array) -> Array:
        """The products of some columns under P, with the coefficients taken out."""
        point = self.point
        sides = point.Z.T @ columns
        fixed = point.axes.T @ (point.white.xy[:, :-1].T @ columns) - self.fixed_effects.T @ sides
        return columns.T @ columns - sides.T @ point.cholesky.solve(sides) - fixed.T @ fixed

    @cached_property
    def information(self) -> Array:
        """The average information with sigma held, scaled towards the expected one.

        It grows with the ratio of the observed to the expected squares, which is one at a maximum.
        Without that ratio, Newton's steps from far away are about those of Fisher scoring.
        """
        layout, ratios = self.layout, np.ones(len(self.gradient))
        observed = self.observed.diagonal()
        expected = np.maximum(self.expected.diagonal(), self._least_expected).clip(1e-300)
        own = np.clip(observed / expected, 1e-6, 1e12)
        ratios[: len(layout.lower[0])] = (own[layout.lower[0]] + own[layout.lower[1]]) / 2
        information = self.projected(self.variates(self.errors, self.effects) / np.sqrt(ratios)) / 2
        # A few levels leave it singular. This is a small part of the expected information.
        least = (
            expected[layout.lower[0]] * expected[layout.lower[1]] / layout.levels[layout.lower[0]]
        )
        information[np.diag_indices(len(least))] += 1e-4 * least
        return information

    def curvature(self) -> Array:
        """`information` with sigma profiled out, made positive definite."""
        profiled = self.information - np.outer(self.traces, self.traces) / (
            2 * self.likelihood.count
        )
        scale = nonzero(np.sqrt(np.abs(self.information.diagonal())))
        values, vectors = np.linalg.eigh(profiled / scale / scale[:, None])
        root = vectors * np.sqrt(np.maximum(np.abs(values), 1e-10)) * scale[:, None]
        return root @ root.T

    def _add_structures(self) -> None:
        """tr P S_j is tr S_j less the trace of S_j times the hat matrix."""
        traces = self.slopes.traces - self.slopes.forms(self.inverse_rows, self.point.z)
        if self.likelihood.reml:
            traces -= self.slopes.forms(self.fixed_errors, self.fixed_errors)
        squares = self.slopes.forms(self.errors[:, None], self.errors[:, None])
        self.traces = np.append(self.traces, traces)
        self.gradient = np.append(self.gradient, (squares - traces) / 2)
