"""What a clustered fit says of its clusters, and CR2's degrees of freedom for many rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import GLSRegressor, LaplaceMixedModel, LinearMixedModel, SURRegressor
from skls import WeightedLSRegressor as WLS
from skls.covariance import AR1

rng = np.random.RandomState(0)
DATA = pd.DataFrame(rng.randn(180, 3), columns=["y", "z", "x"])
DATA = DATA.assign(g=np.arange(180) // 6, t=np.arange(180) % 6, h=np.arange(180) % 17)
DATA["y"] += rng.randn(30)[DATA.g]
F, BY_G = "y ~ x + treated", {"cov_type": "cluster", "cluster_column": "g"}
MODELS = {
    "weighted": WLS(formula=F, **BY_G),
    "targets": WLS(formula="cbind(y, z) ~ x + treated", **BY_G),
    "two columns": WLS(formula=F, cov_type="cluster", cluster_column=["h", "g"]),
    "CR2": WLS(formula=F, cov_type="CR2", cluster_column="g"),
    "system": SURRegressor(["z ~ x", F], **BY_G),
    "generalized": GLSRegressor(formula=F, correlation=AR1(), group_column="g", cov_type="cluster"),
    "mixed": LinearMixedModel(F + " + (1 | g)", cov_type="cluster"),
    "mixed CR2": LinearMixedModel(F + " + (1 | g)", cov_type="CR2"),
    "nested": LinearMixedModel(F + " + (1 | g / I(t > 2))", cov_type="cluster"),
    "Laplace": LaplaceMixedModel(formula=F + " + (1 | g)", cov_type="cluster"),
}


def told(model, data):
    """The warnings and the notes on errors that rest on few clusters."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = model.fit(data).summary().notes
    messages = [str(warning.message) for warning in caught]
    return [[text for text in own if "one or two clusters" in text] for own in (messages, notes)]


@pytest.mark.parametrize("name", MODELS)
def test_one_or_two_treated_clusters_are_told_of_and_four_are_not(name):
    model = MODELS[name]
    for count in (1, 2):
        (warning,), (note,) = told(model, DATA.assign(treated=1e-9 * (DATA.g < count)))
        assert warning == note
        assert "'treated'" in note
        assert "'x'" not in note
    assert told(model, DATA.assign(treated=1.0 * (DATA.g < 4))) == [[], []]
    assert model.summary().stats["n_clusters"]["g"] == 30
    assert "Clusters: g" in str(model.summary())


def test_the_clusters_own_dummies_raise_no_warning_and_hide_no_other_term():
    model = WLS(formula="y ~ factor(g) + factor(t) + x + treated", **BY_G)
    messages, (note,) = told(model, DATA.assign(treated=1 * ((DATA.g < 10) & (DATA.t > 2))))
    assert not messages
    assert "'treated'" not in note
    (warning,), _ = told(model, DATA.assign(treated=1 * ((DATA.g == 7) & (DATA.t > 2))))
    assert "errors of 'treated', " in warning


def test_tied_times_are_noted():
    with pytest.warns(UserWarning, match="equal times"):
        model = WLS(formula="y ~ x", cov_type="HAC", time_column="t").fit(DATA)
    assert any("equal times" in note for note in model.summary().notes)
    assert "n_clusters" not in model.summary().stats


@pytest.mark.parametrize("weighted", [False, True])
def test_intervals_of_many_rows_have_the_degrees_of_freedom_of_each_alone(weighted):
    data, weights = DATA.iloc[4:], 1 + DATA.h[4:] if weighted else None
    model = WLS(formula="y ~ x + z + I(g > 3)", cov_type="CR2", cluster_column="g")
    together = model.fit(data, sample_weight=weights).predict_interval(data, kind="mean")
    alone = [model.predict_interval(data.iloc[[i]], kind="mean")[0] for i in range(0, 176, 25)]
    assert_allclose(together[::25], alone, rtol=1e-10)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("count", [1, 2])
def test_large_treated_clusters_are_told_of(name, count):
    """They have a third of the rows, and so only two thirds of the variance."""
    data = DATA.assign(g=DATA.g.where(DATA.g >= 10, DATA.g % count), treated=1.0 * (DATA.g < 10))
    _, (note,) = told(MODELS[name], data)
    assert "'treated'" in note
    assert "'x'" not in note


@pytest.mark.parametrize("count", [6, 8])
def test_half_of_a_few_unequal_clusters_are_not(count):
    g = (count * np.linspace(0, 0.99, 180) ** 1.5).astype(int)
    assert told(MODELS["CR2"], DATA.assign(g=g, treated=g % 2)) == [[], []]
