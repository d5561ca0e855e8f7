"""The table and the plot of the manual's speed page, in about four minutes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from . import races
from .measure import rounded
from .speed import compare

PICTURE = Path(__file__).parents[1] / "docs/pictures/speed.png"
COLUMNS = ["Case", "Fit", "Time", "Peer", "Speed-up", "Memory, MB", "The peer's"]
SMALL_CALLS = 10  # timed together, since a single one meets cold caches
FIRST_FIT = """
import numpy as np
from {module} import {estimator}
rng = np.random.default_rng(0)
{estimator}().fit(rng.normal(size=({rows}, 5)), rng.normal(size={rows}))
"""


class Case(NamedTuple):
    label: str
    race: Callable
    shape: tuple
    ours: str
    peer: str | None


CASES = {
    "Large": [
        Case("weighted, 1,000,000 x 50", races.weighted, (10**6, 50), "auto", "scikit-learn"),
        Case("dense covariance, 4,000 rows", races.dense, (4000, 20), "auto", "statsmodels"),
        Case("AR1, 1,000,000 rows", races.series, (10**6, 10), "AR1", "statsmodels"),
        Case("20 equations, 20,000 rows", races.system, (20_000, 20, 10), "auto", "linearmodels"),
        Case("mixed, 20,000 groups", races.panel, (20_000, 5), "normal", "mixedlm-rs"),
        Case("PLS, 20,000 x 500", races.calibration, (20_000, 500, 5), "NIPALS", "ikpls"),
    ],
    "Small": [
        Case("weighted, 200 x 5", races.weighted, (200, 5), "auto", "scikit-learn"),
        Case("dense covariance, 200 rows", races.dense, (200, 5), "auto", "statsmodels"),
        Case("AR1, 200 rows", races.series, (200, 5), "AR1", "statsmodels"),
        Case("mixed, 50 groups", races.panel, (50, 5), "normal", "mixedlm-rs"),
        Case("PLS, 60 x 400", races.calibration, (60, 400, 1), "SIMPLS", "ikpls"),
        Case("PLS leave-one-out, 215 x 100", races.leave_one_out, (215, 100), "PLSCV", "ikpls"),
        Case("predict a row, 100,000 groups", races.one_row, (100_000,), "mixed", "scikit-learn"),
    ],
    "Several factors": [
        Case(
            "crossed, 3,000 by 1,100 levels", races.crossed, (73_000, 3000, 1100), "skls", "mixedlm"
        ),
        Case("nested, 10,000 classes", races.nested, (200_000, 10_000), "skls", "mixedlm"),
    ],
    "Scale": [
        Case("weighted, 10,000,000 x 50", races.weighted, (10**7, 50), "auto", None),
    ],
}


def duration(seconds):
    return f"{rounded(1000 * seconds, 2)} ms" if seconds < 1 else f"{rounded(seconds, 2)} s"


def repeated(fit, calls):
    return lambda: [fit() for _ in range(calls)][-1]


def measure(section, case):
    """One row of the table. Small fits get no memory: theirs is below what the peak resolves."""
    race = case.race(*case.shape, frame=False) or case.race(*case.shape, frame=True)
    small = section == "Small"
    calls = SMALL_CALLS if small else 1
    race = race._replace(
        ours={case.ours: repeated(race.ours[case.ours], calls)},
        peers={case.peer: repeated(race.peers[case.peer], calls)} if case.peer else {},
        floor=lambda: None,
    )
    milliseconds, megabytes = compare(race, budget=1.5 if small else 4)
    ours = milliseconds[case.ours]
    ratio = f"{rounded(milliseconds[case.peer] / ours, 2)}x" if case.peer else ""
    memory = [
        f"{megabytes[name]:,.0f}" if name and not small else "" for name in (case.ours, case.peer)
    ]
    return [section, case.label, duration(ours / calls / 1000), case.peer or "", ratio, *memory]


def first_fit_seconds(module, estimator, rows, cache):
    """From starting Python to the end of a fit."""
    code = FIRST_FIT.format(module=module, estimator=estimator, rows=rows)
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        check=True,
    )
    return time.perf_counter() - start


def start_up():
    ours, theirs = ("skls", "WeightedLSRegressor"), ("sklearn.linear_model", "LinearRegression")
    with tempfile.TemporaryDirectory() as cache:
        compiling = first_fit_seconds(*ours, 100_000, cache)  # a small fit needs no kernel
        turns = [[first_fit_seconds(*fit, 200, cache) for fit in (ours, theirs)] for _ in range(3)]
    cached, peer = np.min(turns, axis=0)
    ratio = f"{rounded(peer / cached, 2)}x"
    return [
        ["Start-up", "import and a small fit", duration(cached), "scikit-learn", ratio, "", ""],
        ["Start-up", "the first large fit, which compiles", duration(compiling), "", "", "", ""],
    ]


def draw(table):
    """A bar from 1 for each row that has a speed-up."""
    raced = table[table["Speed-up"] != ""]
    ratios = raced["Speed-up"].str.removesuffix("x").astype(float)
    figure = Figure(figsize=(9, 1 + 0.27 * len(raced)), layout="constrained")
    ax = figure.subplots()
    colours = [f"C{code}" for code in pd.factorize(raced["Case"])[0]]
    bars = ax.barh(raced["Fit"] + " / " + raced["Peer"], ratios - 1, left=1, color=colours)
    ax.bar_label(bars, raced["Speed-up"], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(ratios.min() / 3, ratios.max() * 3), xlabel="Speed-up")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    swatches = dict(zip(raced["Case"], bars))
    ax.legend(swatches.values(), swatches, loc="lower right", frameon=False)
    figure.savefig(PICTURE, dpi=80, metadata={"Software": None})


def run():
    rows = [measure(section, case) for section, cases in CASES.items() for case in cases]
    table = pd.DataFrame(rows + start_up(), columns=COLUMNS)
    draw(table)
    yield f"headline, drawn in {PICTURE}", table
