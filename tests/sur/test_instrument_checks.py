"""What a fit says of its instruments, and what it refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skls import SURRegressor, diagnostics

from .market import COMMON, DISTINCT, EQUATIONS, market, matrices, three_stage, with_ones

DATA = market()


def fit(equations=EQUATIONS, instruments=COMMON, data=DATA, **options):
    return SURRegressor(equations, instruments=instruments, **options).fit(data)


def squares_left(X, y):
    return np.sum((y - X @ np.linalg.lstsq(X, y, rcond=None)[0]) ** 2)


def test_first_stage_f():
    row = fit().summary().details["First stage"].loc["demand", "p"]
    full, short = (squares_left(with_ones(DATA, own), DATA.p) for own in (COMMON, ["income"]))
    expected = (short - full) / 3 / (full / 115)
    assert_allclose([row.f_statistic, row.conditional_f], expected)
    assert_allclose([row.df_num, row.df_den, row.partial_r2], [3, 115, 1 - full / short])


def test_weak_instruments():
    with pytest.warns(UserWarning, match="weak for 'p' in the equation 'supply'"):
        model = fit(
            instruments=["cost", "rain", "noise"], equations={"supply": EQUATIONS["supply"]}
        )
    assert "weak" in model.summary().notes[0]


def test_instruments_that_are_weak_only_jointly():
    data = DATA.assign(twin=DATA.p + DATA.noise)
    with pytest.warns(UserWarning, match="weak.*jointly"):
        table = fit(["q ~ p + twin + income"], data=data).summary().details["First stage"]
    assert (table.f_statistic > 20).all()
    others, Z = with_ones(data, ["twin", "income"]), with_ones(data, COMMON)
    left = three_stage([data.p.to_numpy()], [others], [Z]).residuals[:, 0]
    unexplained = squares_left(Z, left)
    expected = (left @ left - unexplained) / 2 / (unexplained / 115)
    assert_allclose(table.conditional_f["q", "p"], expected)


@pytest.mark.parametrize("instruments, df", [(COMMON, 3), (DISTINCT, 2)])
def test_sargan_is_the_least_gmm_criterion(instruments, df):
    ys, Xs, Zs = matrices(DATA, instruments)
    u, Z = three_stage(ys, Xs, Zs, steps=0).residuals, block_diag(*Zs)
    root = np.linalg.cholesky(Z.T @ np.kron(u.T @ u / 120, np.eye(120)) @ Z)
    white = np.linalg.solve(root, Z.T)
    model = fit(instruments=instruments, sigma_structure="diagonal")
    result = model.sargan_test()
    assert_allclose(result.statistic, squares_left(white @ block_diag(*Xs), white @ np.hstack(ys)))
    assert result.df == df
    own = 120 * (1 - squares_left(Zs[0], u[:, 0]) / (u[:, 0] @ u[:, 0]))
    assert_allclose(model.summary().details["Sargan tests"].statistic["demand"], own)


def test_sargan_tests_restrictions_too():
    result = fit(restrictions="demand.p = supply.p").sargan_test()
    assert result.df == 4 and result.p_value < 1e-6


def test_what_sargan_cannot_do():
    with pytest.raises(ValueError, match="exactly identified"):
        fit(["q ~ p + income"], ["income", "cost"]).sargan_test()
    with pytest.raises(ValueError, match="with instruments"):
        fit(instruments=None).sargan_test()


def test_three_stages_with_different_instruments_warn():
    with pytest.warns(UserWarning, match="different instruments"):
        fit(instruments=DISTINCT)


def test_an_instrument_unrelated_to_the_regressor_fails_the_rank_condition():
    X = with_ones(DATA, ["p", "income"])
    data = DATA.assign(idle=DATA.noise - X @ np.linalg.lstsq(X, DATA.noise, rcond=None)[0])
    with pytest.raises(ValueError, match=r"'demand' is not identified.*rank"):
        fit(instruments={"demand": ["income", "idle"], "supply": COMMON}, data=data)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"instruments": ["income", "cost"]}, "'supply' is not identified.*order"),
        ({"instruments": []}, "'demand' is not identified.*order"),
        ({"instruments": ["cost", "rain", "I(cost + rain)"]}, "'supply' is not identified.*rank"),
        ({"instruments": [*COMMON, "q"]}, "reproduce its target"),
        ({"instruments": ["incme"]}, "instruments.*'incme'"),
        ({"instruments": {"demand": COMMON}}, "no entry for the equation 'supply'"),
        ({"instruments": [COMMON, COMMON]}, "dict by equation"),
        ({"instruments": DATA[COMMON]}, "not their values"),
        ({"instruments": "p ~ cost"}, "left side"),
        ({"instruments": "~ income + cost + rain + tax - 1"}, "drops the intercept"),
        ({"data": DATA[:5]}, "5 instruments for 5 sample"),
        ({"missing": "use"}, "missing='use' cannot be used with instruments"),
        ({"ar_order": 1}, "ar_order=1 cannot be used with instruments"),
        ({"equations": None}, "equations=None cannot be used with instruments"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_there_is_no_likelihood():
    model, plain = fit(), fit(instruments=None)
    assert np.isnan([model.loglik_, model.aic_, model.bic_]).all()
    text = str(model.summary())
    assert "3SLS" in text and "no likelihood" in text and "AIC" not in text
    for first, second in [(model, plain), (plain, model)]:
        with pytest.raises(ValueError, match=r"instruments.*likelihood-ratio"):
            first.likelihood_ratio_test(second)
    with pytest.raises(ValueError, match=r"instruments.*breusch_pagan_test"):
        model.breusch_pagan_test()
    assert np.isfinite(model.set_params(instruments=None).fit(DATA).summary().stats["aic"])
    assert "First stage" not in model.summary().details


@pytest.mark.parametrize("name", sorted(set(diagnostics.__all__) - {"residuals"}))
def test_diagnostics_of_least_squares_are_refused(name):
    with pytest.raises(ValueError, match="instruments"):
        getattr(diagnostics, name)(fit(), DATA, target="demand")


def test_a_dot_that_takes_in_the_endogenous_regressor():
    data = DATA[["p", "q", *COMMON]]
    with pytest.warns(UserWarning, match="none is endogenous"):
        fit(instruments=["."], data=data)
    assert_allclose(fit(instruments=". - p", data=data).summary().table, fit().summary().table)


def test_without_an_intercept_among_the_instruments():
    without = {name: formula + " - 1" for name, formula in EQUATIONS.items()}
    found = fit(without, "0 + " + " + ".join(COMMON))
    assert_allclose(found.coef_, fit(fit_intercept=False).coef_)
    assert not np.allclose(found.coef_, fit(without).coef_)
