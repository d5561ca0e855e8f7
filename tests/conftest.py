import os
import subprocess
import sys

import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=8)
settings.register_profile("thorough", database=None, deadline=None, max_examples=150)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def run_script(tmp_path):
    """Run a file as a user would, and return what it prints. It must not warn."""

    def run(path, *arguments):
        done = subprocess.run(
            [sys.executable, path, *arguments],
            cwd=tmp_path,
            env=os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"},
            capture_output=True,
            encoding="utf-8",
            timeout=600,
        )
        assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
        return done.stdout

    return run
