"""trial.json holds the figures of car's Anova, emmeans and pbkrtest."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skls import LinearMixedModel, WeightedLSRegressor
from skls.covariance import AR1, PowerVariance
from skls.inference._estimates import t_quantile
from skls.inference._means import StudentizedRange
from skls.mixed._several_factors import _sensitivity

from .trial import trial

DATA, R = trial(), json.loads(Path(__file__).with_name("trial.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:The design is rank deficient")


@pytest.mark.parametrize("formula", [f for f in R if "|" not in f])
def test_terms_and_means_are_those_of_r(formula):
    model = WeightedLSRegressor(formula=formula).fit(DATA)
    found = {
        "anova2": model.anova().iloc[:, :2],
        "anova3": model.anova(3).iloc[:, :2],
        "means": model.marginal_means("a")[["estimate", "std_error", "df"]],
        "pairs": model.pairwise("a", at={"x": 2})[["estimate", "std_error", "p_value", "ci_low"]],
    }
    for key, expected in R[formula].items():
        assert_allclose(found[key], np.array(expected, float), rtol=1e-3, atol=1e-7, err_msg=key)


@pytest.mark.parametrize("formula", [f for f in R if "|" in f])
def test_kenward_roger_is_pbkrtests(formula):
    model = LinearMixedModel(formula, df_method="kenward-roger").fit(DATA)
    report = model.summary()
    assert_allclose(model.anova(3).iloc[:, :3], R[formula]["anova3"], rtol=1e-3)
    assert_allclose(np.c_[report.table.std_error, report.df], R[formula]["terms"], rtol=1e-3)


@pytest.mark.parametrize("factors", [["g"], ["g", "h"]])
@pytest.mark.parametrize("method", ["reml", "ml", "kenward-roger"])
def test_weighted_degrees_of_freedom_are_the_dense_ones(factors, method):
    options = {"df_method": method} if method == "kenward-roger" else {"method": method}
    formula = "y ~ a + c + x" + "".join(f" + (1 | {name})" for name in factors)
    model = LinearMixedModel(formula, **options).fit(DATA, sample_weight=DATA.w)
    X = np.c_[np.ones(len(DATA)), model.design_matrix(DATA)]
    moves = [np.equal.outer(*[DATA[name].to_numpy()] * 2) for name in factors]
    moves = np.array([*moves, np.diag(1 / DATA.w)])
    variances = [model.effects_covs_[name].iloc[0, 0] for name in factors] + [model.sigma2_]
    precision = np.linalg.inv(np.tensordot(variances, moves, 1))
    covariance = np.linalg.inv(X.T @ precision @ X)
    F = precision @ X @ covariance
    P = precision if method == "ml" else precision - F @ X.T @ precision
    spread = np.linalg.inv(np.einsum("iab,jba->ij", P @ moves, P @ moves) / 2)
    slopes = (F.T @ moves @ F).diagonal(axis1=1, axis2=2)
    df = 2 * covariance.diagonal() ** 2 / np.einsum("ik,ij,jk->k", slopes, spread, slopes)
    assert_allclose(model.summary().df, np.minimum(df, 144), rtol=1e-5)
    if method == "kenward-roger":
        covariance += 2 * np.einsum("ij,iak,jal->kl", spread, moves @ F, P @ moves @ F)
    assert_allclose(model.cov_params(), covariance, rtol=1e-5, atol=1e-9)


def test_a_joint_test_has_the_degrees_of_freedom_of_fai_and_cornelius():
    """Its F is a mean of q independent t^2, whose sum has the mean E. Then df = 2 E / (E - q)."""
    model = LinearMixedModel("y ~ c + x + (1 | g)").fit(DATA)
    X = np.c_[np.ones(len(DATA)), model.design_matrix(DATA)]
    moves = np.array([np.equal.outer(*[DATA.g.to_numpy()] * 2), np.eye(len(DATA))])
    variances = [model.effects_covs_["g"].iloc[0, 0], model.sigma2_]
    precision = np.linalg.inv(np.tensordot(variances, moves, 1))
    covariance = np.linalg.inv(X.T @ precision @ X)
    F = precision @ X @ covariance
    P = precision - F @ X.T @ precision
    spread = np.linalg.inv(np.einsum("iab,jba->ij", P @ moves, P @ moves) / 2)
    # These contrasts have unit variance, and are independent whatever the two variances are.
    parts = F[:, 1:] @ linalg.eigh(F[:, 1:].T @ moves[0] @ F[:, 1:], covariance[1:, 1:])[1]
    slopes = (parts.T @ moves @ parts).diagonal(axis1=1, axis2=2)
    each = 2 / np.einsum("ik,ij,jk->k", slopes, spread, slopes)
    assert each.max() > 5 * each.min()  # so that no other average would do
    mean = np.sum(each / (each - 2))
    test = model.wald_test([({term: 1}, 0) for term in model.summary().table.index[1:]])
    assert_allclose(test.df, [3, 2 * mean / (mean - 3)], rtol=1e-5)
    assert_allclose(test.p_value, stats.f.sf(test.statistic, *test.df))


def test_the_average_information_is_near_the_expected(monkeypatch):
    model = LinearMixedModel("y ~ a + c + x + (1 | g/k)")
    exact = model.fit(DATA).summary().df
    for name in ("_FEW_COLUMNS", "_AFFORDABLE"):
        monkeypatch.setattr(_sensitivity, name, 0)
    assert_allclose(model.fit(DATA).summary().df, exact, rtol=0.05)


def test_the_interval_of_sigma_allows_for_the_variance_function():
    model = LinearMixedModel("y ~ a + x + (1 | g)", correlation=AR1(), variance=PowerVariance("x"))
    row = model.fit(DATA).covariance_table().loc["(residual): sd"]
    assert_allclose(row, [1.542568, 1.104601, 2.154184], rtol=0.05)  # nlme's intervals


@pytest.mark.parametrize("count", [3, 50])
def test_studentized_range(count):
    t, df = np.array([30, 0.5, 4, 3, 4.5]), np.array([1, 2.5, 9, 140, 5000])
    ours, theirs = StudentizedRange(count), stats.studentized_range
    assert_allclose(ours.tail(t, df), theirs.sf(t * 2**0.5, count, df), rtol=1e-5)
    quantiles = ours.quantile(0.95, np.geomspace(1, 500, 100))[::33]
    assert_allclose(theirs.cdf(quantiles * 2**0.5, count, np.geomspace(1, 500, 4)), 0.95, rtol=1e-6)


def test_quantiles_for_many_rows():
    df = np.r_[np.nan, np.geomspace(1, 1e6, 10_001)]
    assert_allclose(t_quantile(0.99, df), stats.t.ppf(0.995, df), rtol=1e-8)


def test_holm_rejects_nothing_after_a_pair_that_it_keeps():
    """The two largest differences are about equal, so the second's 2 p is below the first's 3 p."""
    means, errors = np.repeat([0.0, 0.05, 1.6], 4), np.tile([-1.0, -0.5, 0.5, 1.0], 3)
    data = pd.DataFrame({"a": np.repeat(list("pqr"), 4), "y": means + errors})
    table = WeightedLSRegressor(formula="y ~ a").fit(data).pairwise("a", adjust="holm")
    error = np.sqrt(errors @ errors / 9 / 2)
    near, first, second = 2 * stats.t.sf(np.array([0.05, 1.6, 1.55]) / error, 9)
    assert first < second < 1.5 * first
    assert_allclose(table.p_value, [near, 3 * first, 3 * first])
    assert_allclose(table.ci_high - table.estimate, stats.t.isf(0.025 / 3, 9) * error)


@pytest.mark.parametrize("adjust", ["tukey", "holm"])
def test_an_empty_cell_is_no_part_of_a_family(adjust):
    model = WeightedLSRegressor(formula="y ~ a * b").fit(DATA.query("a != 'r' or b != 'v'"))
    table = model.pairwise("a", by="b", adjust=adjust).loc["v"]
    assert table.estimate.isna().tolist() == [False, True, True]
    assert_allclose(table, model.pairwise("a", by="b", adjust=None).loc["v"])


@pytest.mark.parametrize("value", [np.inf, [[1, 2]], [1, 1], [], np.nan])
def test_bad_values_in_at(value):
    with pytest.raises(ValueError, match="at .*'x'"):
        WeightedLSRegressor(formula="y ~ a + x").fit(DATA).marginal_means("a", at={"x": value})


def test_odd_names_in_text():
    X = DATA[["x", "w", "g", "h"]].set_axis(["a", "a b", "a-b", "2"], axis=1)
    model = WeightedLSRegressor().fit(X, DATA.y)
    table, b = model.contrast("a b = a-b = `2`, 2.5 a"), model.coef_
    assert table.index.tolist() == ["a b = a-b", "a-b = `2`", "2.5 a"]
    assert_allclose(table.estimate, [b[1] - b[2], b[2] - b[3], 2.5 * b[0]])
    for text, message in [("a,", "A term or a number"), ("a:z", "names 'a:z'")]:
        with pytest.raises(ValueError, match=message):
            model.contrast(text)


@pytest.mark.parametrize("random", ["(x | g)", "(x | g) + (1 | h)"])
def test_a_regressor_that_leans_on_an_estimated_correlation_loses_degrees_of_freedom(random):
    """The intervals come close to Kenward and Roger's, and the errors stay those of lme4."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(8), 12)
    data = pd.DataFrame({"x": rng.normal(size=96), "z": g % 2, "g": g, "h": np.arange(96) % 12})
    lines = rng.normal(size=(2, 8))[:, g]
    data["y"] = lines[0] + lines[1] * data.x + rng.normal(size=12)[data.h] + rng.normal(size=96)
    plain, adjusted = (
        LinearMixedModel(f"y ~ x + z + {random}", df_method=method).fit(data).contrast("z").iloc[0]
        for method in ("satterthwaite", "kenward-roger")
    )
    assert plain.std_error < 0.92 * adjusted.std_error
    assert_allclose(plain.ci_high - plain.ci_low, adjusted.ci_high - adjusted.ci_low, rtol=0.04)


@pytest.mark.parametrize("df", [2.0, 1500.0])
def test_studentized_range_of_many_pairs_is_that_of_each_alone(df):
    t, largest = np.linspace(0, 25, 9000), StudentizedRange(200)
    alone = largest.tail(t[::97], np.full(93, df))
    assert_allclose(largest.tail(t, np.full(9000, df))[::97], alone, rtol=1e-7)
