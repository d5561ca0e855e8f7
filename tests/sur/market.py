"""A simulated market, in which price and quantity determine each other, and dense 3SLS."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

EQUATIONS = {"demand": "q ~ p + income", "supply": "q ~ p + cost + rain"}
COMMON = ["income", "cost", "rain", "tax"]
DISTINCT = {"demand": ["income", "cost", "rain"], "supply": ["income", "cost", "rain", "tax"]}


def market(n=120):
    rng = np.random.RandomState(0)
    data = pd.DataFrame(rng.normal(3, 1, (n, 5)), columns=[*COMMON, "noise"])
    u, v = rng.normal(size=(2, n))
    demand = 10 + 2 * data.income + data.tax / 5 + u
    supply = 1 - 2 * data.cost + data.rain + (u + v) / 2
    price = (demand - supply) / 2
    return data.assign(
        p=price,
        q=demand - price,
        w=rng.uniform(0.5, 2, n),
        town=np.arange(n) % 15,
        season=pd.Categorical(np.array(list("abc"))[np.arange(n) % 3]),
    )


def with_ones(data, columns):
    return np.column_stack([np.ones(len(data)), data[columns]])


def matrices(data, instruments=COMMON):
    """Each equation's target, regressors and instruments."""
    listed = instruments.values() if isinstance(instruments, dict) else [instruments] * 2
    X = [with_ones(data, ["p", "income"]), with_ones(data, ["p", "cost", "rain"])]
    return [data.q.to_numpy()] * 2, X, [with_ones(data, own) for own in listed]


class Dense(NamedTuple):
    params: np.ndarray
    cov: np.ndarray
    scores: np.ndarray  # of each row
    residuals: np.ndarray


def three_stage(ys, Xs, Zs, weights=None, steps=1, diagonal=False, restriction=None):
    """b = inv(H' W H) H' W y, for the projections H and W = inv(sigma) kron I; with R b = 0."""
    n, size = len(ys[0]), len(ys)
    root = np.ones((n, 1)) if weights is None else np.sqrt(np.asarray(weights))[:, None]
    Xs, Zs = [root * X for X in Xs], [root * Z for Z in Zs]
    y, X = np.concatenate([root[:, 0] * own for own in ys]), block_diag(*Xs)
    H = block_diag(*[Z @ np.linalg.pinv(Z) @ own for own, Z in zip(Xs, Zs)])
    R = np.zeros((0, X.shape[1])) if restriction is None else np.atleast_2d(restriction)
    sigma = np.eye(size)
    for _ in range(steps + 1):
        W = np.kron(np.linalg.inv(sigma), np.eye(n))
        bordered = np.block([[H.T @ W @ H, R.T], [R, np.zeros((len(R), len(R)))]])
        cov = np.linalg.inv(bordered)[: X.shape[1], : X.shape[1]]
        params = cov @ H.T @ W @ y
        residuals = (y - X @ params).reshape(size, n)
        sigma = residuals @ residuals.T / n
        sigma = np.diag(sigma.diagonal()) if diagonal else sigma
    scores = (H * (W @ residuals.ravel())[:, None]).reshape(size, n, -1).sum(axis=0)
    return Dense(params, cov, scores, residuals.T)
