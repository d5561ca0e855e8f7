"""Bell and McCaffrey's bias-reduced cluster covariance, in Pustejovsky and Tipton's general form.

The regressors F are in coordinates where F'WF = I. Cluster g adds the score T_g'e_g, with
T_g = A_g W_g F_g and an adjustment A_g that makes the sandwich unbiased under the working model.
A_g differs from the identity only within a few directions, so a cluster is first rotated into
those.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from ..._runtime import Array, column_norms, nonzero, norm, record, require_memory, row_blocks
from ...linalg._internal import EffectsBasis, is_nested, semidefinite_root
from ._meat import Meat, require_clusters, sum_by

_EXACT = 1e-12  # a residual variance below this is that of a direction fitted exactly
#: The same with absorbed effects, whose basis comes from normal equations and has fewer digits.
_EXACT_ABSORBED = 1e-9
_LARGEST_FORMED = 100  # rows in a cluster for which a decomposition beats Lanczos's method
_MOST_LANCZOS_STEPS = 1500
_LARGEST_DENSE = 2000  # rows in a cluster whose covariance has to be decomposed
_LARGEST_QUARTIC = 2**24  # coefficients
#: A quartic cancels fourth powers of the adjusted regressors, so it needs them to be moderate.
_LARGEST_ADJUSTED = 100.0


@record("cluster_freedom")
@dataclass(frozen=True)
class ClusterFreedom:
    """Matches the CR2 covariance of some contrasts to a Wishart matrix, under the working model.

    For contrasts s and t, the adjusted scores of clusters i and j have the covariance
    `P[s, t, i, j] = (i == j) t_si't_ti + h_si' diag(signs) h_tj`, where t_si is cluster i's part of
    `adjusted @ s` and h_si is its product with that part of `hat`.
    """

    parameters: Array  # from coordinates
    adjusted: Array
    hat: Array
    signs: Array
    codes: Array  # each row's cluster, in rising order
    #: More columns of `hat`, for the levels of an absorbed factor: the three arrays of a CSR
    #: matrix, and the signs.
    sparse_hat: tuple[Array, ...] = ()

    def of_rows(self, weights: Array) -> Array:
        """Satterthwaite's."""
        distinct, places = np.unique(weights, axis=0, return_inverse=True)
        p, m = self.adjusted.shape[1], self.hat.shape[1]
        pays = len(distinct) > max(p**2 / 4, p) and (m * p) ** 2 <= _LARGEST_QUARTIC
        if pays and not self.sparse_hat and np.abs(self.adjusted).max() < _LARGEST_ADJUSTED:
            found = self._df_by_quartic(distinct)
        else:
            found = np.array([self._wishart_df(row[None]) for row in distinct])
        return np.fmax(found, 1.0)[places.ravel()]

    def of_test(self, weights: Array) -> tuple[float, float]:
        """Hotelling's T^2 with the matched degrees of freedom (HTZ); NaN if none are left."""
        if len(weights) == 1:
            return 1.0, float(self.of_rows(weights)[0])
        wishart = self._wishart_df(weights)
        df = wishart - len(weights) + 1
        return (df / wishart, df) if df > 0 else (np.nan, np.nan)

    def _df_by_quartic(self, weights: Array) -> Array:
        """`_wishart_df` of each row alone, (sum_i P_ii)^2 / sum_ij P_ij^2, at a cost for each that
        does not grow with the data.
        """
        mean, quartic = self._moments()
        contrasts, df = weights @ self.parameters, np.empty(len(weights))
        contrasts /= nonzero(column_norms(contrasts.T))[:, None]
        first, second = np.triu_indices(contrasts.shape[1])
        for at in row_blocks(len(df), len(mean), at_least=256):
            products = contrasts[at, first] * contrasts[at, second]
            expected, squares = products @ mean, np.einsum("ij,ij->i", products @ quartic, products)
            df[at] = np.where(expected > _EXACT, expected**2 / nonzero(squares), np.nan)
        return df

    def _moments(self) -> tuple[Array, Array]:
        """sum_i P_ii as a linear form, and sum_ij P_ij^2 as a quadratic form, in the products
        s_k s_l, k <= l, of a contrast's coordinates.
        """
        p, m, count = self.adjusted.shape[1], self.hat.shape[1], self.codes[-1] + 1
        first, second = np.triu_indices(p)

        def folded(forms: Array) -> Array:
            both = forms[..., first, second] + forms[..., second, first]
            return (both / (1 + (first == second))).reshape(-1, len(first))

        mean, quartic = np.zeros(len(first)), np.zeros((len(first),) * 2)
        across = np.zeros((m * p, m * p))
        for clusters in row_blocks(count, m * p * np.bincount(self.codes).max(), at_least=32):
            rows = slice(*np.searchsorted(self.codes, [clusters.start, clusters.stop]))
            codes, t = self.codes[rows] - clusters.start, self.adjusted[rows]
            h = np.stack([sum_by(codes, self.hat[rows] * column[:, None]) for column in t.T], -1)
            from_hat = folded(_transposed(h) * self.signs @ h)
            own = from_hat + folded(np.stack([sum_by(codes, t * t[:, [k]]) for k in range(p)], -1))
            mean += own.sum(axis=0)
            quartic += own.T @ own - from_hat.T @ from_hat
            flat = h.reshape(len(h), -1)
            across += flat.T @ flat
        pairs = folded(across.reshape(m, p, m, p).swapaxes(1, 2))
        return mean, quartic + pairs.T * np.outer(self.signs, self.signs).ravel() @ pairs

    def _wishart_df(self, weights: Array) -> float:
        """q (q + 1) / sum (P_stij P_tsij + P_ssij P_ttij), once sum_i P_ii is the identity."""
        q = len(weights)
        t = self.adjusted @ np.linalg.qr((weights @ self.parameters).T)[0]
        hats, signs = self._hats()
        starts = np.append(0, np.cumsum(np.bincount(self.codes)))

        def hat_sums(column: Array) -> list[Any]:
            by_cluster = sparse.csr_array((column, np.arange(len(column)), starts))
            return [by_cluster @ hat for hat in hats]

        def diagonal(first: list[Any], second: list[Any]) -> Array:
            return np.sum([(a * b) @ sign for a, b, sign in zip(first, second, signs)], axis=0)

        h = [hat_sums(column) for column in t.T]
        mean = t.T @ t
        for s, u in combinations_with_replacement(range(t.shape[1]), 2):
            mean[u, s] += diagonal(h[s], h[u]).sum()
        values, vectors = np.linalg.eigh(mean, UPLO="L")
        if len(values) < q or not values[0] > _EXACT:
            return np.nan
        t = t @ (vectors / np.sqrt(values))
        h, total = [hat_sums(column) for column in t.T], 0.0
        own_trace, hat_trace = np.zeros((2, len(starts) - 1))
        for s, u in combinations_with_replacement(range(q), 2):
            pairs = _sum_over_pairs(h[s], h[u], signs)
            # The terms with i == j also hold t't.
            from_hat = diagonal(h[s], h[u])
            own = from_hat + np.bincount(self.codes, t[:, s] * t[:, u])
            total += (1 if s == u else 2) * (pairs + (own**2 - from_hat**2).sum())
            if s == u:
                own_trace += own
                hat_trace += from_hat
        total += (own_trace**2 - hat_trace**2).sum()
        return float(q * (q + 1) / total)

    def _hats(self) -> tuple[list[Any], list[Array]]:
        """The dense columns and any sparse ones, and the signs of either."""
        if not self.sparse_hat:
            return [self.hat], [self.signs]
        *arrays, signs = self.sparse_hat
        levels = sparse.csr_array(tuple(arrays), shape=(len(self.codes), len(signs)))
        return [self.hat, levels], [self.signs, signs]


def _sum_over_pairs(first: list[Any], second: list[Any], signs: list[Array]) -> float:
    """sum_ij (K_stij K_tsij + K_ssij K_ttij), for K_st = h_s diag(signs) h_t'.

    The `first` h_s and the `second` h_t are lists of their dense and any sparse columns.
    """

    def by_columns(a: int, b: int) -> float:
        cross = first[a].T @ second[b]
        mirror = cross.T if a == b else second[a].T @ first[b]
        return signs[a] @ ((cross * (cross + mirror)) @ signs[b])

    if len(signs) == 1:
        return by_columns(0, 0)
    total, s, t = by_columns(0, 0) + by_columns(0, 1) + by_columns(1, 0), first[1], second[1]
    # Pairs of levels that share a cluster, or pairs of clusters that share a level: the fewer.
    if norm(np.diff(s.indptr).astype(float)) <= norm(np.bincount(s.indices).astype(float)):
        return total + by_columns(1, 1)
    cross = (s * signs[1]) @ t.T
    return total + (cross * cross.T + ((s * signs[1]) @ s.T) * ((t * signs[1]) @ t.T)).sum()


def weighted_cr2(
    frame: Array, residuals: Array, weights: Array | None, codes: Array, parameters: Array
) -> Meat:
    """For least squares. As in clubSandwich, the working model has equal variances.

    A_g is the inverse root of I + U_g C U_g', for U = [F, WF] and C = [[F'W^2 F, -I], [-I, 0]];
    without weights, for U = F and C = -I.
    """
    p = frame.shape[1]
    require_clusters(codes.max() + 1, "CR2")
    hat, signs, weighted = frame, -np.ones(p), frame
    if weights is not None:
        weighted = frame * weights[:, None]
        # With Z = F F'W^2 F / 2 - WF, U C U' is F Z' + Z F'.
        hat = _as_squares(frame, frame @ (weighted.T @ weighted) / 2 - weighted, weights.mean())
        signs = np.repeat([1.0, -1.0], p)
    parts = []
    for rows in _equal_clusters(codes, len(signs) + p + residuals.shape[1]):
        basis, own = np.linalg.qr(hat[rows])
        root = _inverse_root(np.eye(own.shape[1]) + (own * signs) @ _transposed(own), _EXACT)
        into = _transposed(basis)
        parts.append((root @ (into @ weighted[rows]), own, into @ residuals[rows]))
    return _assembled(parts, signs, parameters)


def absorbed_cr2(
    frame: Array,
    residuals: Array,
    weights: Array | None,
    codes: Array,
    parameters: Array,
    basis: EffectsBasis,
    levels: Sequence[Array],
    frequency: bool,
) -> Meat:
    """`weighted_cr2` of the fit with dummies, for rows with these `levels` of the absorbed factors.

    With `frequency`, a row of weight w stands for w equal rows.
    """
    p, sizes = frame.shape[1], np.bincount(codes)
    require_clusters(len(sizes), "CR2")
    if not p:
        return Meat(np.zeros((0, 0)), (len(sizes),))
    height = np.minimum(sizes, p).sum() + sizes.max()
    require_memory((height, p + basis.width), "Use cov_type='cluster'.", copies=6)
    hat = _AbsorbedHat(frame, weights, basis, levels, frequency)
    residuals = residuals * hat.roots
    weighted = frame * (hat.roots if hat.weights is None else hat.weights)
    # Without weights, T_g is orthogonal to the dummies of the levels that lie within g.
    keeps_levels = hat.weights is not None or not is_nested(hat.largest, codes)
    parts, by_level = [], []
    for rows in _equal_clusters(codes, len(hat.signs) + _LARGEST_FORMED):
        dense, cells = hat.dense(rows), hat.cells(rows)
        covariance = partial(_times_covariance, dense, hat.signs, *cells)
        # Only the span of T_g is kept, so that the effects' columns take few rows.
        span, adjusted = np.linalg.qr(_times_inverse_root(covariance, weighted[rows]))
        into = _transposed(span)
        parts.append((adjusted, into @ dense, into @ residuals[rows]))
        if keeps_levels:
            by_level.append(hat.of_levels(rows, into))
    if not keeps_levels:
        return _assembled(parts, hat.signs, parameters)
    stacked = sparse.vstack(by_level, format="csr")
    signs = np.tile(hat.level_signs, len(basis.weights))
    more = stacked.data, stacked.indices, stacked.indptr, signs
    return _assembled(parts, hat.signs, parameters, more)


class _AbsorbedHat:
    """The U and the signs of `weighted_cr2`, for a few clusters at a time.

    The regressors and the smaller factors give dense columns. The largest factor gives one column
    for each level, or two with weights, and a row has entries only in those of its own level.
    """

    def __init__(
        self,
        frame: Array,
        weights: Array | None,
        basis: EffectsBasis,
        levels: Sequence[Array],
        frequency: bool,
    ) -> None:
        self.frame, self.basis, self.levels = frame, basis, levels
        self.largest, width = levels[basis.largest], frame.shape[1] + basis.width
        self.roots, self.weights = np.ones((len(frame), 1)), None
        if weights is not None and frequency:  # one row times sqrt(w) replaces w equal rows
            self.roots = np.sqrt(weights)[:, None]
        totals = basis.weights[self.largest, None]
        self.level_entries, self.level_signs = self.roots / np.sqrt(totals), -np.ones(1)
        if weights is not None and not frequency:
            self.weights, self.mean_weight = weights[:, None], weights.mean()
            shares = self.weights / totals
            means = np.bincount(self.largest, weights * shares[:, 0])[self.largest, None]
            own = self.level_entries
            self.level_entries = _as_squares(
                own, own * (means / 2 - self.weights), self.mean_weight
            )
            self.level_signs = np.array([1.0, -1.0])
            # The parts of F'W^2 F: of the dense columns, and between those and the levels'.
            self.gram, self.means = np.zeros((width, width)), np.zeros((len(basis.weights), width))
            for at in row_blocks(len(frame), width):
                weighted = self._regressors(at) * self.weights[at]
                present, local = np.unique(self.largest[at], return_inverse=True)
                self.gram += weighted.T @ weighted
                self.means[present] += sum_by(local, weighted * shares[at])
        self.signs = np.repeat(self.level_signs, width)

    def _regressors(self, rows: Array | slice) -> Array:
        effects = self.basis.dense_rows([own[rows] for own in self.levels])
        return np.concatenate([self.frame[rows], effects], axis=-1) * self.roots[rows]

    def dense(self, rows: Array) -> Array:
        """The dense columns of a stack of clusters."""
        own = self._regressors(rows)
        if self.weights is None:
            return own
        other = own @ self.gram / 2 + self.means[self.largest[rows]] - own * self.weights[rows]
        return _as_squares(own, other, self.mean_weight)

    def cells(self, rows: Array) -> tuple[sparse.csr_array, Array]:
        """The levels' columns, a set for each cluster, and their signs."""
        keys = np.arange(len(rows))[:, None] * len(self.basis.weights) + self.largest[rows]
        present, cells = np.unique(keys.ravel(), return_inverse=True)
        return self._columns(rows, cells, len(present)), np.tile(self.level_signs, len(present))

    def of_levels(self, rows: Array, into: Array) -> sparse.csr_array:
        """Each cluster's matrix in the stack `into` times its rows of the levels' columns."""
        at = np.arange(len(rows) + 1)
        blocks = sparse.bsr_array((into, at[:-1], at)).tocsr()
        return blocks @ self._columns(rows, self.largest[rows.ravel()], len(self.basis.weights))

    def _columns(self, rows: Array, codes: Array, count: int) -> sparse.csr_array:
        width, entries = len(self.level_signs), self.level_entries[rows].ravel()
        columns = (codes.astype(np.intp)[:, None] * width + np.arange(width)).ravel()
        starts = np.arange(0, len(entries) + 1, width)
        return sparse.csr_array((entries, columns, starts), shape=(rows.size, count * width))


def _times_covariance(
    dense: Array, signs: Array, cells: sparse.csr_array, cell_signs: Array, stack: Array
) -> Array:
    """The covariance of each cluster's residuals, times its matrix in the `stack`."""
    by_cell = cell_signs[:, None] * (cells.T @ stack.reshape(-1, stack.shape[-1]))
    by_column = signs[:, None] * (_transposed(dense) @ stack)
    return stack + dense @ by_column + (cells @ by_cell).reshape(stack.shape)


def _times_inverse_root(times: Callable[[Array], Array], stack: Array) -> Array:
    """A^(-1/2) times a stack of matrices, for a stack of semi-definite A that `times` applies.

    A large A is seen only in each column's Krylov space, by Lanczos's method. The steps grow
    with the spread of its eigenvalues, which is wide if the weights within a level are unequal.
    """
    count, n, p = stack.shape
    if n <= _LARGEST_FORMED:
        return _inverse_root(times(np.tile(np.eye(n), (count, 1, 1))), _EXACT_ABSORBED) @ stack
    lengths = np.linalg.norm(_transposed(stack), axis=-1, keepdims=True)
    vector = _transposed(stack) / nonzero(lengths)
    krylov, reduced, done = np.zeros((count, p, 0, n)), np.zeros((count, p, 0, 0)), 0
    previous = np.zeros(vector.shape)
    while done < _MOST_LANCZOS_STEPS:
        more = max(6, done // 2)
        require_memory((count * p * (done + more), n), "Use cov_type='cluster'.")
        krylov = np.pad(krylov, [(0, 0), (0, 0), (0, more), (0, 0)])
        reduced = np.pad(reduced, [(0, 0), (0, 0), (0, more), (0, more)])
        for step in range(done, done + more):
            krylov[:, :, step], known = vector, krylov[:, :, : step + 1]
            vector = _transposed(times(_transposed(vector)))
            for _ in range(2):  # once does not keep the vectors orthogonal
                along = vector[:, :, None] @ _transposed(known)
                vector = vector - (along @ known)[:, :, 0]
                reduced[:, :, step, : step + 1] += along[:, :, 0]
            size = np.linalg.norm(vector, axis=-1, keepdims=True)
            vector *= (size > _EXACT) / nonzero(size)
        done += more
        result = (_inverse_root(reduced, _EXACT_ABSORBED)[:, :, :1] @ krylov)[:, :, 0]
        change = np.linalg.norm(result - previous, axis=-1)
        if (change <= 1e-7 * np.maximum(np.linalg.norm(result, axis=-1), 1)).all():
            return _transposed(result * lengths)
        previous = result
    raise ValueError(
        f"The adjustment of cov_type='CR2' did not converge for a cluster of {n} rows, in which "
        "the absorbed effects fit many directions almost exactly, as they do a row that "
        "outweighs the rest of its level. Use cov_type='cluster'."
    )


def generalized_cr2(
    frame: Array,
    residuals: Array,
    codes: Array,
    whiten: Callable[[Array], Array],
    spanning: Callable[[Array], Array] | None,
    parameters: Array,
) -> Meat:
    """For whitened rows, with the fitted covariance V as the working model.

    In the axes of V_g, with its eigenvalues K, T_g = K (K (I - F_g F_g') K)^(-1/2) F_g. If V_g is
    the identity but for a few directions, `spanning(rows)` gives columns that span those and the
    cluster's regressors, and V_g is only examined there.
    """
    require_clusters(codes.max() + 1, "CR2")
    sizes = np.bincount(codes)
    if not frame.shape[1]:
        return Meat(np.zeros((0, 0)), (len(sizes),))
    if spanning is None and sizes.max() > _LARGEST_DENSE:
        raise ValueError(
            f"With weights or this structure, cov_type='CR2' decomposes each group's covariance, "
            f"and a group has {sizes.max()} rows, more than {_LARGEST_DENSE}. Use 'cluster'."
        )
    batches = list(_equal_clusters(codes, min(sizes.max(), 256) + frame.shape[1]))
    bases = [
        np.eye(rows.shape[1]) if spanning is None else np.linalg.qr(spanning(rows))[0]
        for rows in batches
    ]
    shape = len(frame), max(basis.shape[-1] for basis in bases)
    require_memory(shape, "Use cov_type='cluster'.", copies=4)
    probes = np.zeros(shape)
    for rows, basis in zip(batches, bases):
        probes[rows, : basis.shape[-1]] = basis
    probes, parts = whiten(probes), []
    for rows, basis in zip(batches, bases):
        axes, precisions, _ = np.linalg.svd(probes[rows, : basis.shape[-1]], full_matrices=False)
        own, variances = _transposed(axes) @ frame[rows], precisions[:, :, None] ** -2
        values, vectors = np.linalg.eigh(np.eye(own.shape[1]) - own @ _transposed(own))
        kept = values > _EXACT
        root = variances * vectors * np.sqrt(np.where(kept, values, 0.0))[:, None]
        left, spread, _ = np.linalg.svd(root)
        scales = np.divide(1, spread, out=np.zeros(spread.shape), where=kept[:, ::-1])
        adjusted = variances * ((left * scales[:, None]) @ (_transposed(left) @ own))
        parts.append((adjusted, own, _transposed(axes) @ residuals[rows]))
    return _assembled(parts, -np.ones(frame.shape[1]), parameters)


def _equal_clusters(codes: Array, width: int) -> Iterator[Array]:
    """Batches of clusters of one size, as matrices of row positions."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        firsts = starts[sizes == size]
        for at in row_blocks(len(firsts), int(size * width), at_least=1):
            yield order[firsts[at, None] + np.arange(size)]


def _as_squares(first: Array, second: Array, ratio: float) -> Array:
    """[P, Q] with PP' - QQ' = FZ' + ZF', for a `second` Z about `ratio` times the `first` F."""
    first, second = first * np.sqrt(ratio), second / np.sqrt(ratio)
    return np.concatenate([first + second, first - second], axis=-1) / np.sqrt(2)


def _inverse_root(stack: Array, cutoff: float) -> Array:
    """Of symmetric matrices, from their lower triangles. Eigenvalues below `cutoff` are zero."""
    values, vectors = np.linalg.eigh(stack)
    scales = np.where(values > cutoff, np.maximum(values, cutoff) ** -0.5, 0.0)
    return (vectors * scales[..., None, :]) @ _transposed(vectors)


def _assembled(
    parts: list[tuple[Array, Array, Array]],
    signs: Array,
    parameters: Array,
    sparse_hat: tuple[Array, ...] = (),
) -> Meat:
    """From stacks of the clusters' T, U and residuals."""
    scores = np.vstack([(_transposed(e) @ t).reshape(len(t), -1) for t, _, e in parts])
    heights = np.concatenate([np.full(len(t), t.shape[1]) for t, _, _ in parts])
    adjusted, hat = (np.vstack([np.concatenate(part[k]) for part in parts]) for k in (0, 1))
    codes = np.repeat(np.arange(len(heights)), heights)
    freedom = ClusterFreedom(parameters, adjusted, hat, signs, codes, sparse_hat)
    return Meat(semidefinite_root(scores.T @ scores), (len(heights),), freedom=freedom)


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)
