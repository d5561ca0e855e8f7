"""Fit Parquet files on a local Dask cluster, and write predictions, without loading all rows."""

import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import skls


def write_sales(folder, n_files=8, n_rows=50_000, n_shops=300):
    """Simulated sales. Every shop has its own level, and appears in every file."""
    rng = np.random.default_rng(0)
    levels = rng.laplace(size=n_shops)
    for number in range(n_files):
        shop, (price, adverts, noise) = (
            rng.integers(n_shops, size=n_rows),
            rng.normal(size=(3, n_rows)),
        )
        sales = 20 - 3 * price + 0.5 * adverts + levels[shop] + noise
        part = pd.DataFrame({"shop": shop, "price": price, "adverts": adverts, "sales": sales})
        part.to_parquet(folder / f"part-{number}.parquet")


if __name__ == "__main__":  # the workers import this file
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster),
    ):
        write_sales(Path(folder))
        data = dd.read_parquet(folder)
        X, y = data[["price", "adverts", "shop"]], data["sales"]

        pooled = skls.WeightedLSRegressor(cov_type="HC1").fit(X[["price", "adverts"]], y)
        mixed = skls.LaplaceMixedModel(group_column="shop").fit(X, y)
        print(pooled.summary(), mixed.summary(), f"R2: {mixed.score(X, y):.3f}", sep="\n\n")

        parts = mixed.set_output(transform="pandas").transform(X)  # lazy until it is written
        parts.to_parquet(Path(folder) / "predictions")
