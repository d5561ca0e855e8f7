"""Diagnostics and plots of a formula, on the raw frame."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import skls
from skls import diagnostics

from ..base.frames import by_hand, model_of, panel, with_gaps

DATA = with_gaps(panel(), "x", "f", "y")
COMPLETE = DATA.dropna()


def both(kind):
    """A model of the raw frame, and the same of a design built by hand, with that design."""
    model, X = model_of(kind, "y ~ x + f", missing="drop").fit(DATA), by_hand(COMPLETE)
    plain = clone(model).set_params(formula=None, missing="raise")
    if kind != "wls":
        plain.set_params(group_column="g", features=list(X))
        X = X.assign(g=COMPLETE.g, t=COMPLETE.t)
    return model, plain.fit(X, COMPLETE.y), X


@pytest.mark.parametrize("kind", ["wls", "ar1", "linear"])
def test_diagnostics_equal_those_of_the_design(kind):
    model, plain, X = both(kind)
    for name in ("breusch_pagan", "goldfeld_quandt", "durbin_watson"):
        test = getattr(diagnostics, f"{name}_test")
        assert_allclose(test(model, DATA).p_value, test(plain, X, COMPLETE.y).p_value, rtol=1e-6)
    for test in (diagnostics.glejser_test, diagnostics.spearman_test):
        expected = test(plain, X, COMPLETE.y, column="t" if kind != "wls" else "x")
        found = test(model, DATA, column="t" if kind != "wls" else "x")
        assert_allclose(found.p_value, expected.p_value, rtol=1e-6)
    for table in (diagnostics.residuals, diagnostics.influence):
        found = table(model, DATA).loc[COMPLETE.index]
        pd.testing.assert_frame_equal(found, table(plain, X, COMPLETE.y), atol=1e-6)
    factors = diagnostics.variance_inflation_factors
    pd.testing.assert_series_equal(factors(model, DATA.dropna(subset="y")), factors(plain, X))


@pytest.mark.parametrize("kind", ["wls", "ar1", "linear"])
def test_fitted_values_include_the_offset(kind):
    weights = {} if kind == "linear" else {"sample_weight": DATA.v}
    model = model_of(kind, missing="drop").fit(DATA, **weights)
    table = diagnostics.residuals(model, DATA, **weights).loc[COMPLETE.index]
    expected = model.intercept_ + by_hand(COMPLETE) @ model.coef_ + COMPLETE.o
    assert_allclose(table["fitted"], expected)
    assert_allclose(table["residual"], COMPLETE.y - expected)


def test_coefficients_are_chosen_by_term():
    pytest.importorskip("matplotlib").use("Agg")
    display = skls.plot.CoefficientsDisplay.from_estimator(both("wls")[0], terms=["f", "x"])
    assert list(display.table.index) == ["f[T.b]", "f[T.c]", "x"]


def test_names_come_from_a_pipelines_earlier_steps():
    X = COMPLETE[["x", "v"]]
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), skls.WeightedLSRegressor())
    factors = diagnostics.variance_inflation_factors(pipeline.fit(X, COMPLETE.y), X)
    assert list(factors.index) == ["x", "v", "x^2", "x v", "v^2"]


def test_rows_of_weight_zero_may_have_any_level():
    weights = (COMPLETE.f != "c").astype(float)
    model = model_of("wls", "y ~ x + f").fit(COMPLETE, sample_weight=weights)
    factors = diagnostics.variance_inflation_factors
    found = factors(model, COMPLETE.drop(columns="y"), sample_weight=weights)
    pd.testing.assert_series_equal(found, factors(model, COMPLETE[weights > 0]))
