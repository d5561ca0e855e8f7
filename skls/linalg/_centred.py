"""Sparse rows that are weighted, centred and scaled inside their products."""

import numpy as np
from scipy.sparse import csr_array

from .._runtime import Array, NonFiniteError, nonzero, require_memory


class CentredSparse:
    """sqrt(w) (X - means), for finite X and positive weights: `entries - outer(roots, offsets)`.

    A column that is zero in half the rows, by weight, has a mean within one deviation of zero, so
    centring its products costs no digits. Fuller columns are shifted first.
    """

    def __init__(self, X: csr_array, weights: Array, centre: bool = True) -> None:
        total, shares = float(weights.sum()), weights / weights.sum()
        shift, self.offsets = np.zeros((2, X.shape[1]))
        with np.errstate(over="ignore", invalid="ignore"):
            if centre:
                shift = np.where(_sums(X, _by_entry(X, shares)) > 0.5, shares @ X, 0.0)
                X = shifted(X, shift)
                self.offsets = shares @ X
            self.norms = _deviations(X, shares, self.offsets) * total**0.5  # before any `scale`
        if not np.isfinite(self.norms).all():
            raise NonFiniteError("The rows overflow float64; rescale the columns or the weights.")
        self.shape, self.means, self.roots = X.shape, shift + self.offsets, np.sqrt(weights)
        values = X.data * _by_entry(X, self.roots)
        self.entries = csr_array((values, X.indices.copy(), X.indptr.copy()), X.shape)

    def scale(self, factors: Array) -> None:
        """Multiply each column by its factor, in all later products."""
        self.entries.data *= factors[self.entries.indices]
        self.offsets = self.offsets * factors

    def to_scores(self, directions: Array) -> Array:
        """The matrix times a vector, or times each row of `directions`."""
        centring = np.multiply.outer(directions @ self.offsets, self.roots)
        return (self.entries @ directions.T).T - centring

    def to_columns(self, vectors: Array) -> Array:
        """Its transpose times a vector, or times each row of `vectors`."""
        centring = np.multiply.outer(vectors @ self.roots, self.offsets)
        return (self.entries.T @ vectors.T).T - centring


def shifted(X: csr_array, shift: Array) -> csr_array:
    """Sparse rows less `shift`, which fills only the columns where it is not zero."""
    if not shift.any():
        return X
    remedy = "Columns that are more than half full, by weight, are stored whole. Use fewer of them."
    require_memory((X.shape[0], int(np.count_nonzero(shift))), remedy, copies=6)
    return X - csr_array(np.ones((X.shape[0], 1))) @ csr_array(shift[None])


def _deviations(X: csr_array, shares: Array, means: Array) -> Array:
    """Each column's weighted root mean square about `means`, at any magnitude."""
    peaks = np.zeros(X.shape[1])
    np.maximum.at(peaks, X.indices, np.abs(X.data))
    units, own = nonzero(peaks), _by_entry(X, shares)
    stored = _sums(X, own * ((X.data - means[X.indices]) / units[X.indices]) ** 2)
    zeros = np.maximum(1 - _sums(X, own), 0) * (means / units) ** 2
    return units * np.sqrt(stored + zeros)


def _by_entry(X: csr_array, by_row: Array) -> Array:
    return np.repeat(by_row, np.diff(X.indptr))


def _sums(X: csr_array, by_entry: Array) -> Array:
    return np.bincount(X.indices, by_entry, minlength=X.shape[1])
