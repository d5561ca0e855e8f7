"""No test depends on how its terms are named, coded or typed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import GLSRegressor, LinearMixedModel
from skls import WeightedLSRegressor as WLS
from skls.covariance import AR1

rng = np.random.RandomState(1)
DATA = pd.DataFrame(rng.rand(120, 3), columns=["y", "x", "z"])
DATA = DATA.assign(g=np.arange(120) // 10, t=np.arange(120) % 10)
DATA["y"] += rng.randn(12)[DATA.g]
DATA["arm"] = np.where(DATA.g < 4, "r", np.where(DATA.t % 2, "p", "q"))


@pytest.mark.parametrize(
    "make",
    [
        lambda f: LinearMixedModel(f + " + (1 | g)"),
        lambda f: LinearMixedModel(f + " + (1 | g)", df_method="kenward-roger"),
        lambda f: LinearMixedModel(f + " + (1 | g)", cov_type="CR2"),
        lambda f: GLSRegressor(formula=f, correlation=AR1(), group_column="g"),
        lambda f: WLS(formula=f, cov_type="CR2", cluster_column="g"),
    ],
)
def test_a_joint_test_under_other_names_and_codings(make):
    data = DATA.iloc[3:]
    first = make("y ~ x + arm").fit(data).anova()
    assert_allclose(make("y ~ x + arm").fit(data.replace({"r": "a"})).anova(), first, rtol=1e-5)
    assert_allclose(make("y ~ x + C(arm, contr.sum)").fit(data).anova(), first, rtol=1e-5)


def test_a_joint_test_across_strata_combines_their_degrees_of_freedom():
    model = LinearMixedModel("y ~ arm + (1 | g)").fit(DATA)
    between, within = model.contrast(["arm[T.r] - arm[T.q] / 2", "arm[T.q]"]).df
    assert_allclose([between, within], [10, 107], rtol=0.05)
    expected = 2 + 2 / (1 / (between - 2) + 1 / (within - 2))
    for text in ["arm[T.q], arm[T.r]", "arm[T.q] + 5 * arm[T.r], arm[T.r] - arm[T.q]"]:
        assert_allclose(model.wald_test(text).df[1], expected)


@pytest.mark.parametrize(
    "term",
    [
        "I(x^2)",
        "log( x+1 )",
        "{x^2}",
        "I(x>0.5)",
        'I((arm=="p")*x)',
        "pmax(x,0.5) : z",
        "I(x>.2&&z<.7)",
    ],
)
def test_a_term_as_it_was_typed(term):
    model = WLS(formula=f"y ~ z + {term}").fit(DATA)
    slope, last = model.coef_[0], model.summary().table.iloc[-1]
    assert_allclose(model.wald_test(f"{term} = 0").p_value, last.p_value)
    assert_allclose(model.wald_test(({term: 1}, 0)).p_value, last.p_value)
    assert_allclose(model.contrast(f"(2*{term}-z)/2").estimate, last.estimate - slope / 2)


def test_typed_terms_of_several_targets_and_unusual_levels():
    data = DATA.assign(a=DATA.arm.map({"p": "a", "q": "b c", "r": "c-d"}))
    model = WLS(formula="cbind(y, z) ~ a * I(x^2)").fit(data)
    found = model.contrast("z.I(x^2), y.a[T.b c]:I(x^2), y.a[T.c-d]:I(x^2)").estimate
    assert_allclose(found, [model.coef_[1, 2], *model.coef_[0, 3:]])
    with pytest.raises(ValueError, match="no term"):
        model.contrast("y.I(x^3)")


def test_pairs_of_many_levels_in_several_blocks():
    data = pd.DataFrame({"a": np.arange(390) % 130, "y": rng.randn(390)})
    model = WLS(formula="y ~ factor(a)").fit(data)
    pairs, means = model.pairwise("a", adjust=None), data.groupby("a").y.mean().to_numpy()
    gaps = np.subtract.outer(means, means)[np.triu_indices(130, 1)]
    assert_allclose(pairs.estimate, gaps, atol=1e-12)
    t = gaps / np.sqrt(2 / 3 * data.groupby("a").y.var().mean())
    assert_allclose(pairs.p_value, 2 * stats.t.sf(np.abs(t), 260))
    assert pairs.index[-1] == "128 - 129"
