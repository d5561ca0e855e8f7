"""Mixed models with several factors on millions of rows, one run each."""

import time

import numpy as np
import pandas as pd

import skls

from .measure import extra_megabytes, rounded

INTERCEPTS = "y ~ x + (1 | a) + (1 | b)"


def with_effects(a, b, slopes=False):
    """Seeded rows for the levels of two factors."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=len(a))
    y = 1 + x + rng.normal(size=len(a))
    for codes, sd in [(a, 0.4), (b, 0.6)]:
        intercepts, gradients = rng.normal(0, sd, (2, codes.max() + 1))
        y += intercepts[codes] + (gradients[codes] * x if slopes else 0)
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": y})


def nested(n, n_classes):
    classes = np.random.default_rng(0).integers(n_classes, size=n)
    return with_effects(classes, classes // 20)


def crossed(n, n_a, n_b, slopes=False):
    rng = np.random.default_rng(0)
    return with_effects(rng.integers(n_a, size=n), rng.integers(n_b, size=n), slopes)


def _measure(data, model=None):
    model = skls.LinearMixedModel(INTERCEPTS) if model is None else model

    def fit():
        start = time.perf_counter()
        return model.fit(data), time.perf_counter() - start

    (model, seconds), megabytes = extra_megabytes(fit)
    if not model.converged_:
        raise SystemExit("The fit did not converge.")
    return {"seconds": rounded(seconds, 2), "steps": model.n_iter_, "extra MB": round(megabytes)}


def run():
    _measure(crossed(2000, 100, 30))  # loads the kernels
    rows = {
        "200,000 rows in 20,000 classes": _measure(nested(200_000, 20_000)),
        "2,000,000 rows in 200,000 classes": _measure(nested(2_000_000, 200_000)),
        "1,000,000 rows, 50,000 by 3,000 levels": _measure(crossed(10**6, 50_000, 3000)),
    }
    yield "factors-scale", pd.DataFrame.from_dict(rows, orient="index").reset_index(names="design")


def run_rows():
    """A scale for each row beside the normal fit, with a twentieth of the rows gross."""
    _measure(crossed(2000, 100, 30))
    models = {"normal": None} | {
        family: skls.LaplaceMixedModel(formula=INTERCEPTS, family=family, tails="rows")
        for family in ("t", "laplace")
    }
    designs = {
        "200,000 rows in 20,000 classes": nested(200_000, 20_000),
        "70,000 rows, 3,000 by 1,100 levels": crossed(70_000, 3000, 1100),
    }
    rows = []
    for design, data in designs.items():
        data.loc[::20, "y"] += 15
        rows += [{"design": design, "family": n, **_measure(data, m)} for n, m in models.items()]
    yield "rows-scale", pd.DataFrame(rows)
