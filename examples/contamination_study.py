"""Which family and which tails pay when some children or measurements are outliers?

The design is that of section 5.2 of Gökalp Yavuz's thesis on Laplace mixed models: 27 groups at
four ages. Its outliers are mild, at twice the deviation; the gross ones here are at ten times.
Usage: python contamination_study.py [replicates]
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skls import LaplaceMixedModel

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 500
MODELS = {
    "normal": {"family": "normal", "method": "reml"},
    "t, groups": {"family": "t"},
    "t, rows": {"family": "t", "tails": "rows"},
    "laplace, groups": {"family": "laplace"},
    "laplace, rows": {"family": "laplace", "tails": "rows"},
    "laplace-effects": {"family": "laplace-effects"},
}
# The inflation, and the shares of the children's effects, children's errors and rows that get it.
SETTINGS = {
    "clean": (1, 0, 0, 0),
    "mild groups": (2, 0.1, 0.1, 0),
    "gross effects": (10, 0.1, 0, 0),
    "noisy groups": (10, 0, 0.1, 0),
    "gross rows": (10, 0, 0, 0.05),
    "effects and rows": (10, 0.1, 0, 0.05),
}
TRUTH, EFFECTS_SD = np.array([17.0, 0.8]), np.array([2.0, 0.15])
X = pd.DataFrame({"age": np.tile([8.0, 10, 12, 14], 27), "child": np.repeat(np.arange(27), 4)})


def simulate(rng, inflation, effects_share, groups_share, rows_share):
    def deviations(share, shape):
        return np.where(rng.random(shape) < share, inflation, 1)

    effects = rng.standard_normal((27, 2)) * EFFECTS_SD * deviations(effects_share, (27, 1))
    errors = rng.standard_normal((27, 4)) * deviations(groups_share, (27, 1))
    errors *= deviations(rows_share, (27, 4))
    lines = (TRUTH + effects)[X["child"]]
    return lines[:, 0] + lines[:, 1] * X["age"] + errors.ravel()


def replicate(setting, seed):
    y, tables = simulate(np.random.default_rng(seed), *SETTINGS[setting]), {}
    for name, options in MODELS.items():
        model = LaplaceMixedModel(group_column="child", random_slopes=["age"], **options)
        table = model.fit(X, y).summary().table
        covered = (table["ci_low"] <= TRUTH) & (table["ci_high"] >= TRUTH)
        tables[name] = pd.DataFrame({"mse": (table["estimate"] - TRUTH) ** 2, "covered": covered})
    return pd.concat(tables, names=["model", "term"])


cases = list(product(SETTINGS, range(REPLICATES)))
runs = Parallel(n_jobs=-1 if REPLICATES > 10 else 1)(delayed(replicate)(*case) for case in cases)
results = pd.concat(runs, keys=cases, names=["setting", "seed"])
means = results.groupby(["model", "setting", "term"]).mean()
error = np.sqrt(means["mse"].xs("age", level="term")).unstack()
coverage = means["covered"].groupby(["model", "setting"]).min().unstack()
order = list(MODELS), list(SETTINGS)
print(f"{REPLICATES} replicates of each setting\n")
print("The slope's root mean squared error, over that of the normal fit on clean data")
print((error / error.loc["normal", "clean"]).loc[order].round(2).to_string(), end="\n\n")
print("Coverage of 95% intervals, the lower of the two coefficients'")
print(coverage.loc[order].round(2).to_string())
