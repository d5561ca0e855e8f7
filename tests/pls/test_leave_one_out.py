import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold, LeaveOneOut

from skls import NIPALSPLS, PLSCV, SIMPLSPLS, PLSClassifier
from skls._runtime import _memory
from skls.diagnostics import residuals
from skls.pls import _leave_one_out, _validation

from . import textbook
from .textbook import spectra

pytestmark = pytest.mark.filterwarnings(
    "ignore:The data support only",
    "ignore:No number of comp",
    "ignore:The cross-validated error still falls",
)
ESTIMATORS = {"nipals": NIPALSPLS, "simpls": SIMPLSPLS}
every_shape = pytest.mark.parametrize("shape", [(30, 10), (16, 50)])


@pytest.fixture
def refitted(monkeypatch):
    """The folds that had to be fitted on their own."""
    folds, fit_rows = [], _leave_one_out.SingleRowFolds.fit_rows

    def noting(self, fold, settings):
        folds.append(fold)
        return fit_rows(self, fold, settings)

    monkeypatch.setattr(_leave_one_out.SingleRowFolds, "fit_rows", noting)
    return folds


def assert_equals_refits(X, Y, w, count=6, algorithm="simpls", scale=True, cv=None):
    cv = cv or LeaveOneOut()
    model = PLSCV(count, algorithm=algorithm, cv=cv, scale=scale).fit(X, Y, w)
    errors, parameters = [], []
    for train, test in cv.split(X):
        if w[test].any():
            PLS, data = ESTIMATORS[algorithm], (X[train], Y[train], w[train])
            stages = PLS(count, scale=scale).fit(*data).staged_predict(X[test])
            errors.append([np.mean((stage - Y[test]) ** 2) for stage in stages])
            chosen = PLS(model.n_components_, scale=scale).fit(*data)
            parameters.append(np.column_stack([chosen.intercept_, chosen.coef_]).ravel())
    assert_allclose(model.mse_path_.T, errors, rtol=1e-7)
    want = np.sqrt((len(errors) - 1) * np.var(parameters, axis=0))
    assert_allclose(model.summary().table.std_error, want, rtol=1e-6)


@every_shape
@pytest.mark.parametrize("algorithm", ESTIMATORS)
@pytest.mark.parametrize("scale, n_targets", [(True, 1), ("x", 3), (False, 3), (True, 12)])
def test_folds_together_equal_refits(shape, algorithm, scale, n_targets, refitted):
    X, Y, w = spectra(*shape, n_targets)
    X[:, 2], w[4] = 7.0, 0
    assert_equals_refits(X + 100, Y, w, 6, algorithm, scale)
    assert not refitted


@every_shape
@pytest.mark.parametrize("algorithm", ESTIMATORS)
def test_ill_conditioned_spectra_follow_the_textbook(shape, algorithm, refitted):
    X, Y, w = spectra(*shape, 1, decay=0.2, floor=1e-9)
    path = PLSCV(8, algorithm=algorithm, cv=LeaveOneOut()).fit(X, Y, w).mse_path_
    for row in range(len(X)):
        rest = np.arange(len(X)) != row
        Xs, x_sd, Ys, y_sd = textbook.standardized(X[rest], Y[rest], w[rest], True)
        coef = getattr(textbook, algorithm)(Xs, Ys, 8) * y_sd / x_sd[:, None]
        x, y = (A[row] - np.average(A[rest], 0, w[rest]) for A in (X, Y))
        assert_allclose(path[-1, row] ** 0.5, float(abs(x @ coef - y)[0]), atol=1e-8)
    assert not refitted


@every_shape
@pytest.mark.parametrize("what", ["column", "indicator", "target", "weight"])
def test_a_row_that_outweighs_the_rest_is_refitted(shape, what, refitted):
    X, Y, w = spectra(*shape)
    if what == "indicator":
        X[:, 1] = np.arange(len(X)) == 3
    else:
        {"column": X[:, 1], "target": Y[:, 0], "weight": w}[what][3] *= 1e9
    assert_equals_refits(X, Y, w)
    assert refitted == [3]


@every_shape
@pytest.mark.parametrize("algorithm", ESTIMATORS)
@pytest.mark.parametrize("odd_row", [False, True])
def test_folds_stop_at_their_rank(shape, algorithm, odd_row):
    X, Y, w = spectra(*shape)
    X = X[:, :4] @ np.random.default_rng(1).standard_normal((4, shape[1]))
    X[5] += odd_row * np.cos(np.arange(shape[1]))  # its fold has a lower rank than the others
    assert_equals_refits(X, Y, w, 7, algorithm)


def test_folds_stop_where_an_offset_leaves_only_rounding():
    X, Y, w = spectra(30, 10, 1, decay=0.1, floor=0)
    X += 1e9
    path = PLSCV(8, cv=LeaveOneOut()).fit(X, Y, w).mse_path_
    for errors, (train, test) in zip(path.T, LeaveOneOut().split(X), strict=True):
        stages = SIMPLSPLS(8).fit(X[train], Y[train], w[train]).staged_predict(X[test])
        assert_allclose(errors, [np.mean((stage - Y[test]) ** 2) for stage in stages], rtol=1e-5)


@pytest.mark.parametrize("n_rows, unit", [(2, 1), (3, 1), (8, 1), (12, 1e-60), (12, 1e60)])
def test_few_rows_and_extreme_units(n_rows, unit):
    X, Y, w = spectra(n_rows, 20)
    if n_rows == 2:
        path = PLSCV(2, cv=LeaveOneOut()).fit(X, Y).mse_path_
        assert_allclose(path, np.mean((Y[0] - Y[1]) ** 2))
    else:
        assert_equals_refits(X * unit, Y, w, 9, scale=False)


def test_any_order_of_rows_in_many_batches_and_two_passes(monkeypatch):
    monkeypatch.setattr(_leave_one_out, "_BATCH", 1)
    monkeypatch.setattr(_validation, "_MOST_KEPT", 0)
    assert_equals_refits(*spectra(30, 10), cv=KFold(30, shuffle=True, random_state=0))


def test_coefficients_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda: 2e7)
    with pytest.raises(ValueError, match="each fold's coefficients.*fewer folds"):
        PLSCV(cv=LeaveOneOut()).fit(*spectra(300, 200, 50)[:2])


@every_shape
def test_later_changes_to_the_data_do_not_reach_a_small_model(shape):
    X, Y, w = spectra(*shape)
    want = SIMPLSPLS(3).partial_fit(X, Y, w).q_residuals_limit()
    model = SIMPLSPLS(3).fit(X, Y, w)
    X[0], Y[0], w[0] = 9, 9, 9
    assert_allclose(model.q_residuals_limit(), want)
    assert_allclose(pickle.loads(pickle.dumps(model)).q_residuals_limit(), want)


def test_residuals_of_a_classifier_ask_for_a_regressor():
    X, Y, _ = spectra(30, 10)
    classes = Y.argmax(axis=1)
    with pytest.raises(ValueError, match="needs a regressor"):
        residuals(PLSClassifier().fit(X, classes), X, classes)
