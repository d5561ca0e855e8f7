"""The mixed model group by group with dense matrices, and its mixtures by quadrature."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, stats

from ..oracles import params, with_ones


def panel(n_groups=25, sizes=(2, 8), cov=((2, 0.3), (0.3, 0.5)), seed=2):
    """Shuffled rows of unbalanced groups with heavy tails. `b` is constant within a group."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(sizes[0], sizes[1] + 1, n_groups)
    g = np.repeat(np.arange(n_groups), counts)
    t = np.concatenate([np.arange(count) for count in counts]).astype(float)
    X = pd.DataFrame({"t": t, "a": rng.standard_normal(len(g)), "b": rng.random(n_groups)[g]})
    u = rng.multivariate_normal([0, 0], cov, n_groups)[g]
    noise = (u[:, 0] + u[:, 1] * t + rng.standard_normal(len(g))) * rng.gamma(3, 1 / 3, n_groups)[g]
    order = rng.permutation(len(g))
    y = 1 + X.to_numpy() @ [0.5, -1, 2] + noise
    return X.assign(g=g).iloc[order].reset_index(drop=True), y[order]


@dataclass
class Group:
    family: str
    df: float
    A: np.ndarray
    Z: np.ndarray
    D: np.ndarray
    R: np.ndarray
    r: np.ndarray

    def covariance(self, s):
        return (
            s * self.Z @ self.D @ self.Z.T + (1 if self.family == "laplace-effects" else s) * self.R
        )

    def mix(self, function=lambda s: 1.0):
        """The integral of `function` times the joint density of y and the scale s."""

        def given(s):
            V = self.covariance(s)
            exponent = self.r @ np.linalg.solve(V, self.r) + np.linalg.slogdet(2 * np.pi * V)[1]
            return np.exp(-exponent / 2) * function(s)

        if self.family == "normal":
            return given(1.0)
        shape = (len(self.r if self.family == "laplace" else self.D) + 1) / 2
        prior = stats.gamma(shape, scale=1 / shape)
        if self.family == "t":
            prior = stats.invgamma(self.df / 2, scale=self.df / 2)
        s = np.exp(t := np.linspace(-45, 25, 701))
        return integrate.trapezoid([given(x) * w for x, w in zip(s, s * prior.pdf(s))], t, axis=0)

    def effects(self):
        """The conditional mean and standard deviation."""

        def moments(s):
            gain = s * self.D @ self.Z.T @ np.linalg.inv(self.covariance(s))
            mean = gain @ self.r
            return np.array([mean, mean**2 + np.diag(s * self.D - s * gain @ self.Z @ self.D)])

        mean, square = self.mix(moments) / self.mix()
        return mean, np.sqrt(square - mean**2)


def groups_of(model, X, y):
    """The fitted model's groups, in the order of their labels."""
    A, beta = with_ones(X[["t", "a", "b"]]), params(model)[:4]
    Z = X.assign(**{"(intercept)": 1.0})[model.effect_names_].to_numpy()
    for label in model.groups_:
        at = np.flatnonzero(X.g == label)
        R = np.eye(len(at))
        if model.correlation_ is not None:
            R = model.correlation_.matrix(X.t.to_numpy()[at])
        if model.variance_ is not None:
            sd = np.exp(model.variance_.rate * X.a.to_numpy()[at])
            R = R * np.outer(sd, sd)
        r, D = y[at] - A[at] @ beta, model.effects_cov_
        yield Group(model.family, model.df_, A[at], Z[at], D, model.sigma2_ * R, r)


def loglik(model, X, y):
    return sum(np.log(group.mix()) for group in groups_of(model, X, y))
