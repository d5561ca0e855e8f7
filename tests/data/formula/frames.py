"""A seeded frame, and the designs that formulas make of it."""

import numpy as np
import pandas as pd

import skls


def sample(n=96):
    rng = np.random.default_rng(0)
    numbers = {"y": rng.normal(size=n), "x": rng.uniform(1, 5, n), "z": rng.normal(size=n)}
    labels = {"a": list("pqr"), "b": list("uv"), "k": [4, 2, 10], "t": [True, False]}
    return pd.DataFrame(numbers | {name: rng.choice(own, n) for name, own in labels.items()})


DATA = sample()


def fit(formula, data=DATA, **options):
    return skls.WeightedLSRegressor(formula=formula, **options).fit(data)


def design(right, data=DATA):
    return fit(f"y ~ {right}", data).design_matrix(data)
