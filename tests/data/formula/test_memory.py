"""A formula copies no plain column, and never holds a factor's columns for all rows."""

import tracemalloc

import numpy as np
import pandas as pd

from .frames import fit

N_ROWS = 200_000


def peak_bytes(work):
    work()  # loads the kernels
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_plain_columns_are_not_copied():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(N_ROWS, 41))).add_prefix("x")
    for right in [".", " + ".join(f"x{j}" for j in range(40, 0, -1))]:
        assert peak_bytes(lambda right=right: fit(f"x0 ~ {right}", data)) < 8 * N_ROWS * 40 / 4


def test_memory_does_not_grow_with_rows_times_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=N_ROWS), "g": rng.integers(100, size=N_ROWS)})
    model, dense = fit("y ~ factor(g)", data), 8 * N_ROWS * 100
    assert peak_bytes(lambda: model.fit(data)) < dense / 5
    assert peak_bytes(lambda: model.predict(data)) < dense / 5
