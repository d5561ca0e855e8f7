"""Install skls as users do, and run the tour and a large fit outside the checkout."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Root gives up its right to write to read-only files.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
# The tour's data are too small to need a compiled kernel.
LARGE_FIT = """
import numpy as np, skls
X = np.random.default_rng(0).normal(size=(100_000, 3))
print(skls.WeightedLSRegressor().fit(X, X @ [1, 2, 3]).coef_.round(9))
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def tour(python, folder, home):
    environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
    printed = run(*UNPRIVILEGED, python, "tour.py", cwd=folder, env=environment)
    assert "LaplaceMixedModel: distance" in printed and "Warning" not in printed, printed
    printed = run(*UNPRIVILEGED, python, "-c", LARGE_FIT, cwd=folder, env=environment)
    assert printed.strip() == "[1. 2. 3.]", printed


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    python, home = folder / "venv/bin/python", folder / "home"
    home.mkdir()
    shutil.copy(ROOT / "examples/tour.py", folder)
    run(sys.executable, "-m", "venv", folder / "venv")

    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # the wheel, by way of the sdist
    run(python, "-m", "pip", "install", *folder.glob("*.whl"))
    (package,) = folder.glob("venv/lib/*/site-packages/skls")
    assert (package / "py.typed").exists()
    tour(python, folder, home)
    print("The tour runs from a wheel.")

    shutil.rmtree(package)
    run(python, "-m", "pip", "install", "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
    run("chmod", "-R", "a-w", package.parent)
    tour(python, folder, home)
    assert not list(package.rglob("*.nbi")) and list(home.rglob("*.nbi"))
    print("The tour runs from a git URL, with read-only site-packages.")

    tour(python, folder, home=package)
    assert not list(package.rglob("*.nbi"))
    print("The tour runs with no writable place for compiled kernels.")
