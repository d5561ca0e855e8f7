"""2SLS and 3SLS: the estimates and their covariance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning

from skls import SURRegressor

from .market import COMMON, DISTINCT, EQUATIONS, market, matrices, three_stage, with_ones

DATA = market()
OPPOSITE = "demand.p + supply.p = 0"
pytestmark = pytest.mark.filterwarnings("ignore:The equations have different instruments")
any_instruments = pytest.mark.parametrize("instruments", [COMMON, DISTINCT], ids=["same", "own"])

# Estimates and standard errors from R's systemfit.
SYSTEMFIT = {
    "distinct": (
        [
            10.69458537,
            -0.9891339842,
            1.889594479,
            1.167541192,
            0.9720173402,
            -1.959257998,
            0.9640347256,
        ],
        [
            0.622265357,
            0.08570971736,
            0.1238710848,
            0.5408680351,
            0.06383907881,
            0.08634555369,
            0.05712761405,
        ],
    ),
    "distinct 2SLS": (
        [
            10.66509238,
            -0.9889331089,
            1.899111731,
            0.9532042243,
            0.9888077366,
            -1.965064579,
            0.9905813027,
        ],
        [
            0.623400201,
            0.08571009991,
            0.1244638534,
            0.5888151689,
            0.06456532069,
            0.08871069072,
            0.07146772835,
        ],
    ),
    "iterated, restricted": (
        [
            10.51062135,
            -0.9490156614,
            1.826445387,
            1.319590215,
            0.9490156614,
            -1.917154401,
            0.9417242859,
        ],
        [
            0.2610516322,
            0.04994389173,
            0.11919427,
            0.3997245521,
            0.04994389173,
            0.08548362086,
            0.05585231267,
        ],
    ),
    "terms": (
        [
            10.41516062,
            -0.9364731051,
            1.819762339,
            1.274273772,
            0.9534556186,
            -1.915694196,
            0.9418454159,
        ],
        [
            0.6151470657,
            0.08394767757,
            0.1211791878,
            0.5408452211,
            0.06374172239,
            0.08531609274,
            0.05655166388,
        ],
    ),
}
OPTIONS = {
    "distinct": {"instruments": DISTINCT},
    "distinct 2SLS": {"instruments": DISTINCT, "sigma_structure": "diagonal"},
    "iterated, restricted": {"method": "iterated", "restrictions": OPPOSITE},
    "terms": {"instruments": "~ income + cost + rain + I(tax ** 2) + season"},
}


def system(equations=EQUATIONS, instruments=COMMON, **options):
    return SURRegressor(equations, instruments=instruments, **options)


def estimates(model):
    return model.summary().table[["estimate", "std_error"]].to_numpy().T


def assert_matches(model, params, cov):
    assert_allclose(estimates(model)[0], params, rtol=1e-7)
    assert_allclose(model.cov_params(), cov, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("case", OPTIONS)
def test_systemfit(case):
    model = system(dof_correction="geomean", **OPTIONS[case]).fit(DATA)
    assert_allclose(estimates(model), SYSTEMFIT[case], rtol=1e-7)


@any_instruments
@pytest.mark.parametrize("ours, theirs", [("classical", "unadjusted"), ("HC0", "robust")])
def test_linearmodels(instruments, ours, theirs):
    peer = pytest.importorskip("linearmodels.system")
    listed = instruments if isinstance(instruments, dict) else dict.fromkeys(EQUATIONS, COMMON)
    data, apart = DATA.assign(one=1.0), {}
    for name, own in {"demand": ["income"], "supply": ["cost", "rain"]}.items():
        apart[name] = {
            "dependent": data.q,
            "exog": data[["one", *own]],
            "endog": data.p,
            "instruments": data[[column for column in listed[name] if column not in own]],
        }
    expected, order = peer.IV3SLS(apart).fit(method="gls", cov_type=theirs), [0, 2, 1, 3, 6, 4, 5]
    model = system(instruments=instruments, cov_type=ours).fit(DATA)
    assert_matches(model, expected.params.iloc[order], expected.cov.iloc[order, order])


@any_instruments
@pytest.mark.parametrize("solver", ["cholesky", "qr", "gqr"])
@pytest.mark.parametrize(
    "options, dense",
    [
        ({}, {}),
        ({"sigma_structure": "diagonal"}, {"diagonal": True}),
        ({"method": "iterated"}, {"steps": 40}),
        ({"restrictions": OPPOSITE}, {"restriction": [0, 1, 0, 0, 1, 0, 0]}),
    ],
)
def test_the_kronecker_formula_with_weights(instruments, solver, options, dense):
    model = system(instruments=instruments, solver=solver, **options).fit(DATA, None, DATA.w)
    assert_matches(model, *three_stage(*matrices(DATA, instruments), DATA.w, **dense)[:2])


@any_instruments
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cluster_column": "town"},
        {"cov_type": "HAC", "max_lag": 3},
    ],
)
def test_sandwiches(instruments, options):
    dense, town = three_stage(*matrices(DATA, instruments), DATA.w), DATA.town.to_numpy()
    lags = np.abs(np.subtract.outer(np.arange(120), np.arange(120)))
    kernel = {
        "HC0": np.eye(120),
        "cluster": (town[:, None] == town) * (15 / 14) * (239 / 233),
        "HAC": np.maximum(1 - lags / 4, 0) * (240 / 233),
    }[options["cov_type"]]
    cov = dense.cov @ dense.scores.T @ kernel @ dense.scores @ dense.cov
    model = system(instruments=instruments, **options).fit(DATA, None, DATA.w)
    assert_matches(model, dense.params, cov)


def test_equations_without_an_intercept():
    ys, Xs, Zs = matrices(DATA)
    bare = [X[:, 1:] for X in Xs]
    one = system(EQUATIONS | {"supply": "q ~ p + cost + rain - 1"}).fit(DATA)
    assert_matches(one, *three_stage(ys, [Xs[0], bare[1]], Zs)[:2])
    both = system({name: text + " - 1" for name, text in EQUATIONS.items()}).fit(DATA)
    assert_matches(both, *three_stage(ys, bare, Zs)[:2])
    nowhere = system(fit_intercept=False).fit(DATA)
    assert_matches(nowhere, *three_stage(ys, bare, [Z[:, 1:] for Z in Zs])[:2])


def test_columns_by_position_in_any_units():
    units = np.array([1e6, 1e-6, 1, 1e3, 1e-3])
    X, Y = (DATA[["p", *COMMON]].to_numpy() + 1e5) * units, DATA[["q", "q"]].to_numpy()
    model = system([[0, 1], [0, 2, 3]], [1, 2, 3, 4]).fit(X, Y)
    assert_allclose(model.predict(X), system().fit(DATA).predict(DATA), rtol=1e-7)


def test_terms_beside_lists_of_columns():
    equations = {"demand": ["p", "income"], "supply": ["p", "cost", "rain"]}
    model = system(equations, [*COMMON[:3], "I(tax ** 2)", "season"], dof_correction="geomean")
    model.fit(DATA.drop(columns="q"), pd.DataFrame({"demand": DATA.q, "supply": DATA.q}))
    assert_allclose(estimates(model), SYSTEMFIT["terms"], rtol=1e-7)


def test_redundant_instruments_count_once():
    model = system(instruments=[*COMMON, "I(cost - 2 * tax)"]).fit(DATA)
    assert_matches(model, *three_stage(*matrices(DATA))[:2])
    assert model.sargan_test().df == 3


def test_exogenous_regressors_give_sur():
    equations = {"q": "q ~ income", "p": "p ~ cost + rain"}
    assert_allclose(
        estimates(system(equations).fit(DATA)), estimates(system(equations, None).fit(DATA))
    )


@pytest.mark.parametrize("extra", ["rest ~ p + income", "rest ~ q"])
def test_a_redundant_equation_or_an_identity_changes_nothing(extra):
    model = system(EQUATIONS | {"rest": extra}).fit(DATA.assign(rest=50 - DATA.q))
    plain = system().fit(DATA)
    assert_allclose(estimates(model)[:, :7], estimates(plain), rtol=1e-7)
    assert_allclose(model.sargan_test(), plain.sargan_test(), rtol=1e-7)


def test_batches_and_a_rolling_window():
    terms = [*COMMON, "season"]
    model = system(instruments=terms)
    with pytest.warns(UserWarning, match="not fitted yet"):
        model.partial_fit(DATA[:6])
    model = pickle.loads(pickle.dumps(model.partial_fit(DATA[6:90]))).partial_fit(DATA[90:])
    assert_allclose(estimates(model), estimates(system(instruments=terms).fit(DATA)))
    rest = system(instruments=terms).fit(DATA[30:])
    assert_allclose(estimates(model.forget(DATA[:30])), estimates(rest))
    assert_allclose(model.sargan_test(), rest.sargan_test())
    with pytest.raises(ValueError, match="'tax'"):
        model.partial_fit(DATA.drop(columns="tax"))
    with pytest.raises(ValueError, match="instruments was"):
        model.set_params(instruments=COMMON).partial_fit(DATA)


def test_a_column_that_forgetting_empties_drops_out():
    data = DATA.assign(early=DATA.noise * (DATA.index < 30))
    model = system(instruments=[*COMMON, "early"]).fit(data)
    with pytest.warns(LinAlgWarning, match="'early'"):
        model.forget(data[:30])
    assert_allclose(estimates(model), estimates(system().fit(data[30:])))
    model = system(EQUATIONS | {"supply": "q ~ p + cost + rain + early"}, None).fit(data)
    with pytest.warns(UserWarning, match="rank deficient"), pytest.warns(LinAlgWarning):
        assert model.forget(data[:30]).rank_ == 7


def test_dask():
    frames = pytest.importorskip("dask.dataframe")
    model = system(instruments=[*COMMON, "season"], cov_type="cluster", cluster_column="town")
    expected = estimates(model.fit(DATA))
    assert_allclose(estimates(model.fit(frames.from_pandas(DATA, npartitions=3))), expected)


def test_a_gap_in_an_instrument_costs_the_fit_a_row_but_not_the_prediction():
    data = DATA.assign(tax=DATA.tax.mask(DATA.index < 10))
    expected = estimates(system().fit(DATA[10:]))
    lists = system([["p", "income"], ["p", "cost", "rain"]], missing="drop")
    for model in system(missing="drop").fit(data), lists.fit(data, data[["q", "q"]].to_numpy()):
        assert_allclose(estimates(model), expected)
        assert np.isfinite(model.predict(data)).all()
    with pytest.raises(ValueError, match="'tax'"):
        system().fit(data)


def test_predictions_and_inference_need_no_instruments():
    equations = EQUATIONS | {"demand": "q ~ p + income + season"}
    model = system(equations, [*COMMON[:3], "season * tax"]).fit(DATA)
    new, table = DATA.drop(columns=["tax", "q"]), model.summary().table
    design = model.design_matrix(new)
    assert list(design) == list(model.term_names_) and model.coef_.shape == (2, 6)
    supply = with_ones(DATA, ["p", "cost", "rain"]) @ table.estimate["supply"]
    assert_allclose(model.predict_interval(new)[:, 1].mean(axis=1), supply)
    assert model.score(DATA.drop(columns="tax")) == model.score(DATA)
    means = model.marginal_means("season").estimate
    assert_allclose(means.mean(), model.predict(new)[:, 0].mean())
    assert_allclose(model.anova().statistic["supply", "p"], table.statistic["supply", "p"] ** 2)
    assert_allclose(model.contrast(OPPOSITE).p_value, model.wald_test(OPPOSITE).p_value)
