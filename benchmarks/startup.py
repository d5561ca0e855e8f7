"""What a new process, such as a joblib worker, pays for its first small fit."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd

from .measure import rounded

PROGRAM = """
import time
start = time.process_time()
import numpy as np
{imports}
rng = np.random.default_rng(0)
X, Y, groups = rng.normal(size=(200, 5)), rng.normal(size=(200, 2)), np.arange(200) // 10
y = Y[:, 0] + rng.normal(size=20)[groups]
{fit}
print(time.process_time() - start)
"""
PEER = "from sklearn.linear_model import LinearRegression", "LinearRegression().fit(X, y)"
FITS = {
    "weighted": "skls.WeightedLSRegressor().fit(X, y)",
    "dense GLS": "skls.GLSRegressor().fit(X, y, sigma=np.eye(200) + 0.5)",
    "AR1": "skls.GLSRegressor(correlation=skls.covariance.AR1()).fit(X, y)",
    "SUR": "skls.SURRegressor([[0, 1], [2, 3]]).fit(X, Y)",
    "mixed": "skls.LaplaceMixedModel(group_column=5, family='normal').fit(np.c_[X, groups], y)",
    "PLS": "skls.SIMPLSPLS(2).fit(X, y)",
}


def seconds(imports, fit):
    """Of CPU. BLAS gets one thread, as in a worker, so that no idle one is counted."""
    command = [sys.executable, "-c", PROGRAM.format(imports=imports, fit=fit)]
    return float(subprocess.check_output(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}))


def run(rounds=5):
    """The best of several rounds, the first of which fills the caches."""
    programs = [PEER, *(("import skls", fit) for fit in FITS.values())]
    best = np.min([[seconds(*program) for program in programs] for _ in range(rounds)], axis=0)
    table = {
        "Fit": ["LinearRegression", *FITS],
        "Seconds": map(rounded, best),
        "Beyond scikit-learn": [f"{extra:.2f}" for extra in best - best[0]],
    }
    yield "Import and first fit of 200 rows in a new process", pd.DataFrame(table)
