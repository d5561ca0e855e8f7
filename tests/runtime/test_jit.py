import json
import re
import sys
from importlib import import_module
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import skls

compiling = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")

COUNTER = """
from skls._runtime import kernel

@kernel()
def count(out, fail):
    out[0] += 1
    if fail:
        raise OSError("from the loop")
"""

# Prints results that between them need every kernel, and the kernels that ran as Python.
FITS = """
import json, sys
import numpy as np
import skls
from scipy import sparse
from skls.covariance import ARMA, ExpVariance

import skls.wls, skls.gls, skls.sur, skls.mixed, skls.pls

for name, module in list(sys.modules.items()):  # or small data would need few kernels
    if name.startswith("skls.") and hasattr(module, "SMALL"):
        module.SMALL = 0
ran = set()
sys.setprofile(lambda frame, event, _: event == "call" and ran.add(frame.f_code.co_name))
rng = np.random.default_rng(0)
X, y, groups = rng.normal(size=(36, 3)), rng.normal(size=36), np.arange(36) // 6
y += rng.normal(size=6)[groups] * 3
sigma, grouped = 0.5 ** abs(np.subtract.outer(range(36), range(36))), np.c_[X, groups]
powers = np.arange(21)[:, None] ** [1, 2, 3, 4, 5]
crossed = np.c_[grouped, np.arange(36) % 4]
many = np.c_[rng.normal(size=(400, 3)), rng.integers([80, 70], size=(400, 2))]
z, shares = rng.normal(size=400), [0.6, 0.05, 0.05, 0.05, 0.05]
rare = sparse.csr_array(many * (rng.random((400, 5)) < shares))
fits = [
    skls.WeightedLSRegressor().fit(powers, 1 + powers.sum(axis=1)),
    skls.WeightedLSRegressor(solver="gentleman").fit(np.float32(X), y),
    skls.WeightedLSRegressor(solver="gram-schmidt").fit(np.asfortranarray(X), y),
    skls.GLSRegressor(solver="paige").fit(X, y, sigma=sigma),
    skls.LaplaceMixedModel(group_column=3, family="normal").fit(grouped, y),
    skls.LaplaceMixedModel(group_column=3, family="laplace-effects").fit(grouped, y),
    skls.SIMPLSPLS().fit(X.T, y[:3]),
    skls.GLSRegressor(correlation=ARMA(0, 1), variance=ExpVariance(0)).fit(X, X[::-1, 1]),
    skls.WeightedLSRegressor(solver="cholesky").fit(rare, z),
    skls.WeightedLSRegressor(absorb=[3, 4], cov_type="cluster", cluster_column=3).fit(many, z),
    skls.LinearMixedModel(group_column=[3, 4]).fit(crossed, y),
]
fits[-1].predict_interval(crossed)
sys.setprofile(None)
results = {"coefs": [fit.coef_.tolist() for fit in fits], "ran": sorted(ran)}
print(json.dumps(results))
"""


@pytest.fixture
def load_counter(tmp_path, monkeypatch):
    """Imports a small kernel afresh, as a new process would, with its cache in `tmp_path`."""
    (tmp_path / "counter.py").write_text(COUNTER)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)

    def load():
        sys.modules.pop("counter", None)
        return import_module("counter").count

    yield load
    sys.modules.pop("counter", None)


@compiling
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", ["empty", "garbage", "a folder"])
def test_a_damaged_cache_runs_the_loop_once(load_counter, tmp_path, suffix, damage):
    out = np.zeros(1)
    load_counter()(out, False)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    if damage == "a folder":  # which can be neither read nor replaced
        path.unlink()
        path.mkdir()
    else:
        path.write_bytes(b"" if damage == "empty" else b"garbage")
    for calls in (2, 3):
        load_counter()(out, False)
        assert out[0] == calls
    assert path.is_dir() or path.stat().st_size > 100


@compiling
def test_an_error_of_the_loop_is_not_retried(load_counter):
    out = np.zeros(1)
    with pytest.raises(OSError, match="from the loop"):
        load_counter()(out, True)
    assert out[0] == 1


def test_kernels_give_the_same_results_as_plain_python_and_numpy(tmp_path, monkeypatch, run_script):
    script = tmp_path / "fits.py"
    script.write_text(FITS)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    interpreted = json.loads(run_script(script))
    script.write_text(FITS.replace("sys.setprofile(", "str("))
    monkeypatch.delenv("NUMBA_DISABLE_JIT")
    compiled = json.loads(run_script(script))
    script.write_text(script.read_text().replace("module.SMALL = 0", "pass"))
    by_numpy = json.loads(run_script(script))
    for results in (interpreted, by_numpy):
        for found, expected in zip(results["coefs"], compiled["coefs"], strict=True):
            assert_allclose(found, expected, rtol=1e-6)
    assert interpreted["coefs"][0] == [1.0] * 5
    sources = "".join(path.read_text("utf-8") for path in Path(skls.__file__).parent.rglob("*.py"))
    kernels = set(re.findall(r"^@kernel\(.*\)\ndef (\w+)", sources, re.MULTILINE))
    assert kernels - set(interpreted["ran"]) == set()
