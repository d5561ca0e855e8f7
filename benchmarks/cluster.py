"""Fit 16 GB of generated rows, and a tenth of that, on two workers of 1 GB each."""

import time

import dask.array as da
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import skls

from .measure import peak_megabytes, reset_peak

COEF = np.linspace(-1, 1, 20)
CHUNK_ROWS = 250_000


def rows(n_rows):
    rng = da.random.default_rng(0)
    X = rng.standard_normal((n_rows, len(COEF)), chunks=(CHUNK_ROWS, -1))
    return X, X @ COEF + rng.standard_normal(n_rows, chunks=CHUNK_ROWS)


def timed(client, action):
    client.run(reset_peak), reset_peak()
    start = time.perf_counter()
    result = action()
    return result, time.perf_counter() - start, max(client.run(peak_megabytes).values())


def run():
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "dashboard_address": None}
    found = []
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        skls.WeightedLSRegressor().fit(*rows(8 * CHUNK_ROWS))  # the workers load their kernels
        for n_rows in (10_000_000, 100_000_000):
            X, y = rows(n_rows)
            _, floor, _ = timed(client, y.sum().compute)
            model, seconds, worker = timed(
                client, lambda X=X, y=y: skls.WeightedLSRegressor().fit(X, y)
            )
            if np.abs(model.coef_ - COEF).max() > 5 / n_rows**0.5:
                raise SystemExit(f"The fit of {n_rows} rows misses the true coefficients.")
            found.append(
                {
                    "rows": f"{n_rows:,}",
                    "fit, s": f"{seconds:.1f}",
                    "generating alone, s": f"{floor:.1f}",
                    "largest worker, MB": f"{worker:.0f}",
                    "client, MB": f"{peak_megabytes():.0f}",
                }
            )
    yield "WeightedLSRegressor on 20 columns, two workers of 1 GB", pd.DataFrame(found)
