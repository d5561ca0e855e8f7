import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skls import WeightedLSRegressor as WLS
from skls.exceptions import RankWarning
from skls.plot import EventStudyDisplay

PERIODS = [-3, -2, -1, 0, 2, 10]
DATA = pd.DataFrame([(u, k) for u in range(8) for k in PERIODS], columns=["unit", "k"])
DATA = DATA.assign(y=np.random.default_rng(0).normal(size=48), on=DATA.unit < 3)
DATA = DATA.assign(dose=1.0 * DATA.on, text=DATA.k.astype(str), z=-DATA.y)
MEANS = DATA.groupby("k").y.mean()


def drawn(formula, factor, data=DATA, **options):
    model = WLS(formula=formula).fit(data)
    return EventStudyDisplay.from_estimator(model, factor, ax=Figure().subplots(), **options)


@pytest.mark.parametrize(
    ("formula", "factor", "reference"),
    [
        ("y ~ C(k, Treatment(-1))", "k", -1),
        ("y ~ C(k, Treatment(-1))", "C(k,Treatment(-1))", -1),
        ("y ~ 0 + C(k, Treatment(-1))", "k", -1),
        ("y ~ relevel(text, '0')", "text", 0),
        ("y ~ C(k, Sum)", "k", -3),
    ],
)
def test_levels_are_measured_from_the_reference_under_any_coding(formula, factor, reference):
    points, hollow = drawn(formula, factor).ax_.lines[:2]
    assert_allclose(points.get_xydata(), np.c_[PERIODS, MEANS - MEANS[reference]], atol=1e-12)
    assert_allclose(hollow.get_xydata(), [[reference, 0]])


def test_bars_are_the_summarys_intervals():
    formula = "cbind(y, z) ~ dose + C(k, Treatment(-1))"
    bars = np.array(drawn(formula, "k", level=0.8, target="z").ax_.collections[0].get_segments())
    want = WLS(formula=formula).fit(DATA).summary(0.8).table.loc["z"][2:]
    assert_allclose(np.delete(bars[:, :, 1], 2, axis=0), want[["ci_low", "ci_high"]])


@pytest.mark.filterwarnings("ignore::skls.exceptions.RankWarning")
@pytest.mark.parametrize(
    ("terms", "factor"),
    [
        ("on * {}", "k:on"),
        ("{} * dose", "dose:k"),
        ("{}:on", "k"),
        ("C(unit) + {} + {}:dose", "k:dose"),
    ],
)
def test_interactions_give_differences_in_differences(terms, factor):
    cells = DATA.groupby(["on", "k"]).y.mean()
    gap = cells[True] - cells[False]
    table = drawn("y ~ " + terms.replace("{}", "C(k, Treatment(-1))"), factor).table
    assert_allclose(table.estimate, gap - gap[-1], atol=1e-12)


def test_labels_keep_their_order():
    names = ["long before", "before", "eve", "start", "after", "long after"]
    data = DATA.assign(k=pd.Categorical(np.tile(names, 8), names))
    ax = drawn("y ~ C(k, Treatment('eve'))", "k", data).ax_
    assert [label.get_text() for label in ax.get_xticklabels()] == names
    assert_allclose(ax.lines[0].get_ydata(), MEANS - MEANS[-1], atol=1e-12)


def test_a_level_that_is_not_estimable_is_left_out():
    data = DATA.assign(k=DATA.k.where(DATA.on, -1000))  # the units that are never treated
    with pytest.warns(RankWarning):
        ax = drawn("y ~ C(unit) + C(k, Treatment(-1))", "k", data).ax_
    means = DATA[DATA.on].groupby("k").y.mean()
    assert_allclose(ax.lines[0].get_xydata(), np.c_[PERIODS, means - means[-1]], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ k", "a number needs C"), ("y ~ C(k):poly(unit, 2)", "neither one number")],
)
def test_refusals(formula, message):
    with pytest.raises(ValueError, match=message):
        drawn(formula, "k")
