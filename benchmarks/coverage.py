"""How often the robust mixed models' 95% intervals hold the truth, which is zero throughout."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from skls import LaplaceMixedModel

DRAWS = 200


def noise(rng, kind, count):
    """Normal, t with 3 degrees of freedom, or normal with a tenth at ten times the deviation."""
    if kind == "t3":
        return rng.standard_t(3, count)
    scales = np.where(rng.random(count) < 0.1, 10, 1) if kind == "gross" else 1
    return scales * rng.standard_normal(count)


def panel(rng, groups, rows, effects="normal", errors="normal"):
    """`x` varies within groups and `arm` between them. `rows` is a number or a range."""
    g = np.repeat(np.arange(groups), rng.choice(np.atleast_1d(rows), groups))
    X = pd.DataFrame({"x": rng.standard_normal(len(g)), "arm": g % 2, "g": g})
    return X, noise(rng, effects, groups)[g] + noise(rng, errors, len(g))


def trial(rng, groups, errors="normal"):
    """Two arms and five visits, a random slope in time, and 15% who drop out after each visit."""
    visits = np.minimum(rng.geometric(0.15, groups), 5)
    g = np.repeat(np.arange(groups), visits)
    time = np.concatenate([np.arange(count) for count in visits])
    lines = rng.standard_normal((2, groups))[:, g]
    X = pd.DataFrame({"time": time, "arm": g % 2, "g": g})
    return X, lines[0] + 0.5 * lines[1] * time + noise(rng, errors, len(g))


def nested(rng, groups, errors="normal"):
    """Three subgroups of three rows in each group."""
    X, y = panel(rng, groups, 9, errors=errors)
    sub = np.arange(len(X)) // 3
    return X.assign(sub=sub), y + rng.standard_normal(3 * groups)[sub]


def ungrouped(rng, rows, errors="normal"):
    X = pd.DataFrame({"x": rng.standard_normal(rows), "arm": np.arange(rows) % 2})
    return X, noise(rng, errors, rows)


PANEL, TRIAL = "x + arm + (1 | g)", "time * arm + (time | g)"
DESIGNS = {
    "5 groups of 8": (PANEL, partial(panel, groups=5, rows=8)),
    "12 groups of 1 to 12, t errors": (
        PANEL,
        partial(panel, groups=12, rows=range(1, 13), errors="t3"),
    ),
    "30 pairs": (PANEL, partial(panel, groups=30, rows=2)),
    "60 groups of 1 to 3": (PANEL, partial(panel, groups=60, rows=range(1, 4))),
    "40 groups of 5, gross groups": (PANEL, partial(panel, groups=40, rows=5, effects="gross")),
    "40 groups of 5, gross rows": (PANEL, partial(panel, groups=40, rows=5, errors="gross")),
    "trial of 16": (TRIAL, partial(trial, groups=16)),
    "trial of 60, t errors": (TRIAL, partial(trial, groups=60, errors="t3")),
    "10 groups with subgroups": (PANEL + " + (1 | g:sub)", partial(nested, groups=10)),
    "30 rows, no groups": ("x + arm", partial(ungrouped, rows=30)),
    "200 rows, no groups, gross rows": ("x + arm", partial(ungrouped, rows=200, errors="gross")),
}


def coverage(model, draw, draws=DRAWS):
    """Of each coefficient."""
    samples = (draw(np.random.default_rng(seed)) for seed in range(draws))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a small sample may not identify every variance
        tables = [model.fit(*sample).summary().table for sample in samples]
    return np.mean([table.p_value > 0.05 for table in tables], axis=0)


def run(draws=DRAWS):
    columns = {
        "Laplace, classical": {"cov_type": "classical"},
        "Laplace": {},
        "t": {"family": "t"},
        "t, rows": {"family": "t", "tails": "rows"},
        "Laplace effects": {"family": "laplace-effects"},
    }
    rows = []
    for design, (formula, draw) in DESIGNS.items():
        rows.append({"Design": design} | dict.fromkeys(columns, ""))
        for name, options in columns.items():
            if name != "Laplace effects" or formula.count("|") == 1:
                shares = coverage(LaplaceMixedModel(formula=formula, **options), draw, draws)
                rows[-1][name] = f"{shares.min():.2f} to {shares.max():.2f}"
    yield "coverage of 95% intervals, over the coefficients", pd.DataFrame(rows)
