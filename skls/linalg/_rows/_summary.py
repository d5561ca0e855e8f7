"""The mergeable summary of rows that every estimator works from."""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime import Array, column_norms, inverse_power_of_two
from .._factor import REMOVAL_NOISE, downdate, merge_triangles, new_reducer, upper_triangle


@dataclass(frozen=True, eq=False)
class RowSummary:
    """The upper triangle R of the weighted, shifted rows `[1 X Y]`, with their counts.

    R'R equals the rows' cross-products, so R can stand in for them in any least-squares problem.
    `summarize_rows` makes one. Summaries never change; `merge` and `remove` return new ones.

    Attributes
    ----------
    triangle : ndarray of shape (at most k, k)
        R, where k counts the columns of X and Y, and the column of ones if there is one.
    shift : ndarray of shape (n_features + n_targets,)
        What was subtracted from each column of X and Y: a value near its mean, or zero without
        an intercept.
    intercept : bool
        Whether the first column is the column of ones.
    n_targets : int
        How many of the last columns are targets.
    n_rows : int
        Rows of positive weight.
    sum_weights, sum_log_weights : float
        Sums over those rows.
    method : str
        The factorization that made the triangle; ``"householder"`` after mixing several.
    peak_norms : ndarray of shape (n_features + n_targets,) or None
        The largest length each column had before a removal. Rounding errors stay at that size.
    cautious : bool
        Whether ``"auto"`` chose the method. Such summaries merge by Householder, because parts
        that were safe for Cholesky can make an ill-conditioned whole.

    Examples
    --------
    >>> from skls.linalg import summarize_rows
    >>> first, second = summarize_rows([[1.0], [2.0]]), summarize_rows([[6.0]])
    >>> first.merge(second).means.round(12)
    array([3.])
    """

    triangle: Array
    shift: Array
    intercept: bool
    n_targets: int
    n_rows: int
    sum_weights: float
    sum_log_weights: float
    method: str
    peak_norms: Array | None = None
    cautious: bool = False

    @property
    def n_features(self) -> int:
        """Number of columns of X."""
        return len(self.shift) - self.n_targets

    @property
    def means(self) -> Array:
        """Weighted means of the columns of X and Y; zeros without an intercept."""
        if not (self.intercept and self.n_rows):
            return self.shift
        return self.shift + self.triangle[0, 1:] / self.triangle[0, 0]

    @property
    def centred(self) -> Array:
        """The triangle of `[X Y]` less `means`."""
        return self.triangle[1:, 1:] if self.intercept else self.triangle

    def merge(self, other: "RowSummary") -> "RowSummary":
        """Summary of the rows of both, by the factorization they share or else by Householder."""
        self._check_matches(other)
        if not (self.n_rows and other.n_rows):
            return self if self.n_rows else other
        share = other.sum_weights / (self.sum_weights + other.sum_weights)
        shift = self.means + share * (other.means - self.means)
        first, second = shifted_triangle(self, shift), shifted_triangle(other, shift)
        method = self.method if self.method == other.method else "householder"
        cautious = self.cautious or other.cautious
        peaks = [s.peak_norms for s in (self, other) if s.peak_norms is not None]
        return replace(
            self._counted_with(other, 1),
            triangle=_stack(first, second, "householder" if cautious else method, self.n_targets),
            cautious=cautious,
            shift=shift,
            method=method,
            peak_norms=np.max(peaks, axis=0) if peaks else None,
        )

    def remove(self, other: "RowSummary") -> "RowSummary":
        """Summary of these rows without those of `other`, which must be among them."""
        self._check_matches(other)
        if not other.n_rows:
            return self
        rest = self._counted_with(other, -1)
        if rest.n_rows < 1 or rest.sum_weights <= 0:
            raise ValueError(
                f"Cannot remove {other.n_rows} rows of weight {other.sum_weights:g} from "
                f"{self.n_rows} rows of weight {self.sum_weights:g}: at least one must remain."
            )
        shift = self.means
        peaks = column_norms(self.centred)
        if self.peak_norms is not None:
            peaks = np.maximum(peaks, self.peak_norms)
        # Norms of the unshifted columns bound the rounding in the data themselves.
        offsets = np.abs(shift) * self.sum_weights**0.5
        pad = [0.0] * self.intercept
        triangle = downdate(
            shifted_triangle(self, shift),
            shifted_triangle(other, shift),
            np.r_[pad, peaks],
            np.r_[pad, offsets],
            rest.n_rows,
        )
        return replace(rest, triangle=triangle, shift=shift, peak_norms=peaks)

    def _counted_with(self, other: "RowSummary", sign: int) -> "RowSummary":
        return replace(
            self,
            n_rows=self.n_rows + sign * other.n_rows,
            sum_weights=self.sum_weights + sign * other.sum_weights,
            sum_log_weights=self.sum_log_weights + sign * other.sum_log_weights,
        )

    def _check_matches(self, other: "RowSummary") -> None:
        ours, theirs = ((s.n_features, s.n_targets, s.intercept) for s in (self, other))
        if ours != theirs:
            raise ValueError(
                f"These rows have (features, targets, intercept) = {theirs}, but the earlier "
                f"ones have {ours}."
            )


def removal_doubt(summary: RowSummary, names: list[str]) -> str:
    """Which column has shrunk so much that earlier rounding dominates it, or an empty string."""
    if summary.peak_norms is None:
        return ""
    shrunk = column_norms(summary.centred) * 1e4 < summary.peak_norms  # squared, eight digits
    if not shrunk.any():
        return ""
    return (
        f"The forgotten rows held nearly all the variation in {names[shrunk.argmax()]!r}, so what "
        "remains of it may be mostly rounding error. Call fit on the remaining rows."
    )


def with_noise(summary: RowSummary, noise: Array) -> RowSummary:
    """For a summary without an intercept: let the rank rule allow for errors of these lengths.

    A regressor that is no longer than that becomes zero, so that not even a penalised fit uses it.
    """
    is_noise = column_norms(summary.triangle) <= noise
    is_noise[summary.n_features :] = False
    triangle = np.where(is_noise, 0.0, summary.triangle)
    return replace(summary, triangle=triangle, peak_norms=noise / REMOVAL_NOISE)


def shifted_triangle(summary: RowSummary, shift: Array | float = 0.0) -> Array:
    """The triangle under another shift, which changes its first row only; by default under none."""
    triangle = np.array(summary.triangle, order="F")
    if summary.intercept and len(triangle):
        triangle[0, 1:] += triangle[0, 0] * (summary.shift - shift)
    return triangle


def select_columns(summary: RowSummary, columns: Array) -> RowSummary:
    """Summary of some columns of X, without targets."""
    kept = np.r_[0, columns + 1] if summary.intercept else columns
    return replace(
        summary,
        triangle=upper_triangle(summary.triangle[:, kept]),
        shift=summary.shift[columns],
        n_targets=0,
        peak_norms=None if summary.peak_norms is None else summary.peak_norms[columns],
    )


def _stack(first: Array, second: Array, method: str, n_targets: int) -> Array:
    if method == "householder":
        return merge_triangles(first, second)
    rows = np.vstack([first, second])
    scale = inverse_power_of_two(column_norms(rows))
    reducer = new_reducer(method, len(rows), rows.shape[1], n_targets)
    reducer.add(np.array(rows * scale, order="C" if reducer.by_row else "F"), np.ones(len(rows)))
    return reducer.triangle() / scale
