"""Bell and McCaffrey's bias-reduced cluster covariance, in Pustejovsky and Tipton's general form.

The regressors F are in coordinates where F'WF = I. Cluster g adds the score T_g'e_g, with
T_g = A_g W_g F_g and an adjustment A_g that makes the sandwich unbiased under the working model.
A_g differs from the identity only within a few directions, so a cluster is first rotated into
those.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array, column_norms, nonzero, record, require_memory, row_blocks
from ...linalg._internal import semidefinite_root
from ._meat import Meat, require_clusters, sum_by

_EXACT = 1e-12  # a residual variance below this is that of a direction fitted exactly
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

    def of_rows(self, weights: Array) -> Array:
        """Satterthwaite's."""
        distinct, places = np.unique(weights, axis=0, return_inverse=True)
        p, m = self.adjusted.shape[1], self.hat.shape[1]
        pays = len(distinct) > max(p**2 / 4, p) and (m * p) ** 2 <= _LARGEST_QUARTIC
        if pays and np.abs(self.adjusted).max() < _LARGEST_ADJUSTED:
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
        h = np.array([sum_by(self.codes, self.hat * column[:, None]) for column in t.T])
        mean = t.T @ t + np.tensordot(h * self.signs, h, ((1, 2), (1, 2)))
        values, vectors = np.linalg.eigh(mean)
        if len(values) < q or not values[0] > _EXACT:
            return np.nan
        axes = vectors / np.sqrt(values)
        t, h = t @ axes, np.tensordot(axes.T, h, 1)
        signed, total = h * self.signs, 0.0
        own_trace, hat_trace = np.zeros((2, h.shape[1]))
        for s in range(q):
            products = signed[s].T @ h[s:]
            pairs = (products**2 @ self.signs) @ self.signs
            pairs += np.einsum("tab,tba->t", products, products)
            total += 2 * pairs.sum() - pairs[0]
            # The terms with i == j also hold t't.
            from_hat = np.einsum("ga,tga->gt", signed[s], h)
            own = from_hat + sum_by(self.codes, t * t[:, [s]])
            total += (own**2 - from_hat**2).sum()
            own_trace += own[:, s]
            hat_trace += from_hat[:, s]
        total += (own_trace**2 - hat_trace**2).sum()
        return float(q * (q + 1) / total)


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
        weighted, size = frame * weights[:, None], np.sqrt(weights.mean())
        # With Z = F F'W^2 F / 2 - WF, U C U' is F Z' + Z F', a difference of two squares.
        other = (frame @ (weighted.T @ weighted) / 2 - weighted) / size
        hat = np.hstack([frame * size + other, frame * size - other]) / np.sqrt(2)
        signs = np.repeat([1.0, -1.0], p)
    parts = []
    for rows in _equal_clusters(codes, len(signs) + p + residuals.shape[1]):
        basis, own = np.linalg.qr(hat[rows])
        values, vectors = np.linalg.eigh(np.eye(own.shape[1]) + (own * signs) @ _transposed(own))
        scales = np.where(values > _EXACT, np.maximum(values, _EXACT) ** -0.5, 0.0)
        inverse_root = (vectors * scales[:, None]) @ _transposed(vectors)
        into = _transposed(basis)
        parts.append((inverse_root @ (into @ weighted[rows]), own, into @ residuals[rows]))
    return _assembled(parts, signs, parameters)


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


def _assembled(parts: list[tuple[Array, Array, Array]], signs: Array, parameters: Array) -> Meat:
    """From stacks of the clusters' T, U and residuals."""
    scores = np.vstack([(_transposed(e) @ t).reshape(len(t), -1) for t, _, e in parts])
    heights = np.concatenate([np.full(len(t), t.shape[1]) for t, _, _ in parts])
    adjusted, hat = (np.vstack([np.concatenate(part[k]) for part in parts]) for k in (0, 1))
    codes = np.repeat(np.arange(len(heights)), heights)
    freedom = ClusterFreedom(parameters, adjusted, hat, signs, codes)
    return Meat(semidefinite_root(scores.T @ scores), (len(heights),), freedom=freedom)


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)
