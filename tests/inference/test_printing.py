"""What tests and tables show when they are printed."""

import numpy as np
import pandas as pd
import pytest

from skls import WeightedLSRegressor
from skls.inference import TestResult


@pytest.fixture(scope="module")
def model():
    data = pd.DataFrame({"study arm": ["Drug, 10 mg a day", "Placebo"] * 10})
    data["visit"] = np.repeat(["Week 2", "Week 12"], 10)
    data["y"] = np.random.default_rng(0).normal(size=20)
    return WeightedLSRegressor(formula="y ~ `study arm` * visit").fit(data)


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ((3.97582256, 0.04933607, (1, 85.7378)), "statistic = 3.9758, df = 1 and 85.7, p = 0.0493"),
        ((52.470233, 1e-30, 2), "statistic = 52.47, df = 2, p < 0.0001"),
        ((np.nan, np.nan, (3, np.nan)), "statistic = nan, df = 3 and nan, p = nan"),
    ],
)
def test_a_test_prints_rounded_and_stays_a_tuple(values, text):
    result = TestResult(*values)
    assert str(result) == f"{result}" == text
    assert result == values
    assert repr(values[0]) in repr(result)


def test_means_take_names_as_the_formula_spells_them(model):
    got = model.pairwise("`study arm`", at={"`visit`": "Week 2"})
    pd.testing.assert_frame_equal(got, model.pairwise("study arm", at={"visit": "Week 2"}))


def test_anova_of_two_models_names_the_right_method(model):
    with pytest.raises(ValueError, match="likelihood_ratio_test"):
        model.anova(model)
