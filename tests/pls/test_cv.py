import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    LeaveOneOut,
    ShuffleSplit,
    TimeSeriesSplit,
    cross_val_score,
)

from skls import NIPALSPLS, PLSCV, SIMPLSPLS
from skls.datasets import load_tecator
from skls.pls._validation import _choose

from .textbook import spectra

pytestmark = pytest.mark.filterwarnings("ignore:The cross-validated error still falls")


def assert_matches_refits(X, Y, w, cv, algorithm, groups=None):
    model = PLSCV(8, algorithm=algorithm, cv=cv).fit(X, Y, w, groups)
    PLS = {"nipals": NIPALSPLS, "simpls": SIMPLSPLS}[algorithm]
    for errors, (train, test) in zip(model.mse_path_.T, cv.split(X, Y, groups), strict=True):
        stages = PLS(8).fit(X[train], Y[train], w[train]).staged_predict(X[test])
        want = [mean_squared_error(Y[test], stage, sample_weight=w[test]) for stage in stages]
        assert_allclose(errors, want, rtol=1e-7)
    assert_allclose(model.predict(X), PLS(model.n_components_).fit(X, Y, w).predict(X), atol=1e-7)


@pytest.mark.parametrize("algorithm", ["nipals", "simpls"])
@pytest.mark.parametrize("shape", [(45, 12), (45, 100)])
@pytest.mark.parametrize(
    "cv", [GroupKFold(3), LeaveOneOut(), ShuffleSplit(3, random_state=0), TimeSeriesSplit(3)]
)
def test_any_splitter_equals_refitting(algorithm, shape, cv):
    groups = np.arange(45) % 7 if isinstance(cv, GroupKFold) else None
    assert_matches_refits(*spectra(*shape), cv, algorithm, groups)


@pytest.mark.parametrize("options", [{}, {"decay": 0.2, "floor": 1e-9}])
def test_large_folds_use_cross_products_only_where_accurate(options):
    assert_matches_refits(*spectra(2500, 70, **options), KFold(5), "simpls")


def test_one_standard_error_rule():
    X, Y, _ = spectra(80, 30, floor=0.3)
    best, sparing = (PLSCV(rule=rule).fit(X, Y[:, 0]) for rule in ("min", "one-se"))
    mean, row = best.mse_path_.mean(axis=1), best.mse_path_[best.n_components_ - 1]
    within = np.flatnonzero(mean <= row.mean() + row.std(ddof=1) / np.sqrt(5))
    assert sparing.n_components_ == within[0] + 1 < best.n_components_


def test_more_components_than_a_fold_has_rows():
    X, Y, _ = spectra(9, 30)
    path = PLSCV(20, cv=3).fit(X, Y).mse_path_
    assert_allclose(path[5:], np.tile(path[4], (15, 1)))


@pytest.mark.filterwarnings("ignore:No number of components")  # predicts the far fold
def test_a_far_test_fold_costs_the_training_rows_no_digits():
    X, Y, w = spectra(2500, 70)
    X[:500, 3] += 1e7
    assert_matches_refits(X, Y, w, KFold(5), "nipals")


def test_the_standard_error_of_the_rule_divides_by_one_less_than_the_folds():
    # The best count has a mean of 2, and a standard error of 1.
    squares = np.array([[3.1, 3.1], [2.9, 2.9], [1.0, 3.0]])
    assert _choose(np.sqrt(squares)[:, :, None], "one-se") == 2


@pytest.mark.parametrize("rule", ["min", "one-se"])
def test_an_error_that_still_falls_is_told(rule):
    X, Y = load_tecator(return_X_y=True)
    with pytest.warns(UserWarning, match="still falls at max_components=3"):
        PLSCV(3, rule=rule).fit(X, Y["fat"])
    few = X.iloc[:, [0, 40, 99]].to_numpy()
    for spent in (few, np.hstack([few, few])):  # no fourth component exists
        with warnings.catch_warnings(action="error"):
            assert PLSCV(3).fit(spent, Y["fat"]).n_components_ == 3


def test_groups_are_requested_just_for_a_splitter_that_takes_them():
    X, Y, _ = spectra(60, 8)
    groups, outer = np.arange(60) % 9, GroupKFold(3)
    for inner in (None, KFold(3), GroupKFold(3)):
        with config_context(enable_metadata_routing=True):
            found = cross_val_score(PLSCV(cv=inner), X, Y, cv=outer, params={"groups": groups})
        for score, (train, test) in zip(found, outer.split(X, Y, groups)):
            own = groups[train] if isinstance(inner, GroupKFold) else None
            model = PLSCV(cv=inner).fit(X[train], Y[train], groups=own)
            assert_allclose(score, model.score(X[test], Y[test]))
