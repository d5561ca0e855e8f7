import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.model_selection import KFold
from sklearn.utils import estimator_checks

from skls.preprocessing import RandomEffectsEncoder

rng = np.random.default_rng(0)
A, B = rng.integers(12, size=90), rng.integers(6, size=90)
Y = 5 + rng.normal(size=12)[A] + rng.normal(size=6)[B] + rng.normal(size=90)
X = pd.DataFrame({"a": A, "b": [f"b{level}" for level in B]})


def encoded(X, y=Y):
    return RandomEffectsEncoder().fit(X, y).transform(X)


def test_effects_are_the_dense_reml_predictions():
    same = np.array([codes[:, None] == codes for codes in (A, B, np.arange(90))], dtype=float)

    def fit(logs):
        precision = np.linalg.inv(np.tensordot(np.exp(logs), same, 1))
        residuals = Y - precision.sum(axis=0) @ Y / precision.sum()
        deviance = np.log(precision.sum()) - np.linalg.slogdet(precision)[1]
        return deviance + residuals @ precision @ residuals, precision @ residuals

    logs = minimize(lambda logs: fit(logs)[0], np.zeros(3)).x
    assert_allclose(encoded(X), (same[:2] @ fit(logs)[1]).T * np.exp(logs[:2]), atol=1e-5)


def test_training_rows_are_encoded_by_the_other_folds():
    data = X.assign(rare=np.arange(90) // 2, a=X.a.mask(X.a == 3))
    encoder = RandomEffectsEncoder(cv=3, random_state=1)
    found = encoder.fit_transform(data, Y)
    for train, test in KFold(3, shuffle=True, random_state=1).split(data):
        fold = RandomEffectsEncoder().fit(data.iloc[train], Y[train])
        assert_allclose(found[test], fold.transform(data.iloc[test]), atol=1e-8)
    assert_allclose(encoder.transform(data), encoded(data))


def test_ids_and_constants_get_zero_and_copies_share():
    data = X.assign(id=np.arange(90), one="x", none=np.nan, copy=-A)
    a, b = encoded(X).T
    assert_allclose(encoded(data), np.c_[a / 2, b, np.zeros((90, 3)), a / 2], atol=1e-8)
    assert not RandomEffectsEncoder().fit_transform(data[["id", "one"]], Y).any()
    assert not encoded(X, np.ones(90)).any()


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_missing_is_a_level_and_unseen_is_zero(dtype):
    gaps = X.assign(b=X.b.mask(B == 2).astype(dtype))
    encoder = pickle.loads(pickle.dumps(RandomEffectsEncoder().fit(gaps, Y)))
    assert_allclose(encoder.transform(gaps), encoded(X), atol=1e-8)
    assert_array_equal(encoder.transform(pd.DataFrame({"a": [99, None], "b": ["new", "x"]})), 0)


def test_a_target_without_noise_gives_the_levels_own_effects():
    a, b = np.sin(np.arange(12)), np.cos(np.arange(6))
    assert_allclose(encoded(X, a[A] + b[B]), np.c_[a[A] - a.mean(), b[B] - b.mean()], atol=1e-3)
    assert_allclose(encoded(X[["a"]], a[A])[:, 0], a[A] - a.mean(), atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_more_factors_than_few_rows_can_tell_apart(seed):
    rng = np.random.default_rng(seed)
    n = 3 + seed
    data, y = rng.integers(3, size=(n, 5)), rng.integers(2, size=n)
    assert np.isfinite(RandomEffectsEncoder(cv=3, random_state=0).fit_transform(data, y)).all()


def test_two_named_classes_count_as_zero_and_one():
    assert_allclose(encoded(X, np.where(Y > 5, "yes", "no")), encoded(X, Y > 5))
    with pytest.raises(ValueError, match="text with 6 classes"):
        encoded(X, X.b)


def test_too_many_crossed_levels_are_refused():
    rows = np.arange(36_000)
    data = pd.DataFrame({"user": rows // 2, "item": rows % 12_000})
    with pytest.raises(ValueError, match="12,000 are crossed with user.*item.*ColumnTransformer"):
        encoded(data, np.sin(rows))


def test_output_keeps_names_and_index():
    data = X.set_axis(X.index + 7)
    found = RandomEffectsEncoder().set_output(transform="pandas").fit_transform(data, Y)
    assert list(found) == ["a", "b"] and found.index.equals(data.index)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learn_contract():
    estimator_checks.check_estimator(RandomEffectsEncoder())
