"""A new process loads only what it uses."""

import pytest

import skls

SMALL_FITS = """
import sys
import numpy as np
import skls

rng = np.random.default_rng(0)
X, Y = rng.normal(size=(200, 4)), rng.normal(size=(200, 2))
skls.WeightedLSRegressor().fit(X, Y).summary()
print(sorted({"skls.plot", "skls.diagnostics", "skls.gls", "skls.mixed"} & set(sys.modules)))
skls.GLSRegressor().fit(X, Y[:, 0], sigma=np.eye(200) + 0.5).summary()
skls.GLSRegressor(correlation=skls.covariance.AR1()).fit(X, Y[:, 0]).summary()
skls.SURRegressor([[0, 1], [2, 3]]).fit(X, Y).summary()
groups = np.arange(200) // 10
mixed = skls.LaplaceMixedModel(group_column=4, family="normal")
mixed.fit(np.c_[X, groups], Y[:, 0] + rng.normal(size=20)[groups]).summary()
print("numba" in sys.modules)
"""


def test_small_fits_load_neither_numba_nor_other_estimators(tmp_path, run_script):
    (tmp_path / "fits.py").write_text(SMALL_FITS)
    assert run_script(tmp_path / "fits.py").split() == ["[]", "False"]


def test_every_public_name_is_listed_and_found():
    assert {*skls.__all__, "covariance", "plot"} <= set(dir(skls))
    assert {getattr(skls, name).__module__ for name in skls.__all__} == {"skls"}
    with pytest.raises(AttributeError, match="no attribute 'Ridge'"):
        _ = skls.Ridge
