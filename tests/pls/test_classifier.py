import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_wine
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV

from skls import NIPALSPLS, SIMPLSPLS, PLSClassifier

X, CODES = load_wine(return_X_y=True)  # sorted by class


@pytest.mark.parametrize(("algorithm", "PLS"), [("simpls", SIMPLSPLS), ("nipals", NIPALSPLS)])
def test_probabilities_follow_bayes_rule_on_the_scores(algorithm, PLS):
    model = PLSClassifier(3, algorithm=algorithm).fit(X, CODES)
    scores = PLS(3).fit_transform(X, np.eye(3)[CODES])
    assert_allclose(model.transform(X), scores, atol=1e-10)
    classes = [scores[k == CODES] for k in range(3)]
    pooled = sum((len(own) - 1) * np.cov(own.T) for own in classes) / (len(X) - 3)
    joint = [
        len(own) * stats.multivariate_normal.pdf(scores, own.mean(0), pooled) for own in classes
    ]
    assert_allclose(model.predict_proba(X), (joint / np.sum(joint, axis=0)).T)
    assert_allclose(softmax(X @ model.coef_.T + model.intercept_, axis=1), model.predict_proba(X))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["c", "a", "b"]),
        pd.Series(pd.Categorical(["c", "a", "b"], ["unused", "c", "b", "a"])),
        pd.Series([7, -1, 3], dtype="Int64"),
        pd.Series([7, "a", 3]),
        pd.Series(pd.date_range("2020", periods=3, tz="UTC")),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_any_labels(labels):
    y, want = labels.iloc[CODES], PLSClassifier().fit(X, CODES)
    model = pickle.loads(pickle.dumps(PLSClassifier().fit(X, y)))
    assert list(model.predict(X)) == list(labels.iloc[want.predict(X)])
    assert model.score(X, y) == want.score(X, CODES) > 0.95


def test_a_search_stratifies_its_folds():
    search = GridSearchCV(PLSClassifier(), {"n_components": [1, 3]}, cv=3, scoring="neg_log_loss")
    search.fit(X, np.array(["c", "a", "b"])[CODES])
    assert search.best_params_ == {"n_components": 3} and search.best_score_ > -0.2


def test_a_column_that_separates_the_classes_exactly_decides():
    columns = np.column_stack([CODES == 1, X[:, 3]])
    assert PLSClassifier().fit(columns, CODES == 1).score(columns, CODES == 1) == 1


def test_a_class_of_weight_zero_is_none():
    model, rows = PLSClassifier().fit(X, CODES, CODES != 1), CODES != 1
    assert_allclose(
        model.predict_proba(X), PLSClassifier().fit(X[rows], CODES[rows]).predict_proba(X)
    )


def test_faults_are_named():
    model, lazy = PLSClassifier().fit(X, CODES), da.from_array(X)
    for call, message in [
        (lambda: model.fit(X, X[:, 0]), "continuous"),
        (lambda: model.fit(X, ["a"] * len(X)), "only 1 class"),
        (lambda: model.fit(X, [None, *CODES[1:]]), "missing label"),
        (lambda: model.fit(X, np.eye(3)[CODES]), "y has shape"),
        (lambda: model.score(X, CODES.astype(str)), "same type"),
        (lambda: model.fit(lazy, CODES), "X.compute"),
        (lambda: model.predict(lazy), "X.compute"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_allclose(model.transform(lazy).compute(), model.x_scores_, atol=1e-10)


def wide(shift):
    X, y = np.random.default_rng(0).normal(size=(1060, 300)), np.arange(1060) % 2
    X[:, :30] += shift * y[:, None]
    return X[:60], y[:60], X[60:], y[60:]


@pytest.mark.filterwarnings("ignore:These probabilities")  # of the calibrator's inner models
def test_overfitted_probabilities_warn_and_calibration_mends_them():
    X, y, X_new, y_new = wide(shift=0.2)
    model = PLSClassifier(3).fit(X, y)
    accuracy = model.score(X_new, y_new)
    with pytest.warns(UserWarning, match="too sure.*CalibratedClassifierCV"):
        assert model.predict_proba(X_new).max(axis=1).mean() > accuracy + 0.3
    calibrated = CalibratedClassifierCV(PLSClassifier(3)).fit(X, y)
    # There is little to learn here, so honest probabilities lose about as much as a coin's.
    assert log_loss(y_new, calibrated.predict_proba(X_new)) < 1.1 * np.log(2)


def test_wide_data_that_separate_well_do_not_warn():
    X, y, X_new, y_new = wide(shift=2)
    probabilities = PLSClassifier(3).fit(X, y).predict_proba(X_new)
    assert_allclose(probabilities[:, 1], y_new, atol=0.01)


def test_the_decision_function_is_the_log_odds():
    three, two = PLSClassifier().fit(X, CODES), PLSClassifier().fit(X, CODES == 1)
    assert_allclose(softmax(three.decision_function(X), axis=1), three.predict_proba(X))
    first, second = two.predict_proba(X).T
    assert_allclose(two.decision_function(X), np.log(second / first))
