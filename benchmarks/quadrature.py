"""How far the variational fit with a scale for each row lies from the exact maximum."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from skls import LaplaceMixedModel

DRAWS, GROUPS = 12, 30
GRID = np.linspace(-6, 6, 241)  # of the standardised random intercept


def sample(rng, rows, share):
    """Both deviations are one, and a `share` of the rows is off by 15."""
    g = np.repeat(np.arange(GROUPS), rows)
    x, gross = rng.standard_normal(len(g)), rng.random(len(g)) < share
    errors = rng.standard_normal(len(g)) + 15 * rng.choice([-1, 1], len(g)) * gross
    return pd.DataFrame({"x": x, "g": g, "y": x + rng.standard_normal(GROUPS)[g] + errors})


def loglik(data, intercept, slope, sd, scale, inverse_df=None):
    errors = (data.y - intercept - slope * data.x).to_numpy()[:, None] - sd * GRID
    if inverse_df is None:
        rows = stats.laplace.logpdf(errors, scale=scale / 2**0.5)
    else:
        rows = stats.t.logpdf(errors, 1 / inverse_df, scale=scale)
    groups = rows.reshape(GROUPS, -1, len(GRID)).sum(axis=1) + stats.norm.logpdf(GRID)
    return special.logsumexp(groups, axis=1, b=GRID[1] - GRID[0]).sum()


def distances(data, family):
    model = LaplaceMixedModel(formula="y ~ x + (1 | g)", family=family, tails="rows").fit(data)
    ours = [model.intercept_, model.coef_[0], model.effects_cov_[0, 0] ** 0.5, model.sigma2_**0.5]
    bounds = [(None, None), (None, None), (0.01, None), (0.1, None)]
    if family == "t":
        ours, bounds = [*ours, 1 / model.df_], [*bounds, (1e-6, 1)]
    exact = optimize.minimize(lambda values: -loglik(data, *values), ours, bounds=bounds).x
    errors = model.summary().table.std_error
    return {
        "Coefficients, in standard errors": (np.abs(ours - exact)[:2] / errors).max(),
        "Ratio of the effects' SD": ours[2] / exact[2],
        "Ratio of the errors' scale": ours[3] / exact[3],
        "Gap of the bound, per group": (loglik(data, *ours) - model.loglik_) / GROUPS,
    }


def run(draws=DRAWS):
    table = []
    for family, rows, share in product(["t", "laplace"], [2, 4, 10], [0, 0.05]):
        samples = (sample(np.random.default_rng(seed), rows, share) for seed in range(draws))
        medians = pd.DataFrame([distances(data, family) for data in samples]).median().round(2)
        table.append({"Family": family, "Rows": rows, "Gross": share, **medians})
    yield "a scale for each row against the exact maximum, medians", pd.DataFrame(table)
