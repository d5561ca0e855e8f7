"""Anderson and Rubin's confidence set, which holds however weak the instruments are."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvals
from scipy.optimize import brentq
from scipy.special import fdtri

from ..._runtime import Array, column_norms, record
from ...linalg._internal import upper_triangle
from ._sample import is_regular
from ._strength import FirstStage


@record("reduced_forms")
@dataclass(frozen=True)
class ReducedForms:
    """The excluded instruments' coefficients a and b, for the residuals and an endogenous column.

    If its coefficient is `estimate + unit * t`, then a - t b has the mean zero.
    """

    estimate: float
    unit: float
    values: Array  # a above b
    roots: Array  # of their joint covariance: a's rows, and b's
    factor: float  # by which Wald's F has the F distribution
    df: float

    @classmethod
    def of(
        cls, stage: FirstStage, j: int, estimate: float, residuals: Array
    ) -> "ReducedForms | None":
        """For the one endogenous column j. None if the residuals leave no test."""
        span, size = stage.span, stage.excluded.shape[1]
        columns = np.column_stack([residuals, stage.regressors[:, j]])
        lengths = column_norms(columns - span.project(columns))
        if not (lengths.all() and stage.sample.df(span.rank)):
            return None
        estimates = stage.sample.regress(columns, span.frame, stage.excluded)
        first, root = estimates.equations[0], estimates.root_of(np.eye(2 * size))
        factor, df = 1.0, first.df[0]
        if first.freedom is not None:
            factor, df = first.freedom.of_test(np.eye(size))
        if not (df > 0 and is_regular(root[:size])):
            return None
        values = np.array([equation.values for equation in estimates.equations])
        roots = upper_triangle(root.T).T.reshape(2, size, -1)
        unit = lengths[0] / lengths[1]
        return cls(float(estimate), float(unit), values, roots, float(factor), float(df))

    def confidence_set(self, level: float) -> list[tuple[float, float]]:
        """The coefficients that the F test does not reject.

        For g = a - t b with the covariance V, the test's g' inv(V) g equals its limit c where
        c V - g g' is singular. That matrix is quadratic in t, so all ends are among the
        eigenvalues of a pencil, and one value between each two tells which stretches belong.
        """
        (a, b), (of_a, of_b), size = self.values, self.roots, self.values.shape[1]
        limit = size * fdtri(size, self.df, level) / self.factor

        def excess(t: float) -> float:
            white = np.linalg.lstsq(of_a - t * of_b, a - t * b, rcond=None)[0]
            return float(white @ white - limit)

        constant = limit * of_a @ of_a.T - np.outer(a, a)
        mixed = limit * of_a @ of_b.T - np.outer(a, b)
        square = limit * of_b @ of_b.T - np.outer(b, b)
        one, zero = np.eye(size), np.zeros((size, size))
        found = eigvals(
            np.block([[zero, one], [-constant, mixed + mixed.T]]),
            np.block([[one, zero], [zero, square]]),
        )
        cuts = np.unique(np.r_[found[np.isfinite(found)].real, 0.0])
        probes = np.r_[2 * cuts[0] - 1, (cuts[1:] + cuts[:-1]) / 2, 2 * cuts[-1] + 1]
        inside = np.array([excess(t) <= 0 for t in probes])
        ends = [
            brentq(excess, probes[i], probes[i + 1], xtol=1e-15, maxiter=500)
            for i in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        ends = [-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1])
        ends = [self.estimate + self.unit * t for t in ends]
        return list(zip(ends[::2], ends[1::2]))
