"""A spatial fit with range and nugget, inference included, in Cholesky factors of its size."""

import time

import numpy as np
import pandas as pd
from scipy.linalg import cholesky

import skls
from skls.covariance import Spatial

from .measure import best_seconds, extra_megabytes, rounded


def one_group(n, kind):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 4)), columns=["east", "north", "a", "b"])
    place = ["east", "north"]
    matrix = Spatial(place, kind, range=0.15, nugget=0.2).matrix(data[place])
    data["y"] = data["a"] + cholesky(matrix, lower=True) @ rng.normal(size=n)
    (factor,) = best_seconds([lambda: cholesky(matrix.T, check_finite=False)], budget=3)
    model = skls.GLSRegressor(formula="y ~ a + b", correlation=Spatial(place, kind, nugget=None))
    start = time.perf_counter()
    _, megabytes = extra_megabytes(lambda: model.fit(data).summary())
    seconds = time.perf_counter() - start
    return [f"{n:,}", kind, rounded(seconds), rounded(seconds / factor, 2), f"{megabytes:.0f}"]


def run():
    cases = [(500, "exponential"), (5000, "exponential"), (5000, "matern32"), (5000, "spherical")]
    rows = [one_group(n, kind) for n, kind in cases]
    columns = ["rows", "kind", "seconds", "Cholesky factors", "MB"]
    yield "spatial, one group", pd.DataFrame(rows, columns=columns)
