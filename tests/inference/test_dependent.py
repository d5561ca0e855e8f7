"""Clustered, CR2 and HAC errors. The figures are those of R's sandwich and clubSandwich."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skls import GLSRegressor, LinearMixedModel, SURRegressor, diagnostics
from skls import WeightedLSRegressor as WLS
from skls.covariance import AR1, Exchangeable, ExpVariance, StratifiedVariance

i = np.arange(150)
D = pd.DataFrame({"g": (i**1.3 // 38).astype(int), "h": i % 16, "t": i, "w": 1 + i % 4})
D = D.assign(a=np.sin(i * i), b=np.cos(D.g * 2.0) + np.sin(i) / 3, k=2 * D.g + i % 2)
D["y"] = D.a + 2 * np.sin(D.g**2) + np.cos(3.0 * D.k**2) + np.sin(i**3 % 101) + np.cos(D.h**2)
D["z"] = D.y / 2 + np.cos(i**3 % 89)
F, BY_G = "y ~ a + b", {"formula": "y ~ a + b", "group_column": "g"}
CASES = {
    "cluster": (WLS(formula=F, cov_type="cluster", cluster_column="g"), D.w),
    "two-way": (WLS(formula=F, cov_type="cluster", cluster_column=["g", "h"]), None),
    "hac": (WLS(formula=F, cov_type="HAC", time_column="t"), D.w),
    "cr2": (WLS(formula=F, cov_type="CR2", cluster_column="g"), None),
    "cr2-weights": (WLS(formula=F, cov_type="CR2", cluster_column="g"), D.w),
    "cr2-dummies": (WLS(formula=F + " + factor(g)", cov_type="CR2", cluster_column="g"), D.w),
    "gls-ar1": (GLSRegressor(correlation=AR1(), time_column="t", cov_type="CR2", **BY_G), None),
    "gls-equal": (GLSRegressor(correlation=Exchangeable(), cov_type="CR2", **BY_G), None),
    "gls-cluster": (GLSRegressor(correlation=Exchangeable(), cov_type="cluster", **BY_G), None),
    "mixed": (LinearMixedModel(F + " + (1 | g)", cov_type="CR2"), None),
    "mixed-nested": (LinearMixedModel(F + " + (1 | g/k)", cov_type="CR2"), None),
    "mixed-cluster": (LinearMixedModel(F + " + (1 | g)", cov_type="cluster"), None),
}


@pytest.mark.parametrize("name", CASES)
def test_against_r(name):
    want = json.loads(Path(__file__).with_name("dependent.json").read_text())[name]
    (model, weights), rows = CASES[name], D.sample(frac=1, random_state=0)
    model.fit(rows, sample_weight=None if weights is None else weights[rows.index])
    model, rtol = pickle.loads(pickle.dumps(model)), 1e-7 if isinstance(model, WLS) else 1e-4
    found = model.contrast(["a", "b"])
    assert_allclose(found.std_error, want["se"], rtol=rtol)
    assert_allclose(found.df, want["df"], rtol=rtol)
    if "htz" in want:
        test = model.wald_test("a = 0, b = 0")
        assert_allclose([test.statistic, test.df[1]], want["htz"], rtol=rtol)
    assert np.isfinite(model.predict_interval(D[:3], kind="mean")).all()


@pytest.mark.parametrize("cov_type", ["cluster", "CR2"])
def test_frequencies_repeat_rows(cov_type):
    model = WLS(formula=F, cov_type=cov_type, cluster_column="g", weight_kind="frequency")
    counts = np.where(D.g == 3, 0, D.w - 1)
    found = model.fit(D, sample_weight=counts).summary().table
    assert_allclose(found, model.fit(D.loc[D.index.repeat(counts)]).summary().table, rtol=1e-8)


@pytest.mark.parametrize(
    "options", [{"cov_type": "cluster", "cluster_column": "g"}, {"cov_type": "HAC"}]
)
def test_a_system_with_common_regressors_is_least_squares(options):
    X, Y = D[["a", "b", "g"]], D[["y", "z"]]
    found = SURRegressor(**options).fit(X, Y, D.w).cov_params()
    factor = 299 / 298 if "cluster_column" in options else 1  # N - 1 counts both equations' rows
    assert_allclose(found, WLS(**options).fit(X, Y, D.w).cov_params() * factor, rtol=1e-8)


def test_scores_merge_over_partitions():
    frame = pytest.importorskip("dask.dataframe").from_pandas(D, npartitions=4)
    model = WLS(formula=F, cov_type="cluster", cluster_column=["g", "h"])
    assert_allclose(model.fit(frame).cov_params(), model.fit(D).cov_params(), rtol=1e-9)


def test_cluster_columns_are_roles():
    data = D[["y", "a", "b"]].assign(g=D.g.astype(str).mask(i == 5))
    options = {"cov_type": "cluster", "cluster_column": "g", "missing": "drop"}
    found = WLS(formula="y ~ .", **options).fit(data).cov_params()
    rest = D.drop(index=5)
    assert_allclose(found, WLS(features=["a", "b"], **options).fit(rest, rest.y).cov_params())


def test_few_clusters_and_crossed_factors():
    with pytest.warns(UserWarning, match="CR2"):
        WLS(formula=F, cov_type="cluster", cluster_column="w").fit(D)
    with pytest.raises(ValueError, match="crossed"):
        LinearMixedModel(F + " + (1 | g) + (1 | h)", cov_type="CR2").fit(D)


def test_likelihood_ratio_of_least_squares():
    small, large = WLS(formula="y ~ a").fit(D), WLS(features=["a", "b"]).fit(D, D.y)
    ratio = small.sigma2_ * 148 / (large.sigma2_ * 147)
    assert large.likelihood_ratio_test(small).statistic == pytest.approx(150 * np.log(ratio))
    assert large.likelihood_ratio_test(LinearMixedModel(F + " + (1|g)", method="ml").fit(D)).df == 1
    assert large.likelihood_ratio_test(GLSRegressor(formula="y ~ a", method="ml").fit(D)).df == 1
    with pytest.raises(ValueError, match="not nested"):
        large.likelihood_ratio_test(WLS(formula="y ~ a").fit(D, sample_weight=D.w))
    with pytest.warns(UserWarning, match="lacks the regressors 't'"):
        large.likelihood_ratio_test(WLS(formula="y ~ t").fit(D))


def test_likelihood_ratio_of_systems():
    def fit(*equations, **options):
        return SURRegressor(list(equations), method="iterated", **options).fit(D)

    large = fit(F, "z ~ a + b")
    test = large.likelihood_ratio_test(fit("z ~ a + b", "y ~ a"))
    fixed = fit(F, "z ~ a + b", restrictions="y.b = 0")
    assert_allclose(large.likelihood_ratio_test(fixed), test, rtol=1e-6)
    assert fixed.likelihood_ratio_test(fit("y ~ a", "z ~ a")).df == 1
    with pytest.raises(ValueError, match="not nested"):
        fixed.likelihood_ratio_test(fit(F, "z ~ a", restrictions="y.b = 1"))


@pytest.mark.parametrize("cov_type", ["cluster", "CR2"])
@pytest.mark.parametrize("variance", [StratifiedVariance("s"), ExpVariance("a", by="s")], ids=repr)
@pytest.mark.parametrize("kind", [GLSRegressor, LinearMixedModel])
def test_a_stratum_of_weight_zero_is_as_if_left_out(kind, variance, cov_type):
    data = D.assign(s=np.where(i % 9 == 0, 2, i % 2))
    weights, kept = D.w * (data.s != 2), data[data.s != 2]
    options = BY_G if kind is GLSRegressor else {"formula": F + " + (1 | g)"}
    found = kind(variance=variance, cov_type=cov_type, **options).fit(data, sample_weight=weights)
    want = kind(variance=variance, cov_type=cov_type, **options).fit(kept, sample_weight=kept.w)
    assert_allclose(found.summary().table, want.summary().table, rtol=1e-7)
    assert_allclose(
        diagnostics.condition_number(found, data, sample_weight=weights),
        diagnostics.condition_number(want, kept, sample_weight=kept.w),
    )


@pytest.mark.parametrize("cov_type", ["classical", "HC3", "HAC", "cluster", "CR2"])
def test_without_coefficients_an_interval_is_students(cov_type):
    column = "g" if cov_type in ("cluster", "CR2") else None
    model = WLS(formula="y ~ 0 + offset(a)", cov_type=cov_type, cluster_column=column).fit(D)
    half = stats.t.ppf(0.975, len(D)) * np.sqrt(np.mean((D.y - D.a) ** 2))
    assert_allclose(model.predict_interval(D), np.c_[D.a - half, D.a + half])
    assert_allclose(model.predict_interval(D, kind="mean"), np.c_[D.a, D.a])


@pytest.mark.filterwarnings("ignore:The design is rank deficient")
@pytest.mark.parametrize("formula", ["y ~ 0 + offset(a)", "y ~ 0 + I(0 * a)"])
@pytest.mark.parametrize("name", ["cr2", "gls-ar1", "gls-equal", "mixed", "mixed-nested"])
def test_cr2_of_nothing_is_the_classical_fit(name, formula):
    model = clone(CASES[name][0])
    found = model.set_params(formula=model.formula.replace(F, formula)).fit(D).predict_interval(D)
    model.set_params(cov_type="classical", **({"cluster_column": None} if name == "cr2" else {}))
    assert_allclose(found, model.fit(D).predict_interval(D))


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("kind", [WLS, SURRegressor])
def test_hac_follows_an_ordered_categorical(kind, missing):
    names, rows = [f"week {t}" for t in D.t], D.sample(frac=1, random_state=0)
    X = rows[["a", "b"]].assign(t=pd.Categorical.from_codes(rows.t, names, ordered=True))
    model = kind(cov_type="HAC", time_column="t", missing=missing)
    want = kind(cov_type="HAC").fit(D[["a", "b"]], D[["y", "z"]]).cov_params()
    assert_allclose(model.fit(X, rows[["y", "z"]]).cov_params(), want, rtol=1e-9)
    with pytest.raises(ValueError, match="no order. Make it an ordered categorical"):
        model.fit(X.astype({"t": str}), rows[["y", "z"]])


PANEL = D.iloc[:64].assign(age=i[:64] // 16)
WITH_DUMMIES = "y ~ age + factor(h)"


@pytest.mark.parametrize(
    "model",
    [
        WLS(formula=WITH_DUMMIES, cov_type="cluster", cluster_column="h"),
        WLS(formula=WITH_DUMMIES, cov_type="CR2", cluster_column="h"),
        GLSRegressor(formula=WITH_DUMMIES, cov_type="CR2", group_column="h"),
        SURRegressor([WITH_DUMMIES, "z ~ age"], cov_type="cluster", cluster_column="h").set_params(
            sigma_structure="diagonal"
        ),
    ],
)
def test_clustered_errors_that_vanish(model):
    with pytest.warns(UserWarning, match="zero but for rounding") as caught:
        model.fit(PANEL)
    message = str(caught[0].message)
    assert "factor(h)" in message and "'age'" not in message


@pytest.mark.parametrize("cov_type", ["cluster", "CR2"])
def test_a_mixed_models_clustered_errors_that_vanish(cov_type):
    """With age centred, each group's own rows determine its dummy."""
    model = LinearMixedModel("y ~ factor(h) + (0 + age | h)", cov_type=cov_type)
    with pytest.warns(UserWarning, match=r"factor\(h\).*zero but for rounding"):
        model.fit(PANEL.assign(age=PANEL.age - 1.5))
    assert any("zero but for rounding" in note for note in model.summary().notes)


def test_an_exact_fit_may_have_no_clustered_error():
    model = WLS(formula="y ~ age", cov_type="cluster", cluster_column="h")
    assert model.fit(PANEL.assign(y=2 * PANEL.age)).summary().table.std_error.max() < 1e-12


def test_a_systems_ratio_test_does_not_see_later_changes_to_the_data():
    X, Y = D[["a", "b"]].to_numpy(copy=True), D[["y", "z"]].to_numpy(copy=True)
    small = SURRegressor([[0], [1]], method="iterated").fit(X, Y)
    large = SURRegressor([[0, 1], [1]], method="iterated").fit(X.copy(), Y.copy())
    X[:], Y[:] = 0, 0
    result = large.likelihood_ratio_test(small)
    assert_allclose(result.statistic, 2 * (large.loglik_ - small.loglik_))
