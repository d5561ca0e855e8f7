"""The expectation step for sigma, when some equations' errors are not observed."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._runtime import Array, column_norms, nonzero
from ..linalg._internal import upper_triangle
from ._system import System

#: Condition of sigma up to which its inverse gives the conditional moments to twelve digits.
_INVERTIBLE = 1e4


class GappedErrors:
    """The errors of all patterns, in units of their deviations `sd`, and zero where unobserved."""

    def __init__(self, system: System, innovations: Sequence[Array], cutoff: float) -> None:
        pieces, size = system.pieces, len(system.counts)
        blocks = [upper_triangle(own) if len(own) > size else own for own in innovations]
        self.pattern = np.repeat(np.arange(len(pieces)), [len(block) for block in blocks])
        self.seen = np.zeros((len(pieces), size), dtype=bool)
        for seen, piece in zip(self.seen, pieces):
            seen[piece.equations] = True
        errors = np.zeros((len(self.pattern), size))
        errors[self.seen[self.pattern]] = np.concatenate([block.ravel() for block in blocks])
        self.sd = nonzero(column_norms(errors) / np.sqrt(system.counts))
        self.errors, self.cutoff = errors / self.sd, cutoff
        self.counts = np.array([piece.n_rows for piece in pieces])

    def expected_products(self, sigma: Array) -> Array:
        """The mean of ee' over the rows, given what was observed, if e has covariance sigma."""
        variances, axes = np.linalg.eigh(sigma)
        if variances[0] * _INVERTIBLE > variances[-1]:
            return self._from_precision(axes / variances @ axes.T) / self.counts.sum()
        return self._from_covariance(sigma) / self.counts.sum()

    def _from_precision(self, precision: Array) -> Array:
        """With K = inv(sigma), the missing errors have covariance C = inv(K_mm), mean -C K_mo e_o.

        So a pattern costs a matrix of the size of its gaps, and not of what it has.
        """
        filled, scores = self.errors.copy(), self.errors @ precision
        unexplained = np.zeros_like(precision)
        for patterns, gaps, rows, own in self._by_number_of_gaps:
            block = gaps[:, :, None], gaps[:, None, :]
            conditional = np.linalg.inv(precision[block])
            np.add.at(unexplained, block, conditional * self.counts[patterns, None, None])
            cells = rows[:, None], gaps[own]
            filled[cells] = -np.einsum("imk,ik->im", conditional[own], scores[cells])
        return filled.T @ filled + unexplained

    def _from_covariance(self, sigma: Array) -> Array:
        """For any rank: the mean is B e_o, B = sigma pinv(sigma_oo), and leaves sigma - B sigma."""
        both = self.seen[:, :, None] & self.seen[:, None, :]
        inverses = np.linalg.pinv(sigma * both, self.cutoff**2, hermitian=True)
        slopes = np.where(self.seen[:, :, None], np.eye(len(sigma)), sigma @ inverses)
        explained = (slopes @ self._products @ slopes.transpose(0, 2, 1)).sum(axis=0)
        return explained + self.counts.sum() * sigma - np.tensordot(self.counts, slopes, 1) @ sigma

    @cached_property
    def _products(self) -> Array:
        """Each pattern's cross-products."""
        edges = np.searchsorted(self.pattern, np.arange(1, len(self.seen)))
        return np.array([block.T @ block for block in np.split(self.errors, edges)])

    @cached_property
    def _by_number_of_gaps(self) -> list[tuple[Array, Array, Array, Array]]:
        """Patterns with as many gaps, those gaps, their rows, and each row's place among them."""
        n_gaps, groups = np.count_nonzero(~self.seen, axis=1), []
        for count in np.unique(n_gaps[n_gaps > 0]):
            patterns = np.flatnonzero(n_gaps == count)
            gaps = np.nonzero(~self.seen[patterns])[1].reshape(len(patterns), count)
            rows = np.flatnonzero(n_gaps[self.pattern] == count)
            groups.append((patterns, gaps, rows, np.searchsorted(patterns, self.pattern[rows])))
        return groups
