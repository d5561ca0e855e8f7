"""An unbalanced trial, the same on every platform. The figures from R are for these rows."""

import numpy as np
import pandas as pd


def trial(n=150):
    rng = np.random.RandomState(4)
    g, h, k = rng.randint(12, size=n), rng.randint(7, size=n), rng.randint(3, size=n)
    a, b = rng.choice(3, n, p=[0.5, 0.3, 0.2]), rng.choice(2, n, p=[0.6, 0.4])
    x, w = rng.uniform(1, 5, n), rng.uniform(0.5, 2, n)
    random = rng.randn(12)[g] + 0.6 * rng.randn(12)[g] * (x - 3) + rng.randn(7)[h]
    y = 0.4 * a + 0.3 * a * b + 0.5 * x + random + rng.randn(12, 3)[g, k] + rng.randn(n) / w**0.5
    labels = {"a": np.array(list("pqr"))[a], "b": np.array(list("uv"))[b]}
    labels["c"] = np.array(list("lmn"))[g % 3]
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": g, "h": h, "k": k, **labels})
