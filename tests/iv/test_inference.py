"""Estimates and tests, against linearmodels, dense formulas and auxiliary regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import IVRegressor, WeightedLSRegressor
from skls.exceptions import InferenceWarning

from .wages import DATA, FORMULA, INSTRUMENTS, TWO, columns, fitted, numbers

CLUSTER = {"cov_type": "cluster", "cluster_column": "firm"}
PANEL = {"group_column": "firm", "time_column": "year"}
COVARIANCES = [
    *({"cov_type": name} for name in ["classical", "HC0", "HC1", "HC2", "HC3", "HAC"]),
    CLUSTER,
    {"cov_type": "CR2", "cluster_column": "firm"},
    {"cov_type": "HAC", **PANEL},
    {"cov_type": "driscoll-kraay", **PANEL},
]
every_covariance = pytest.mark.parametrize("options", COVARIANCES, ids=str)
PEERS = [
    ({}, {"cov_type": "unadjusted"}),
    ({"cov_type": "HC1"}, {"cov_type": "robust"}),
    (CLUSTER, {"cov_type": "clustered", "clusters": DATA.firm}),
    ({"cov_type": "HAC", "max_lag": 3}, {"cov_type": "kernel", "bandwidth": 3}),
]
PARTS = DATA.y, columns(DATA), DATA[["x", "x2"]], DATA[["z1", "z2", "z3"]]
pytestmark = pytest.mark.filterwarnings("ignore:With .* clusters for", "ignore:.* times are few")


def linearmodels(name):
    return getattr(pytest.importorskip("linearmodels.iv"), name)


def weighted(estimator, formula, data=DATA, **options):
    return estimator(formula, **options).fit(data, sample_weight=data.w)


@pytest.mark.parametrize("method, peer", [("2sls", "IV2SLS"), ("liml", "IVLIML")])
@pytest.mark.parametrize("options, keywords", PEERS)
def test_against_linearmodels(method, peer, options, keywords):
    model = weighted(IVRegressor, TWO, method=method, **options)
    want = linearmodels(peer)(*PARTS, weights=DATA.w).fit(debiased=True, **keywords)
    stats = model.summary().stats
    assert_allclose(model.summary().table.estimate, want.params)
    assert_allclose(model.cov_params(), want.cov, rtol=1e-6)
    assert_allclose([model.kappa_, model.sigma2_ / DATA.w.mean()], [want.kappa, want.s2])
    assert_allclose([stats["r2"], stats["f_statistic"]], [want.rsquared, want.f_statistic.stat])


@pytest.mark.parametrize("method, peer", [("2sls", "IV2SLS"), ("liml", "IVLIML")])
def test_sargan(method, peer):
    want = linearmodels(peer)(*PARTS).fit().sargan
    got = IVRegressor(TWO, method=method).fit(DATA).sargan_test()
    assert_allclose(got, [want.stat, want.pval, want.df])


@pytest.mark.parametrize("options, keywords", PEERS[1:])
def test_hansen_is_the_criterion_of_two_step_gmm(options, keywords):
    weight = {key.replace("cov_", "weight_"): value for key, value in keywords.items()}
    want = linearmodels("IVGMM")(*PARTS, weights=DATA.w, **weight).fit().j_stat
    got = weighted(IVRegressor, TWO, **options).sargan_test()
    assert_allclose(got, [want.stat, want.pval, want.df])


@every_covariance
def test_the_covariance_is_the_second_stages_with_the_equations_residuals(options):
    model = IVRegressor(FORMULA, **options).fit(DATA)
    projected = DATA.assign(x=fitted(columns(DATA, "z1", "z2", "z3"), DATA.x))
    projected["y"] = model.predict(projected) + DATA.y - model.predict(DATA)
    want = WeightedLSRegressor("y ~ age + sex + x", **options).fit(projected)
    assert_allclose(model.summary().table, want.summary().table, rtol=1e-6)


@every_covariance
def test_each_test_is_that_of_its_regression(options):
    def test(formula, terms, **made):
        return weighted(WeightedLSRegressor, formula, DATA.assign(**made), **options).wald_test(
            terms
        )

    model = weighted(IVRegressor, FORMULA, **options)
    row, want = model.first_stage().loc["x"], test(f"x ~ {INSTRUMENTS}", "z1, z2, z3")
    assert_allclose([row.f_statistic, row.p_value, row.df_num, row.df_den], np.hstack(want))
    left = DATA.x - weighted(WeightedLSRegressor, f"x ~ {INSTRUMENTS}").predict(DATA)
    want = test("y ~ age + sex + x + left", "left", left=left)
    assert_allclose(np.hstack(model.endogeneity_test()), np.hstack(want))
    [ends] = model.anderson_rubin(0.99)
    for end in ends:
        found = test(f"u ~ {INSTRUMENTS}", "z1, z2, z3", u=DATA.y - end * DATA.x)
        assert_allclose(found.p_value, 0.01)


@pytest.mark.parametrize("cov_type", ["classical", "HC1"])
def test_the_anderson_rubin_set_in_all_its_shapes(cov_type):
    shapes, rng = set(), np.random.RandomState(1)
    reduced = WeightedLSRegressor("u ~ a + b", cov_type=cov_type)
    for _ in range(25):
        data = DATA[:60].assign(a=rng.normal(size=60), b=rng.normal(size=60))
        with pytest.warns(InferenceWarning, match="weak.*anderson_rubin"):
            model = IVRegressor("y ~ 1 | x ~ a + b", cov_type=cov_type).fit(data)
        if not (found := model.anderson_rubin(0.8) if model.sargan_test().p_value > 0.2 else []):
            continue
        shapes.add((len(found), int(np.isinf(found).sum())))
        for b in [-1e4, -5, 0, 1, 2, 4, 1e4]:
            p_value = reduced.fit(data.assign(u=data.y - b * data.x)).wald_test("a, b").p_value
            assert (p_value > 0.2) == any(low < b < high for low, high in found)
    assert shapes >= {(1, 0), (1, 2), (2, 2)}


def test_few_clusters_for_each_instrument_are_told():
    with pytest.warns(InferenceWarning, match="40 clusters for 3.*CR2"):
        IVRegressor(FORMULA, **CLUSTER).fit(DATA).anderson_rubin()


def test_instruments_that_contradict_each_other_leave_no_coefficient():
    model = IVRegressor(FORMULA).fit(DATA.assign(y=DATA.y + 3 * DATA.z3))
    with pytest.warns(InferenceWarning, match="empty"):
        assert model.anderson_rubin() == []


def test_endogenous_columns_whose_sum_is_an_instrument():
    """As schooling and experience add up to age."""
    data = DATA.assign(x2=DATA.z3 - DATA.x)
    both = IVRegressor(TWO).fit(data)
    one = IVRegressor("y ~ age + sex + z3 | x ~ z1 + z2").fit(data)
    assert_allclose(both.predict(data), one.predict(data))
    assert_allclose(np.hstack(both.endogeneity_test()), np.hstack(one.endogeneity_test()))


@pytest.mark.parametrize("method", ["2sls", "liml"])
@pytest.mark.parametrize("cov_type", ["classical", "HC1", "HC3", "CR2"])
def test_absorbed_effects_are_dummies(method, cov_type):
    options = {"method": method, "cov_type": cov_type}
    options |= {"cluster_column": "firm"} if cov_type == "CR2" else {}
    model = weighted(IVRegressor, FORMULA.replace("|", "| firm + year |"), **options)
    formula = FORMULA.replace("|", "+ factor(firm) + factor(year) |")
    want = weighted(IVRegressor, formula, **options)
    assert_allclose(model.predict(DATA), want.predict(DATA))
    assert_allclose(model.summary().stats["r2"], want.summary().stats["r2"])
    got, expected = np.delete([numbers(model), numbers(want)], [12, 13], axis=1)
    assert_allclose(got, expected, rtol=1e-6)
    if cov_type != "CR2":  # the 48 effects beside the constant leave Sargan's count
        assert_allclose(model.sargan_test().statistic, want.sargan_test().statistic * 352 / 400)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}, CLUSTER], ids=str)
def test_frequencies_are_repeated_rows(options):
    model = IVRegressor(FORMULA, method="liml", weight_kind="frequency", **options)
    got = numbers(model.fit(DATA, sample_weight=DATA["count"]))
    assert_allclose(got, numbers(model.fit(DATA.loc[DATA.index.repeat(DATA["count"])])))


@pytest.mark.parametrize("cov_type", ["classical", "HC1"])
def test_units_and_offsets_change_nothing(cov_type):
    model = IVRegressor(FORMULA, method="liml", cov_type=cov_type)
    want = numbers(model.fit(DATA))
    moved = DATA.assign(x=DATA.x + 1e6, y=DATA.y - 1e6, z1=DATA.z1 * 1e-80, age=DATA.age * 1e80)
    assert_allclose(numbers(model.fit(moved)), want, rtol=1e-6)


def test_a_close_fit_keeps_its_standard_errors():
    model = IVRegressor(FORMULA, cov_type="HC1")
    want = model.fit(DATA).summary().table.std_error, model.sargan_test()
    model.fit(DATA.assign(y=DATA.x + 1e-8 * DATA.y))
    assert_allclose(model.summary().table.std_error * 1e8, want[0], rtol=1e-5)
    assert_allclose(model.sargan_test(), want[1], rtol=1e-5)


def test_without_an_intercept():
    model = IVRegressor("y ~ 0 | x ~ z1 + z2", cov_type="HC0").fit(DATA)
    want = linearmodels("IV2SLS")(DATA.y, None, DATA.x, DATA[["z1", "z2"]]).fit()
    assert_allclose(model.summary().table.iloc[0, :2], [want.params.x, want.std_errors.x])
    assert_allclose(model.summary().stats["r2"], want.rsquared)
