"""How much do the robust families gain when some children or measurements are outliers?

The design is that of section 5.2 of Gökalp Yavuz's thesis on Laplace mixed models: 27 groups at
four ages, with a share of the random effects and of the errors drawn with a larger deviation.
Usage: python contamination_study.py [replicates]
"""

import sys
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skls import LaplaceMixedModel

REPLICATES = int(sys.argv[1]) if len(sys.argv) > 1 else 500
FAMILIES = ["normal", "laplace", "laplace-effects", "t"]
SHARES, INFLATION = [0.0, 0.05, 0.1], 2.0
TRUTH, EFFECTS_SD = np.array([17.0, 0.8]), np.array([2.0, 0.15])
X = pd.DataFrame({"age": np.tile([8.0, 10, 12, 14], 27), "child": np.repeat(np.arange(27), 4)})


def contaminated(rng, share, shape):
    """One row per child. A contaminated child's whole row is inflated."""
    return rng.standard_normal(shape) * np.where(rng.random((shape[0], 1)) < share, INFLATION, 1)


def replicate(effects_share, errors_share, seed):
    rng = np.random.default_rng(seed)
    lines = (TRUTH + contaminated(rng, effects_share, (27, 2)) * EFFECTS_SD)[X["child"]]
    y = lines[:, 0] + lines[:, 1] * X["age"] + contaminated(rng, errors_share, (27, 4)).ravel()
    tables = {}
    for family in FAMILIES:
        model = LaplaceMixedModel(group_column="child", random_slopes=["age"], family=family)
        table = model.fit(X, y).summary().table
        covered = (table["ci_low"] <= TRUTH) & (table["ci_high"] >= TRUTH)
        tables[family] = pd.DataFrame({"mse": (table["estimate"] - TRUTH) ** 2, "covered": covered})
    return pd.concat(tables, names=["family", "term"])


cases = list(product(SHARES, SHARES, range(REPLICATES)))
runs = Parallel(n_jobs=-1 if REPLICATES > 10 else 1)(delayed(replicate)(*case) for case in cases)
results = pd.concat(runs, keys=cases, names=["effects", "errors", "seed"])
means = results.groupby(["term", "effects", "errors", "family"]).mean().unstack("family")
efficiency, coverage = means["mse"].rdiv(means["mse", "normal"], axis=0), means["covered"]
print(f"{REPLICATES} replicates for each share of contaminated effects and errors\n")
print("Efficiency: the normal fit's mean squared error over the family's")
print(efficiency[FAMILIES[1:]].round(3), end="\n\n")
print("Coverage of 95% intervals", coverage[FAMILIES].round(3), sep="\n")
