"""The published algorithms, step by step on the full data, in extended precision."""

import numpy as np


def standardized(X, Y, w, scale):
    blocks, w = [], np.asarray(w, dtype=np.longdouble)
    for block, scaled in [(X, scale is not False), (Y, scale is True)]:
        block = np.asarray(block, dtype=np.longdouble)
        centred = block - w @ block / w.sum()
        sd = np.sqrt(w @ centred**2 / (w.sum() - 1)) if scaled else np.ones(block.shape[1])
        blocks += [centred / sd * np.sqrt(w)[:, None], sd]
    return blocks


def dominant(S):
    v = np.ones(S.shape[1], dtype=S.dtype)
    gram = S.T @ S
    for _ in range(3000):
        v = gram @ v
        v /= np.sqrt(v @ v)
    return S @ v / np.sqrt(v @ gram @ v)


def nipals(X, Y, count):
    """Coefficients of standardised data, with explicit deflation of X and Y."""
    coef, deflation = 0, []
    for _ in range(count):
        w = dominant(X.T @ Y)
        t = X @ w
        p, q = X.T @ t / (t @ t), Y.T @ t / (t @ t)
        X, Y = X - np.outer(t, p), Y - np.outer(t, q)
        r = w - sum(earlier * (loading @ w) for earlier, loading in deflation)
        deflation.append((r, p))
        coef = coef + np.outer(r, q)
    return coef


def simpls(X, Y, count):
    """Coefficients of standardised data, with deflation of the cross-product."""
    S, V, coef = X.T @ Y, np.zeros((X.shape[1], 0)), 0
    for _ in range(count):
        r = dominant(S)
        t = X @ r
        v = X.T @ t
        for _ in range(2):
            v = v - V @ (V.T @ v)
        V = np.column_stack([V, v / np.sqrt(v @ v)])
        for _ in range(2):
            S = S - V @ (V.T @ S)
        coef = coef + np.outer(r, Y.T @ t / (t @ t))
    return coef


def spectra(n, p, n_targets=3, decay=0.8, floor=0.05, seed=0):
    rng = np.random.default_rng(seed)
    T = rng.standard_normal((n, 12))
    X = T * decay ** np.arange(12) @ rng.standard_normal((12, p))
    X += floor * rng.standard_normal((n, p))
    Y = T @ rng.standard_normal((12, n_targets)) + 0.1 * rng.standard_normal((n, n_targets))
    return X, Y, rng.uniform(0.5, 2, n)
