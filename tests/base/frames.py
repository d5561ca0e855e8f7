"""A small panel with a text column, and its design matrix built by hand."""

import numpy as np
import pandas as pd

import skls
from skls.covariance import AR1


def panel():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(12), 6)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=72),
            "f": rng.choice(["a", "b", "c"], 72),
            "o": rng.normal(size=72),
            "v": rng.uniform(1, 3, 72),
            "g": [f"g{k:02}" for k in group],
            "t": np.tile(np.arange(6.0), 12),
        },
        index=np.arange(100, 172),
    )
    noise = rng.normal(size=72) + rng.normal(size=12)[group]
    return data.assign(y=2 * data.x + (data.f == "b") + data.o + noise)


def by_hand(data):
    """The columns of ``x + f``."""
    levels = {f"f[T.{level}]": (data.f == level).astype(float) for level in "bc"}
    return data[["x"]].assign(**levels)


def with_gaps(data, *columns):
    """Each of the columns lacks one row of its own."""
    gaps = {
        name: data[name].mask(np.arange(len(data)) == 3 + 7 * k) for k, name in enumerate(columns)
    }
    return data.assign(**gaps)


def model_of(kind, formula="y ~ x + f + offset(o)", **options):
    if kind == "wls":
        return skls.WeightedLSRegressor(formula=formula, **options)
    if kind == "gls":
        return skls.GLSRegressor(formula=formula, **options)
    if kind == "ar1":
        roles = {"group_column": "g", "time_column": "t"}
        return skls.GLSRegressor(formula=formula, correlation=AR1(), **roles, **options)
    mixed = {"linear": skls.LinearMixedModel, "laplace": skls.LaplaceMixedModel}[kind]
    return mixed(formula=f"{formula} + (1 | g)", **options)


KINDS = ["wls", "gls", "ar1", "linear", "laplace"]
