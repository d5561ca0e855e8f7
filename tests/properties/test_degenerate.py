"""Degenerate input gets the right answer, or an error that names the cause."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from .models import MODELS, REGRESSORS, arguments, fit, over, predictions, table, tolerance

seeds = st.integers(0, 2**32)
NAMED_COLUMNS = ["sur-gqr", "sur-robust", "sur-3sls"]
ESTIMATES_VARIANCES = ("gls-ar1", "gls-both", "mixed-n", "mixed-l", "mixed-t", "mixed-a")
ESTIMATES_VARIANCES += ("gls-arma", "gls-product", "mixed-crossed", "mixed-row-tails")


@over(without=NAMED_COLUMNS)
@given(seed=seeds, value=st.sampled_from([0, 1, 0.1, -1e150, 1e-150]))
def test_a_constant_column_changes_nothing(name, seed, value):
    data = table(seed).assign(d=value)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fit(name, data, data.w, [*REGRESSORS, "d"])
    assert ["'d'" in str(w.message) for w in caught] == [True] * hasattr(model, "rank_")
    expected = predictions(fit(name, data, data.w), data)
    assert_allclose(predictions(model, data), expected, **tolerance(name))


@over(having="wald_test", without=NAMED_COLUMNS)
@given(seed=seeds, factor=st.sampled_from([1, -3, 1e-9, 1e9]))
def test_a_duplicated_column_shares_its_coefficient(name, seed, factor):
    data = table(seed)
    data["d"] = factor * data.b
    with pytest.warns(UserWarning, match="rank deficient.*'b'.*'d'"):
        model = fit(name, data, data.w, [*REGRESSORS, "d"])
    expected = fit(name, data, data.w)
    assert_allclose(predictions(model, data), predictions(expected, data), **tolerance(name))
    shares = np.multiply.outer(expected.coef_[..., 1], [1, factor]) / (1 + factor**2)
    assert_allclose(model.coef_[..., [1, 3]], shares, **tolerance(name))
    assert (model.rank_, model.df_resid_) == (expected.rank_, expected.df_resid_)


@over()
def test_an_empty_column_or_table_is_named(name):
    data = table(0)
    with pytest.raises(ValueError, match="NaN.*'b'"):
        fit(name, data.assign(b=np.nan))
    with pytest.raises(ValueError, match="0 sample"):
        fit(name, data[:0])
    model, X, y = arguments(name, data)
    with pytest.raises(ValueError, match="0 feature"):
        model.fit(X[[]], y)


@over()
@pytest.mark.filterwarnings("ignore:The design is rank deficient", "ignore:The data support only")
def test_one_row(name):
    data = table(0)[:1]
    if name.startswith(ESTIMATES_VARIANCES + ("sur", "plscv", "wls-cr2")):
        causes = "1 sample|n_samples=1|than one row|not identified|two groups|is constant"
        with pytest.raises(ValueError, match=causes):
            fit(name, data)
        return
    model, X, y = arguments(name, data)
    assert_allclose(model.fit(X, y).predict(X), y)
    assert not hasattr(model, "summary") or model.summary().table.std_error.isna().all()


@over(without=["sur-3sls"])  # which refuses instruments that reproduce a target
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.filterwarnings("ignore:No number of components")  # beats the mean of a constant
@given(seed=seeds)
def test_an_exact_fit(name, slope, seed):
    data = table(seed)
    data["y"], data["z"] = 3 + slope * (data.a - 2 * data.b), slope * data.c - 1
    model, X, y = arguments(name, data)
    if name.startswith(ESTIMATES_VARIANCES):
        with pytest.raises(ValueError, match="exactly"):
            model.fit(X, y)
        return
    model.set_params(**{"n_components": 3} if "n_components" in MODELS[name].get_params() else {})
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-12)
