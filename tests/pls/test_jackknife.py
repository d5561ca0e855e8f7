import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import model_selection as ms

from skls import PLSCV, SIMPLSPLS
from skls.pls import _validation

from ..stored.models import DATA, HERE
from .textbook import spectra

pytestmark = pytest.mark.filterwarnings("ignore:The cross-validated error still falls")

# R's pls on the first 118 rows: plsr(cbind(y, z) ~ a + b + c + v, 2, validation = "CV",
# jackknife = TRUE), in consecutive segments of 30, 30, 29 and 29 rows; jack.test and RMSEP.
R = {
    "simpls": (
        [[0.28722406384, 0.22193989657, 0.46881148929, 0.095780488909],
         [0.10411055253, 0.026347170288, 0.29653553405, 0.14000469089]],
        [0.055945683068, 0.0019355498789, 0.64444098328, 0.41691820111],
        [[2.3738759973, 2.3452761049], [2.4203783116, 2.1492719165]],
    ),
    "nipals": (
        [[0.2870530718, 0.22194482838, 0.46954207996, 0.095902041762],
         [0.10410920467, 0.025038520875, 0.3005163337, 0.14057302322]],
        [0.055839673869, 0.00193579354, 0.64532189329, 0.41683118862],
        [[2.3738759973, 2.3452761049], [2.4205749325, 2.1500452582]],
    ),
}  # fmt: skip


@pytest.mark.parametrize("algorithm", R)
def test_two_targets_agree_with_r(algorithm):
    X, Y = DATA[list("abcv")][:118], DATA[["y", "z"]][:118]
    model = PLSCV(2, algorithm=algorithm, cv=4, scale=False).fit(X, Y)
    table, (errors, p_values, rmsecv) = model.summary().table, R[algorithm]
    assert_allclose(table.std_error.drop("(intercept)", level="term"), np.ravel(errors))
    assert_allclose(table.p_value["y"][1:], p_values)
    assert_allclose(model.rmsecv_[1:], rmsecv)
    assert "RMSECV" in str(model.summary())


@pytest.mark.parametrize("shape", [(42, 8), (42, 60)])
@pytest.mark.parametrize("kept", [0, 2**25])
@pytest.mark.parametrize(
    ("cv", "df"), [(ms.KFold(4), 3), (ms.RepeatedKFold(n_splits=3, n_repeats=2, random_state=0), 2)]
)
def test_weighted_folds_equal_refits(shape, kept, cv, df, monkeypatch):
    monkeypatch.setattr(_validation, "_MOST_KEPT", kept)
    X, Y, w = spectra(*shape)
    w[5] = 0
    model, parameters, squares, total = PLSCV(5, cv=cv).fit(X, Y, w), [], 0, 0
    for train, test in cv.split(X):
        fit = SIMPLSPLS(model.n_components_).fit(X[train], Y[train], w[train])
        parameters.append(np.column_stack([fit.intercept_, fit.coef_]).ravel())
        stages = [np.average(Y[train], 0, w[train]), fit.predict(X[test])]
        squares += np.array([w[test] @ (Y[test] - stage) ** 2 for stage in stages])
        total += w[test].sum()
    assert_allclose(model.summary().table.std_error, np.sqrt(df * np.var(parameters, axis=0)))
    assert (model.summary().df == df).all()
    assert_allclose(model.rmsecv_[[0, model.n_components_]], np.sqrt(squares / total))


@pytest.mark.parametrize(
    "cv",
    [
        ms.ShuffleSplit(4, random_state=0),
        ms.TimeSeriesSplit(3),
        ms.PredefinedSplit(np.arange(60) % 4 - 1),
    ],
)
def test_the_jackknife_refuses_what_is_no_partition(cv):
    model = PLSCV(5, cv=cv).fit(*spectra(60, 8)[:2])
    with pytest.raises(ValueError, match="cv that tests every row equally often"):
        model.summary()


def test_very_unequal_folds_get_a_note():
    model = PLSCV(5, cv=ms.PredefinedSplit([0] * 30 + [1] * 10 + [2] * 20))
    assert "3.0 times" in model.fit(*spectra(60, 8)[:2]).summary().notes[-1]


def test_noise_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="better than the mean"):
        model = PLSCV(5, cv=10).fit(rng.normal(size=(40, 60)), rng.normal(size=40))
    assert model.rmsecv_.argmin() == 0


def test_a_released_pickle_says_that_it_has_no_folds():
    model = pickle.loads((HERE / "format-1/plscv.pickle").read_bytes())
    assert not hasattr(model, "rmsecv_")
    with pytest.raises(ValueError, match="Refit"):
        model.summary()


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize(
    "cv",
    [
        4,
        ms.KFold(3, shuffle=True, random_state=0),
        ms.GroupKFold(3),
        ms.PredefinedSplit(np.arange(103) % 4 - 1),
    ],
)
def test_dask_input_gives_the_same_folds(cv, as_frame):
    X, Y, w = spectra(103, 9)
    X, w[7] = X + 1e4, 0
    arguments = [X, Y, w] + ([np.arange(103) % 7] if isinstance(cv, ms.GroupKFold) else [])
    if as_frame:
        frames = [pd.DataFrame(a) if a.ndim == 2 else pd.Series(a) for a in arguments]
        spread = [dd.from_pandas(frame, npartitions=3) for frame in frames]
    else:
        spread = [da.from_array(a, chunks=25) for a in arguments]
    want, found = PLSCV(6, cv=cv).fit(*arguments), PLSCV(6, cv=cv).fit(*spread)
    for name in ("mse_path_", "rmsecv_", "coef_"):
        assert_allclose(getattr(found, name), getattr(want, name), rtol=1e-7)
    if not isinstance(cv, ms.PredefinedSplit):
        assert_allclose(found.summary().table.std_error, want.summary().table.std_error, rtol=1e-7)


@pytest.mark.parametrize("cv", [ms.ShuffleSplit(5, random_state=0), ms.TimeSeriesSplit(3)])
def test_dask_input_refuses_folds_that_do_not_merge(cv):
    X, Y, _ = spectra(40, 5)
    with pytest.raises(ValueError, match="cv cannot be used with Dask"):
        PLSCV(cv=cv).fit(da.from_array(X, 15), Y)
