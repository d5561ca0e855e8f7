"""Absorbed effects, against the fit with dummies."""

import pickle
import pickletools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, cross_val_score

import skls
from skls import WeightedLSRegressor, diagnostics
from skls.exceptions import InferenceWarning, RankWarning
from skls.linalg._internal import Factors

SLOPES = ["x", "z"]
#: What follows the bar, and the same as terms.
FACTORS = {
    "worker": "factor(worker)",
    "worker + firm": "factor(worker) + factor(firm)",
    "firm + worker + year": "factor(worker) + factor(firm) + factor(year)",
    "worker + side^year": "factor(worker) + interaction(side, year)",
    "side + year + worker": "factor(worker) + factor(year)",
}
ignoring_dummies = pytest.mark.filterwarnings(
    "ignore::skls.exceptions.RankWarning", "ignore::skls.exceptions.InferenceWarning"
)


def panel(n_workers=40, seed=0):
    """Workers keep to the firms of one side, so there are two connected sets."""
    rng = np.random.default_rng(seed)
    worker, year = np.repeat(np.arange(n_workers), 6), np.tile(np.arange(6), n_workers)
    n, side = len(worker), worker % 2
    firm = rng.integers(4, size=n) + 4 * side
    effects = rng.normal(size=n_workers)[worker] + rng.normal(size=8)[firm] + 0.3 * year
    x, z, noise, other = rng.normal(size=(4, n)) + [[1], [0], [0], [0]] * effects
    columns = {"x": x, "z": z + 5, "y": 2 + x - z + effects + noise, "v": other + effects}
    columns |= {"worker": worker, "firm": [f"f{k}" for k in firm], "year": year, "side": side}
    columns |= {"w": rng.integers(1, 4, n), "team": rng.integers(20, size=n)}
    return pd.DataFrame(columns).sample(frac=0.9, random_state=seed, ignore_index=True)


DATA = panel()
CHAIN = DATA[:3].assign(worker=[900, 901, 901], firm=["new", "new", DATA.firm[0]])


def both(factors="worker + firm", left="y", data=DATA, weights=None, **options):
    formulas = f"{left} ~ x + z | {factors}", f"{left} ~ x + z + {FACTORS[factors]}"
    return [WeightedLSRegressor(f, **options).fit(data, sample_weight=weights) for f in formulas]


@ignoring_dummies
@pytest.mark.parametrize("factors", FACTORS)
@pytest.mark.parametrize("kind", [None, "precision", "frequency"])
def test_equals_the_fit_with_dummies(factors, kind):
    weights = None if kind is None else DATA.w
    ours, dummies = both(factors, weights=weights, weight_kind=kind or "precision")
    assert list(ours.summary().table.index) == SLOPES
    assert_allclose(ours.contrast(SLOPES), dummies.contrast(SLOPES), rtol=1e-7, atol=1e-12)
    assert_allclose(ours.predict(DATA), dummies.predict(DATA), atol=1e-8)
    got, want = ours.summary().stats, dummies.summary().stats
    for name in ["n_obs", "df_resid", "rank", "sigma", "r2", "r2_adjusted", "loglik", "aic", "bic"]:
        assert_allclose(got[name], want[name], rtol=1e-8, err_msg=name)
    assert_allclose(got["f_statistic"], dummies.wald_test(SLOPES).statistic, rtol=1e-7)
    alone = WeightedLSRegressor(f"y ~ 1 | {factors}").fit(DATA, sample_weight=weights)
    left = [np.average((DATA.y - m.predict(DATA)) ** 2, weights=weights) for m in (ours, alone)]
    assert_allclose(got["r2_within"], 1 - left[0] / left[1])


@ignoring_dummies
@pytest.mark.parametrize("factors", ["worker", "firm + worker + year"])
@pytest.mark.parametrize("kind", [None, "precision", "frequency"])
@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3", "cluster", "CR2", "CR2 worker"])
def test_robust_errors_equal_those_with_dummies(factors, kind, cov_type):
    cov_type, *nested = cov_type.split()
    options = {"cov_type": cov_type, "weight_kind": kind or "precision"}
    if cov_type in ("cluster", "CR2"):
        options["cluster_column"] = "worker" if nested else "team"
    ours, dummies = both(factors, weights=None if kind is None else DATA.w, **options)
    assert_allclose(ours.contrast(SLOPES), dummies.contrast(SLOPES), rtol=1e-6, atol=1e-12)


@ignoring_dummies
def test_a_factor_nested_in_the_clusters_is_not_counted():
    data = DATA.assign(pair=DATA.worker // 2)
    options = {"cov_type": "cluster", "cluster_column": "pair"}
    ours, dummies = both("firm + worker + year", data=data, **options)
    n, counted = len(data), 2 + 1 + (8 - 1) + (6 - 1)
    want = dummies.contrast(SLOPES).std_error * np.sqrt((n - dummies.rank_) / (n - counted))
    assert_allclose(ours.contrast(SLOPES).std_error, want)


@pytest.mark.parametrize("cov_type", ["HC1", "HC3"])
def test_a_dummy_for_one_row_warns(cov_type):
    model = WeightedLSRegressor("y ~ x + once | worker + year", cov_type=cov_type)
    with pytest.warns(InferenceWarning, match="leverage one.*of 'once' are"):
        model.fit(DATA.assign(once=1.0 * (DATA.index == 5)))


def test_the_effects_have_mean_zero_and_add_up():
    model = WeightedLSRegressor("y ~ x | worker + side:year").fit(DATA, sample_weight=DATA.w)
    effects = model.absorbed_effects_
    cells = DATA.side.astype(str) + ":" + DATA.year.astype(str)
    parts = np.array([effects["worker"][DATA.worker], effects["side^year"][cells]])
    assert_allclose(parts @ DATA.w, 0, atol=1e-9)
    assert_allclose(
        model.intercept_ + model.coef_ * DATA.x.values + sum(parts), model.predict(DATA)
    )
    assert not hasattr(model.set_params(formula="y ~ x").fit(DATA), "absorbed_effects_")


@ignoring_dummies
def test_several_targets():
    ours, dummies = both(left="cbind(y, v)", cov_type="HC3")
    terms = ["y.x", "v.z", "y.x - v.x"]
    assert_allclose(ours.contrast(terms), dummies.contrast(terms), rtol=1e-6, atol=1e-12)
    assert_allclose(ours.predict(DATA), dummies.predict(DATA), atol=1e-8)
    assert list(ours.absorbed_effects_["firm"].columns) == ["y", "v"]


@pytest.mark.parametrize("alpha", [30.0, "gcv"])
def test_ridge_leaves_the_effects_free(alpha):
    model = WeightedLSRegressor("y ~ x + z + side | worker + firm", alpha=alpha).fit(DATA)
    dummies = pd.get_dummies(DATA[["worker", "firm"]].astype(str), dtype=float)
    A = np.c_[DATA[SLOPES], dummies]

    def hat(alpha):
        penalty = np.diag([alpha] * 2 + [0] * dummies.shape[1])
        return A @ np.linalg.pinv(A.T @ A + penalty, 1e-10, hermitian=True) @ A.T

    def gcv(alpha):
        return np.sum((DATA.y - hat(alpha) @ DATA.y) ** 2) / (len(A) - np.trace(hat(alpha))) ** 2

    assert_allclose(model.predict(DATA), hat(model.alpha_) @ DATA.y, atol=1e-7)
    assert_allclose(model.summary().stats["edf"], np.trace(hat(model.alpha_)))
    assert model.coef_[2] == 0
    if alpha == "gcv":
        assert gcv(model.alpha_) < min(gcv(model.alpha_ * 1.1), gcv(model.alpha_ / 1.1))


def test_singletons_count_nowhere_but_are_predicted():
    model = WeightedLSRegressor(
        "y ~ x | worker + firm", cov_type="cluster", cluster_column="worker"
    )
    want = model.fit(DATA).summary()
    got = model.fit(pd.concat([CHAIN, DATA], ignore_index=True)).summary()
    assert_allclose(got.table, want.table, rtol=1e-8)
    assert got.stats["n_singletons"] == 3
    assert all(got.stats[k] == want.stats[k] for k in ["n_obs", "n_clusters", "n_levels", "rank"])
    assert_allclose(model.predict(CHAIN), CHAIN.y)


def test_singletons_are_found_after_missing_and_weightless_rows():
    extra = DATA[:5].assign(worker=[900, 900, 901, 901, 902], w=[1, 0, 1, 1, 2])
    data = pd.concat([extra.assign(x=[1, 2, 3, np.nan, 5]), DATA], ignore_index=True)
    for kind, count in [("precision", 3), ("frequency", 2)]:
        model = WeightedLSRegressor("y ~ x | worker", missing="drop", weight_kind=kind)
        stats = model.fit(data, sample_weight=data.w).summary().stats
        assert (stats["n_singletons"], stats["n_dropped"]) == (count, 1)
    with pytest.raises(ValueError, match="every row is a singleton"):
        WeightedLSRegressor("y ~ x | worker^year").fit(DATA)


def test_missing_labels_and_levels_without_weight():
    data = DATA.assign(firm=DATA.firm.mask(DATA.index < 4), w=DATA.w * (DATA.worker != 7))
    model = WeightedLSRegressor("y ~ x | worker + firm")
    with pytest.raises(ValueError, match="absorbed column 'firm' has a missing label"):
        model.fit(data)
    kept = data.firm.notna() & (data.w > 0)
    want = model.fit(data[kept], sample_weight=data.w[kept]).predict(data[kept])
    got = model.set_params(missing="drop").fit_transform(data, sample_weight=data.w)[:, 0]
    assert_allclose(got[kept], want)
    assert np.isnan(got[~kept]).all()
    assert 7 not in model.absorbed_effects_["worker"].index
    assert model.score(data, sample_weight=data.w) == pytest.approx(model.summary().stats["r2"])


def test_new_levels_and_levels_of_different_sets():
    model = WeightedLSRegressor("y ~ x | worker + firm").fit(DATA)
    rows = pd.DataFrame({"x": 0.0, "worker": [-1, 0], "firm": "f5"})
    with pytest.raises(ValueError, match="'worker' has the new level '-1'"):
        model.predict(rows[:1])
    with pytest.raises(ValueError, match="'0' of 'worker' and 'f5' of 'firm', which no chain"):
        model.predict(rows[1:])
    with pytest.raises(ValueError, match="lacks the column 'firm'"):
        model.predict(rows.drop(columns="firm"))
    colleagues = DATA[DATA.side == 1].assign(x=0.0, firm="f5")
    got = model.set_params(unseen_levels="average").predict(rows)
    assert got[0] == pytest.approx(model.predict(colleagues).mean())
    assert got[1] - got[0] == pytest.approx(model.absorbed_effects_["worker"][0])


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_columns_that_the_effects_span_are_aliased(scale):
    age = scale * (1e4 + DATA.year / 3 + np.sqrt(DATA.worker))
    data = DATA.assign(age=age, more=age + scale * DATA.z)
    want = WeightedLSRegressor("y ~ x + z | worker + firm + year").fit(data).summary().table
    for terms, message in [("age", "span 'age'"), ("more", "'z', 'more' are dependent")]:
        with pytest.warns(RankWarning, match=message):
            model = WeightedLSRegressor(f"y ~ x + z + {terms} | worker + firm + year").fit(data)
        assert np.isnan(model.summary().table.std_error[terms])
        assert_allclose(model.summary().table.loc["x"], want.loc["x"], rtol=1e-6, atol=1e-12)


def test_the_parameter_the_dot_and_other_containers():
    polars = pytest.importorskip("polars")
    want = WeightedLSRegressor("y ~ x + z | worker + side^year").fit(DATA).predict(DATA)
    X = DATA[["worker", "x", "side", "z", "year"]]
    for given, options in [
        (X, {"absorb": ["worker", "side^year"]}),
        (X, {"formula": ". | factor(worker)", "absorb": ["side:year", "worker"]}),
        (X.to_numpy(), {"absorb": [0, "x2^x4"]}),
        (polars.DataFrame(X.to_dict("list")), {"absorb": ["worker", "side^year"]}),
    ]:
        model = WeightedLSRegressor(**options).fit(given, DATA.y)
        assert_allclose(model.predict(given), want)
        assert len(model.summary().table) == 2


@pytest.mark.parametrize(
    "options", [{"cov_type": "HC3"}, {"cov_type": "cluster", "cluster_column": ["team", "worker"]}]
)
def test_dask_equals_memory(options):
    dd = pytest.importorskip("dask.dataframe")
    data = pd.concat([CHAIN[2:], DATA, CHAIN[:2]], ignore_index=True)
    data = data.assign(w=data.w * (data.worker != 7), x=data.x.mask(data.index == 9))
    parts, formula = dd.from_pandas(data, npartitions=3), "y ~ x + z | worker + firm + side^year"
    ours, want = (
        WeightedLSRegressor(formula, missing="drop", **options).fit(d, sample_weight=d.w)
        for d in (parts, data)
    )
    assert_allclose(ours.summary().table, want.summary().table, rtol=1e-7, atol=1e-12)
    for name in ["n_obs", "n_dropped", "n_singletons", "rank", "r2", "r2_within"]:
        assert_allclose(ours.summary().stats[name], want.summary().stats[name])
    assert_allclose(ours.predict(parts[parts.w > 0]).compute(), want.predict(data[data.w > 0]))


def test_pickles_and_cross_validation():
    dated = DATA.assign(year=pd.to_datetime(DATA.year, unit="D"))
    model = WeightedLSRegressor("y ~ x | worker + firm + side^year", unseen_levels="average")
    stored = pickle.dumps(model.fit(dated))
    texts = [text for _, text, _ in pickletools.genops(stored) if isinstance(text, str)]
    assert not any(text.startswith(("pandas", "skls._")) for text in texts)
    assert_allclose(pickle.loads(stored).predict(dated), model.predict(dated))
    assert cross_val_score(model, dated, dated.y, cv=KFold(3)).min() > 0.3


@ignoring_dummies
def test_tests_of_terms_and_of_nested_models():
    data = DATA.assign(arm=list("abc") * (len(DATA) // 3))
    formulas = "y ~ arm * x | worker", "y ~ arm * x + factor(worker)"
    ours, dummies = (WeightedLSRegressor(formula).fit(data) for formula in formulas)
    for kind in (2, 3):
        assert_allclose(ours.anova(kind), dummies.anova(kind).drop("factor(worker)"), rtol=1e-7)
    assert_allclose(ours.pairwise("arm"), dummies.pairwise("arm"), rtol=1e-7)
    formulas = "y ~ x | worker", "y ~ x + factor(worker)", "y ~ x"
    small, small_dummies, pooled = (WeightedLSRegressor(formula).fit(data) for formula in formulas)
    want = dummies.likelihood_ratio_test(small_dummies)
    assert_allclose(ours.likelihood_ratio_test(small), want)
    with pytest.warns(InferenceWarning, match="absorbed effects differ"):
        assert_allclose(ours.likelihood_ratio_test(pooled), dummies.likelihood_ratio_test(pooled))
    assert "Absorbed: worker" in str(skls.inference.compare({"a": ours, "b": pooled}))


@ignoring_dummies
def test_diagnostics_equal_those_with_dummies():
    data = pd.concat([DATA, CHAIN], ignore_index=True)
    ours = WeightedLSRegressor("y ~ x + z | worker + firm").fit(data, sample_weight=data.w)
    dummies = both(weights=DATA.w)[1]

    def of_both(function):
        return [function(m, d, sample_weight=d.w) for m, d in [(ours, data), (dummies, DATA)]]

    for function in (diagnostics.influence, diagnostics.residuals):
        got, want = of_both(function)
        assert_allclose(got[:-3], want, atol=1e-7)
        assert got.iloc[-3:, -1].isna().all()
    got, want = of_both(diagnostics.durbin_watson_test)
    assert_allclose(got, want, rtol=1e-6)
    within = [WeightedLSRegressor(f"{v} ~ 1 | worker + firm") for v in SLOPES]
    x, z = (
        DATA[v] - m.fit(DATA, sample_weight=DATA.w).predict(DATA) for v, m in zip(SLOPES, within)
    )
    r2 = (DATA.w @ (x * z)) ** 2 / (DATA.w @ x**2) / (DATA.w @ z**2)
    assert_allclose(of_both(diagnostics.variance_inflation_factors)[0], 1 / (1 - r2))


def test_what_needs_errors_of_the_effects_is_refused():
    model = WeightedLSRegressor("y ~ x:factor(year) + factor(team) | year").fit(DATA)
    for action in [
        lambda: model.predict_interval(DATA),
        lambda: model.predict(DATA, return_std=True),
        lambda: model.marginal_means("team"),
        lambda: model.pairwise("year"),
    ]:
        with pytest.raises(ValueError, match="absorbed ones have none"):
            action()
    assert not hasattr(model, "predict_interval") and not hasattr(model, "marginal_means")
    for model in (WeightedLSRegressor("y ~ x | year"), WeightedLSRegressor(absorb=["year"])):
        assert not hasattr(model, "partial_fit") and not hasattr(model, "forget")
        with pytest.raises(ValueError, match="Absorbed effects cannot be used with partial_fit"):
            model.partial_fit(DATA)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (WeightedLSRegressor("y ~ x | wroker"), "Did you mean 'worker'"),
        (WeightedLSRegressor("y ~ x | worker[x]"), "Slopes cannot be absorbed"),
        (WeightedLSRegressor("y ~ x | log(year)"), "Only columns can be absorbed"),
        (WeightedLSRegressor("y ~ x | worker | firm"), "One single bar"),
        (WeightedLSRegressor("y ~ x | worker | z ~ v"), "no instruments"),
        (WeightedLSRegressor("y ~ x | z ~ v"), "no instruments"),
        (WeightedLSRegressor("y ~ 0 + x | worker"), "include the constant"),
        (WeightedLSRegressor("y ~ x | worker", solver="lsmr"), "lsmr"),
        (WeightedLSRegressor("y ~ x", absorb=["plant"]), "absorb names 'plant'"),
        (skls.GLSRegressor("y ~ x | worker"), "Only WeightedLSRegressor absorbs"),
        (skls.LinearMixedModel("y ~ x | worker"), "A bar needs parentheses"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(DATA)


def test_a_failure_to_converge_warns(monkeypatch):
    solve = Factors.solve
    monkeypatch.setattr(Factors, "solve", lambda *a: replace(solve(*a), converged=False, left=1e-4))
    with pytest.warns(ConvergenceWarning, match="residual of 1.0e-04"):
        model = WeightedLSRegressor("y ~ x | worker + firm").fit(DATA)
    assert "did not converge" in model.summary().notes[0]
