"""On data from the model, 95% intervals cover about 95% of the time."""

import numpy as np
import pandas as pd
import pytest

import skls
from skls.covariance import AR1

REPLICATES, GROUPS, SIZE = 400, 200, 4  # cluster-robust intervals need many groups
N = GROUPS * SIZE
G = np.arange(N) // SIZE
LAGS = np.abs(np.subtract.outer(*[np.arange(SIZE)] * 2))


def weighted(rng, X):
    return rng.standard_normal(N) * np.exp(X.a)


def serial(rng, X):
    return rng.multivariate_normal(np.zeros(SIZE), 0.7**LAGS, GROUPS).ravel()


def system(rng, X):
    return rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], N)


def mixture(scale, effects_only=False):
    def errors(rng, X):
        root = np.sqrt(scale(rng))[G]
        effects, noise = rng.standard_normal(GROUPS)[G], rng.standard_normal(N)
        return root * effects + (1 if effects_only else root) * noise

    return errors


def mixed(family, **options):
    return skls.LaplaceMixedModel(group_column="g", family=family, **options)


CASES = {
    "wls": (skls.WeightedLSRegressor(), weighted),
    "wls-robust": (skls.WeightedLSRegressor(cov_type="HC3"), weighted),
    "gls": (skls.GLSRegressor(correlation=AR1(), group_column="g"), serial),
    "sur": (skls.SURRegressor([["a", "b"], ["a", "b", "g"]]), system),
    "normal": (mixed("normal", method="reml"), mixture(lambda rng: np.ones(GROUPS))),
    "laplace": (mixed("laplace"), mixture(lambda rng: rng.gamma(2.5, 0.4, GROUPS))),
    "t": (mixed("t"), mixture(lambda rng: 5 / rng.chisquare(5, GROUPS))),
    "effects": (mixed("laplace-effects"), mixture(lambda rng: rng.gamma(1, 1, GROUPS), True)),
    "cluster": (mixed("laplace", cov_type="cluster"), serial),
}


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case):
    (model, errors), rng = CASES[case], np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.uniform(-1, 1, N), "b": rng.standard_normal(GROUPS)[G], "g": G})
    X = X.drop(columns="g") if case.startswith("wls") else X
    weights = {"sample_weight": np.exp(-2 * X.a)} if case == "wls" else {}
    population = {"population": True} if isinstance(model, skls.LaplaceMixedModel) else {}
    line, terms, rows = (1 + 2 * X.a - X.b).to_numpy(), [], []
    for _ in range(REPLICATES):
        y, new = ((errors(rng, X).T + line).T for _ in range(2))
        table = model.fit(X, y, **weights).summary().table[:3]
        terms.append((table.ci_low < [1, 2, -1]) & (table.ci_high > [1, 2, -1]))
        bounds = model.predict_interval(X, **weights, **population)
        rows.append((bounds[..., 0] < new) & (new < bounds[..., 1]))
    # Three standard errors of a share of 400.
    assert np.mean(terms, axis=0) == pytest.approx(0.95, abs=0.033)
    if getattr(model, "cov_type", "classical") in ("classical", "auto"):
        # In the other cases the errors' model is wrong.
        assert np.mean(rows) == pytest.approx(0.95, abs=0.015)


def test_median_regression_needs_no_laplace_errors():
    model, rng = skls.LaplaceMixedModel(cov_type="cluster"), np.random.default_rng(0)
    samples = rng.standard_normal((REPLICATES, 300, 2))
    tables = [model.fit(data[:, :1], data[:, 1]).summary().table for data in samples]
    covered = np.mean([table.p_value > 0.05 for table in tables], axis=0)
    assert covered == pytest.approx(0.95, abs=0.033)
