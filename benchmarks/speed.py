"""Time and memory at a small size, the usual one, and ten times the usual one."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd

from . import instruments, races
from .measure import best_seconds, extra_megabytes, rounded

SUITES = {
    "wls": (races.weighted, "rows, columns", [(200, 5), (10**6, 50), (10**7, 50)]),
    "sparse": (races.one_hot, "rows, levels of the largest factor", [(500_000, 1000)]),
    "sparse-ridge": (races.one_hot_ridge, "rows, levels of the largest factor", [(500_000, 1000)]),
    "formula": (races.plain_formula, "rows, columns", [(200, 5), (10**6, 10), (10**6, 50)]),
    "factor": (races.factor_formula, "rows, levels", [(200, 5), (10**6, 50)]),
    "absorbed": (races.absorbed, "rows, factors", [(10**6, 1), (10**6, 2), (10**6, 3)]),
    "absorbed-local": (races.badly_mixed, "rows, factors", [(10**6, 3), (10**7, 3)]),
    "gls": (races.dense, "rows, columns", [(200, 5), (4000, 20), (12_650, 20)]),
    "ar1": (races.series, "rows, columns", [(200, 5), (10**6, 10), (10**7, 10)]),
    "arma": (races.arma, "rows, columns", [(200, 5), (20_000, 5), (10**6, 5)]),
    "trial": (races.trial, "subjects, visits", [(200, 10), (2000, 10), (20_000, 10)]),
    "strata": (races.strata, "rows, strata", [(10_000, 200), (100_000, 200)]),
    "sur": (
        races.system,
        "rows, equations, regressors each",
        [(250, 10, 14), (20_000, 20, 10), (200_000, 20, 10)],
    ),
    "iv": (instruments.race, "rows, exogenous columns", [(200, 5), (10**6, 10)]),
    "iv-clustered": (
        partial(instruments.race, clustered=True),
        "rows, exogenous columns",
        [(10**6, 10)],
    ),
    "3sls": (races.simultaneous, "rows, equations, exogenous regressors each", [(20_000, 20, 3)]),
    "sur-missing": (races.gaps, "rows, equations, regressors each", [(500, 50, 3), (500, 50, 10)]),
    "mixed": (races.panel, "groups, columns", [(50, 5), (20_000, 5), (200_000, 5)]),
    "crossed": (races.crossed, "rows, levels, levels", [(73_000, 3000, 1100)]),
    "crossed-slopes": (races.crossed_slopes, "rows, levels, levels", [(2400, 60, 40)]),
    "nested": (races.nested, "rows, classes", [(200_000, 10_000)]),
    "one-row": (races.one_row, "groups", [(100_000,)]),
    "pls-small": (
        races.calibration,
        "rows, columns, targets",
        [(215, 100, 1), (60, 400, 1), (2000, 200, 1)],
    ),
    "pls-loo": (races.leave_one_out, "rows, columns", [(215, 100), (60, 400), (2000, 200)]),
    "pls-tall": (
        races.calibration,
        "rows, columns, targets",
        [(200, 50, 1), (20_000, 500, 5), (200_000, 500, 5)],
    ),
    "pls-wide": (
        races.calibration,
        "rows, columns, targets",
        [(60, 400, 1), (300, 10_000, 1), (300, 100_000, 1)],
    ),
    "plscv": (
        races.validation,
        "rows, columns, targets",
        [(200, 50, 1), (20_000, 500, 5), (200_000, 500, 5)],
    ),
}


def compare(race, budget=10.0):
    """Milliseconds and extra megabytes of each fit, once the fits are seen to agree."""
    fits, answers, megabytes = race.ours | race.peers, {}, {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="statsmodels")
        for fit in race.ours.values():
            fit()  # loads the kernels
        for name, fit in fits.items():
            answers[name], megabytes[name] = extra_megabytes(fit)
        (first, expected), *others = [(k, np.ravel(v)) for k, v in answers.items() if v is not None]
        for name, answer in others:
            gap = np.abs(answer - expected).max() / np.abs(expected).max()
            if not gap <= race.tolerance:
                raise SystemExit(f"{name} differs from {first} by {gap:.1e}.")
        seconds = best_seconds([*fits.values(), race.floor], budget)
    return dict(zip([*fits, "floor"], 1000 * seconds)), megabytes


def run(suite):
    make, dimensions, shapes = SUITES[suite]
    columns, yardstick = {}, None
    for shape, frame in itertools.product(shapes, [False, True]):
        race = make(*shape, frame)
        if race is None:  # it has no form for arrays
            continue
        (times, megabytes), yardstick = compare(race), next(iter(race.peers), yardstick)
        cells = {name: rounded(time) for name, time in times.items()}
        for name in race.ours if race.peers else ():
            cells[name] += f", **{rounded(times[yardstick] / times[name], 2)}x**"
        cells |= {name: f"{cells[name]} ({mb:.0f} MB)" for name, mb in megabytes.items() if mb > 5}
        columns[" x ".join(f"{n:,}" for n in shape) + ", frame" * frame] = cells
        del race  # before the next data are made
    table = pd.DataFrame.from_dict(columns, orient="index").fillna("")
    yield f"{suite}, against {yardstick}", table.reset_index(names=dimensions)


def run_grid():
    """The sizes at which Bekki's thesis times its two algorithms."""
    solvers, rows = ["auto", "cholesky", "qr", "gqr"], []
    for n_equations, k, n in itertools.product([3, 5, 10], [3, 9, 15], [30, 100, 250]):
        times, _ = compare(races.system(n, n_equations, k, False, solvers))
        rows.append({"equations": n_equations, "regressors": k, **times})
    spans = pd.DataFrame(rows).drop(columns="floor").groupby(["equations", "regressors"])
    table = spans.agg(lambda times: " / ".join(rounded(time, 2) for time in times))
    yield "sur at 30 / 100 / 250 rows", table.reset_index()
