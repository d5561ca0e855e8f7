"""Changes to the data or to the route that must change no result beyond rounding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from .models import (
    DEPENDENT,
    REGRESSORS,
    SEARCHES,
    arguments,
    fit,
    is_regression,
    over,
    predictions,
    table,
    tolerance,
    unit_free,
)

seeds = st.integers(0, 2**32)
NUMBERS = [*REGRESSORS, "y", "z"]
SLOW = ["gls-spatial", "gls-product", "mixed-row-tails", "wls-cr2"]  # on 200,000 rows


def assert_same(name, found, expected, data):
    assert_allclose(predictions(found, data), predictions(expected, data), **tolerance(name))
    assert_allclose(unit_free(found, data), unit_free(expected, data), **tolerance(name))


@pytest.mark.parametrize(
    "name, solvers",
    [
        ("wls-gentleman", ["cholesky", "gram-schmidt", "householder", "svd", "auto"]),
        ("gls", ["cholesky", "paige"]),
        ("sur-gqr", ["cholesky", "qr", "auto"]),
        ("mixed-normal", ["ecm", "ecme"]),
        ("mixed-laplace", ["ecm", "ecme"]),
    ],
)
@given(seed=seeds)
def test_solvers_agree(name, solvers, seed):
    data = table(seed)
    model, X, y = arguments(name, data)
    root = np.random.default_rng(seed).standard_normal((len(y), 2 * len(y)))
    known = {"sigma": root @ root.T} if name == "gls" else {}
    expected = arguments(name, data)[0].fit(X, y, **known)
    for solver in solvers:
        assert_same(name, model.set_params(solver=solver).fit(X, y, **known), expected, data)


@over(without=["plscv"])
@given(seed=seeds)
def test_row_order(name, seed):
    data = table(seed)
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(name, fit(name, shuffled, shuffled.w), fit(name, data, data.w), data)


@over(having="partial_fit", without=["wls-robust", "sur-robust", *DEPENDENT, *SEARCHES])
@given(seed=seeds, cuts=st.sets(st.integers(10, 99), max_size=5))
def test_chunking(name, seed, cuts):
    data = table(seed)
    model, X, y = arguments(name, data)
    for rows in np.split(np.arange(len(data)), sorted(cuts)):
        model.partial_fit(X.iloc[rows], y.iloc[rows], data.w.iloc[rows])
    assert_same(name, model, fit(name, data, data.w), data)


@over(without=["mixed-ar1", "mixed-laplace-effects", "mixed-rows", "gls-both", *SLOW])
def test_thread_count(name):
    data, found = table(0, n_groups=40_000), []
    for n_threads in (1, 3):
        with threadpool_limits(n_threads):
            found.append(fit(name, data, data.w).coef_)
    assert_array_equal(*found)


@over()
@given(seed=seeds, exponents=st.lists(st.integers(-150, 150), min_size=6, max_size=6))
def test_units(name, seed, exponents):
    data = table(seed)
    units = dict(zip([*NUMBERS, "w"], 10.0 ** np.array(exponents)))
    expected = fit(name, data, data.w)
    if not is_regression(expected):
        units["w"] = 1  # PLS counts weights as rows
    scaled = data.assign(**{column: data[column] * unit for column, unit in units.items()})
    found, wanted = fit(name, scaled, scaled.w), predictions(expected, data)
    unit = [units["y"], units["z"]] if wanted.ndim == 2 else units["y"]
    assert_allclose(predictions(found, scaled) / unit, wanted, **tolerance(name))
    assert_allclose(unit_free(found, scaled), unit_free(expected, data), **tolerance(name))


@over()
@given(seed=seeds, offsets=st.lists(st.integers(-(10**9), 10**9), min_size=5, max_size=5))
def test_offsets(name, seed, offsets):
    moved = table(seed)
    moved[NUMBERS] += offsets
    data = moved.copy()
    data[NUMBERS] -= offsets  # exact, so both hold the same rounded values
    found, expected = fit(name, moved, data.w), fit(name, data, data.w)
    assert_allclose(found.coef_, expected.coef_, **tolerance(name))
    if is_regression(found):
        assert_allclose(unit_free(found, moved), unit_free(expected, data), **tolerance(name))


@over(weighted=True, without=[*SEARCHES, *DEPENDENT, "plscv", "sur-robust"])
@given(seed=seeds)
def test_weights_equal_repeated_rows(name, seed):
    data = table(seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(data))
    model, X, y = arguments(name, data)
    counted = "weight_kind" in model.get_params()
    model.set_params(**{"weight_kind": "frequency"} if counted else {}).fit(X, y, counts)
    repeated = fit(name, data.loc[data.index.repeat(counts)])
    assert_allclose(predictions(model, data), predictions(repeated, data), **tolerance(name))
    if counted or not is_regression(model):
        assert_same(name, model, repeated, data)
