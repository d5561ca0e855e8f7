"""What scikit-learn's tools read of an estimator: its methods, and `coef_` by position."""

import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel

import skls
from skls import GLSRegressor, SURRegressor, WeightedLSRegressor
from skls.covariance import AR1

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["x", "z", "y"])
DATA = DATA.assign(a=["p", "q"] * 20, g=np.arange(40) % 5, y=DATA.y + 5 * DATA.x)
X, y = DATA[["x", "z"]], DATA.y


@pytest.mark.parametrize(
    ("model", "off", "on", "methods"),
    [
        (WeightedLSRegressor(), {"cov_type": "HC3"}, {}, "partial_fit forget"),
        (WeightedLSRegressor(), {"refine": True}, {}, "partial_fit forget"),
        (GLSRegressor(), {"correlation": AR1()}, {}, "partial_fit"),
        (SURRegressor(), {"ar_order": 1}, {}, "partial_fit forget"),
        (SURRegressor(), {"missing": "use"}, {}, "forget"),
        (SURRegressor(), {"instruments": ["z"]}, {}, "breusch_pagan_test"),
        (SURRegressor(), {}, {"instruments": ["z"]}, "sargan_test"),
        (skls.NIPALSPLS(), {"solver": "nipals"}, {}, "partial_fit"),
        (skls.LinearMixedModel(), {}, {"formula": "x"}, "design_matrix marginal_means pairwise"),
    ],
)
def test_options_hide_a_method(model, off, on, methods):
    without, option = clone(model).set_params(**off), next(iter(off | on))
    for name in methods.split():
        assert hasattr(clone(model).set_params(**on), name)
        assert not hasattr(without, name)
        assert inspect.isfunction(getattr(type(model), name))  # as metadata routing needs
        with pytest.raises(ValueError, match=option) as caught:
            getattr(type(model), name)(without)
        assert isinstance(caught.value, AttributeError)


def test_an_invalid_option_is_reported_as_such():
    with pytest.raises(ValueError, match="'ar_order' parameter"):
        SURRegressor(ar_order="one").partial_fit(X, y)


@pytest.mark.parametrize(
    ("formula", "columns"), [("y ~ x + z", "z x"), ("exp(x) + a", "a x"), ("x:z + x", "z x")]
)
def test_coefficients_in_another_order_than_the_columns(formula, columns):
    with pytest.warns(UserWarning, match="formula's order"):
        SelectFromModel(WeightedLSRegressor(formula=formula)).fit(DATA[columns.split()], y)


@pytest.mark.parametrize(
    ("formula", "columns"),
    [("exp(x) + a", "x a"), ("x * z", "z x"), ("y ~ x * z", "z y x"), ("x * z + (1 | g)", "g z x")],
)
def test_ordinary_formulas_are_not_warned_of(formula, columns, recwarn):
    skls.LinearMixedModel(formula).fit(DATA[columns.split()], y)
    assert not [w for w in recwarn if "order" in str(w.message)]
