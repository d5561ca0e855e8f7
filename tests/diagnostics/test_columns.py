import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats import diagnostic

import skls
from skls import diagnostics as dg

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 4)), columns=["a", "b", "z", "y"]).assign(
    g=np.repeat(list("pqrstu"), 10),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.permutation(60), "D"),
)
X, y = DATA[["a", "b"]], DATA.y
PEER = sm.OLS(y, sm.add_constant(X)).fit()


@pytest.fixture(params=[None, "y ~ a + b"])
def model(request):
    return skls.WeightedLSRegressor(formula=request.param).fit(
        *([DATA] if request.param else [X, y])
    )


def pair(result):
    return result.statistic, result.p_value


def test_white_matches_statsmodels(model):
    want = diagnostic.het_white(PEER.resid, PEER.model.exog)[:2]
    assert_allclose(pair(dg.white_test(model, DATA, y)), want)
    assert_allclose(pair(dg.white_test(model, DATA, y, X + 1e6)), want)
    assert dg.white_test(model, DATA, y, ["g", "z"]).df == 5 + 2 + 5


@pytest.mark.filterwarnings("ignore:acorr_breusch_godfrey currently returns:FutureWarning")
def test_breusch_godfrey_matches_statsmodels(model):
    want = diagnostic.acorr_breusch_godfrey(PEER, nlags=3)[:2]
    assert_allclose(pair(dg.breusch_godfrey_test(model, DATA, y, lags=3)), want)


@pytest.mark.parametrize("lags", [1, 4])
def test_breusch_godfrey_is_n_times_r2(lags):
    for groups in (None, "g"):
        model = skls.GLSRegressor(formula="y ~ a + b", group_column=groups).fit(DATA)
        series = PEER.resid.groupby(DATA.g) if groups else PEER.resid
        earlier = [series.shift(lag).fillna(0) for lag in range(1, lags + 1)]
        fit = sm.OLS(PEER.resid, np.column_stack([PEER.model.exog, *earlier])).fit()
        result = dg.breusch_godfrey_test(model, DATA, lags=lags)
        assert_allclose([result.statistic, result.df], [60 * fit.rsquared, lags])


@pytest.mark.parametrize("test", [dg.durbin_watson_test, dg.breusch_godfrey_test])
def test_order_equals_sorting(model, test):
    ordered = DATA.sort_values("day")
    assert_allclose(pair(test(model, DATA, y, order="day")), pair(test(model, ordered, ordered.y)))


def test_other_columns_match_statsmodels(model):
    rows = np.arange(60.0)
    dummies = pd.get_dummies(DATA.g, drop_first=True, dtype=float)
    for columns, values in [("z", DATA.z), (["g"], dummies), ("(row)", rows), (rows, rows)]:
        want = diagnostic.het_breuschpagan(PEER.resid, sm.add_constant(values))[:2]
        assert_allclose(pair(dg.breusch_pagan_test(model, DATA, y, columns)), want)
    low, high = (sm.OLS(y[s], PEER.model.exog[s]).fit().ssr for s in (slice(30), slice(30, 60)))
    assert_allclose(dg.goldfeld_quandt_test(model, DATA, y, "(row)").statistic, high / low)


@pytest.mark.parametrize("test", [dg.spearman_test, dg.glejser_test, dg.goldfeld_quandt_test])
def test_columns_follow_dropped_rows(test):
    holes = DATA.assign(a=DATA.a.mask(DATA.index % 7 == 0))
    model = skls.WeightedLSRegressor(formula="y ~ a", missing="drop").fit(holes)
    want = pair(test(model, holes.dropna(), column=holes.dropna().z.tolist()))
    assert_allclose(pair(test(model, holes, column="z")), want)


def test_bad_columns_and_lags(model):
    for column, message in [("g", "labels"), ([1, 2], "60 rows"), (DATA.z.shift(), "missing")]:
        with pytest.raises(ValueError, match=message):
            dg.spearman_test(model, DATA, y, column)
    for lags in (0, 1.5, 57):
        with pytest.raises(ValueError, match="lags"):
            dg.breusch_godfrey_test(model, DATA, y, lags=lags)
