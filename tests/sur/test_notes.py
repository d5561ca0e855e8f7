"""What a fit says of its intervals, and of targets that are related."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import SURRegressor

from .market import COMMON, EQUATIONS, market, matrices, three_stage

OWN, SHARED = [[0, 1], [2, 3], [4, 5]], [[0, 1]] * 3
EQUAL = "y0.x0 = y1.x2"


def notes(n_rows, equations=OWN, **options):
    X, Y = np.split(np.random.RandomState(0).normal(size=(n_rows, 9)), [6], axis=1)
    return " ".join(SURRegressor(equations, **options).fit(X, Y).summary().notes)


def test_the_note_on_few_rows():
    assert "'diagonal' with dof_correction='geomean' holds" in notes(25)
    assert "few rows" in notes(25, dof_correction="geomean")
    assert "few rows" in notes(25, shrinkage=0.01)
    assert not notes(100)
    assert not notes(12, sigma=np.eye(3))


@pytest.mark.parametrize("options", [{"equations": SHARED}, {"sigma_structure": "diagonal"}])
def test_separate_regressions_lack_only_the_divisor(options):
    assert "known. dof_correction='geomean' holds" in notes(12, **options)
    assert not notes(12, dof_correction="geomean", **options)


@pytest.mark.parametrize("option", [{"restrictions": EQUAL}, {"ar_order": 1}, {"cov_type": "HC0"}])
def test_no_level_is_promised_where_a_diagonal_sigma_does_not_hold_it(option):
    text = notes(15, **option)
    assert "few rows" in text and "holds" not in text


def test_a_diagonal_sigma_with_restrictions_across_equations():
    assert "uncorrelated" in notes(200, sigma_structure="diagonal", restrictions=EQUAL)
    assert not notes(200, sigma_structure="diagonal", restrictions="y0.x0 = y0.x1")
    assert not notes(200, sigma_structure="diagonal", restrictions=EQUAL, cov_type="HC0")


@pytest.mark.parametrize(
    "option, steps", [({"sigma_structure": "diagonal"}, 1), ({"sigma": np.eye(2)}, 0)]
)
def test_restricted_two_stages_are_weighted_unless_sigma_is_the_identity(option, steps):
    data, restriction = market(), "demand.p + supply.p = 0"
    model = SURRegressor(EQUATIONS, instruments=COMMON, restrictions=restriction, **option)
    want = three_stage(*matrices(data), None, steps, True, [0, 1, 0, 0, 1, 0, 0])
    assert_allclose(model.fit(data).summary().table.estimate, want.params)


def shares(digits):
    rng = np.random.RandomState(0)
    prices, errors = rng.normal(size=(2, 50, 3))
    Y = (prices - prices.mean(axis=1)[:, None] + errors - errors.mean(axis=1)[:, None]) / 30 + 1 / 3
    return pd.DataFrame(np.c_[prices, Y.round(digits)], columns=["pa", "pb", "pc", *"abc"])


def demand(kept, symmetric=True, **options):
    restrictions = [f"{s}.pa + {s}.pb + {s}.pc = 0" for s in kept]
    restrictions += [f"{s}.p{t} = {t}.p{s}" for s in kept for t in kept if symmetric and s < t]
    return SURRegressor([f"{s} ~ pa + pb + pc" for s in kept], restrictions=restrictions, **options)


@pytest.mark.parametrize("digits", [4, 16])
def test_two_steps_on_symmetric_shares_warn(digits):
    with pytest.warns(UserWarning) as caught:
        demand("abc").fit(shares(digits))
    assert "method='iterated'" in str(caught[-1].message)


@pytest.mark.parametrize("options", [{"method": "iterated"}, {"symmetric": False}])
def test_shares_that_do_not_depend_on_the_one_dropped_do_not_warn(options):
    whole, *parts = (demand(kept, **options).fit(shares(16)) for kept in ("abc", "ab", "ac"))
    for part in parts:
        assert_allclose(part.coef_[0], whole.coef_[0], rtol=1e-6)


@pytest.mark.parametrize("supply", ["q", "I(1000 * q)"])
def test_a_target_in_two_equations_is_no_share(supply):
    equations = {"demand": "q ~ p + income", "supply": f"{supply} ~ p + cost + rain"}
    model = SURRegressor(equations, method="iterated", dof_correction="geomean").fit(market(20))
    assert "'demand' and 'supply' have the same target" in " ".join(model.summary().notes)
