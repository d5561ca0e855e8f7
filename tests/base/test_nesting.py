"""`likelihood_ratio_test` takes nested fits, however they are written, and no others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skls import (
    GLSRegressor,
    LaplaceMixedModel,
    LinearMixedModel,
    SURRegressor,
    WeightedLSRegressor,
)
from skls._base import Moments
from skls.covariance import (
    AR1,
    Exchangeable,
    ExpVariance,
    PowerVariance,
    StratifiedVariance,
    Unstructured,
)
from skls.linalg import summarize_rows

from ..stored import models


def table(n=160):
    rng, row = np.random.default_rng(1), np.arange(n)
    d = pd.DataFrame(rng.uniform(1, 3, (n, 4)), columns=list("abcw"))
    d = d.assign(g=row // 4, h=row % (n // 4), t=row % 4, s=row % 2, mixed_up=(row % 4) * 3 % 5)
    d = d.assign(total=d.a + d.b, double=2 * d.a, one=1.0, days=7 * d.t, root=d.a**-1.0)
    return d.assign(y=d.a + rng.normal(size=n // 4)[d.g] + rng.normal(size=n))


DATA = table()
SIGMA = 0.5 ** np.abs(np.subtract.outer(range(160), range(160)))


def gls(features="a", weights=None, sigma=None, **options):
    model = GLSRegressor(
        features=features.split(), **{"method": "ml", "group_column": "g"} | options
    )
    return lambda d: model.fit(
        d.drop(columns="y"),
        d.y,
        d.get(weights),
        None if sigma is None else sigma[np.ix_(d.index, d.index)],
    )


def serial(correlation, features="a", time="t", **options):
    return gls(features, correlation=correlation, time_column=time, **options)


def mixed(features="a", slopes="", **options):
    options = {"group_column": "g", "family": "normal"} | options
    model = LaplaceMixedModel(features=features.split(), random_slopes=slopes.split(), **options)
    return lambda d: model.fit(d.drop(columns="y"), d.y)


def written(right_side):
    return lambda d: LinearMixedModel(f"y ~ a + {right_side}", method="ml").fit(d)


ANY_COVARIANCE = serial(Unstructured(), variance=StratifiedVariance("t"))
DIAGONAL = {"effects_structure": "diagonal"}
NESTED = {
    "a multiple of a column": (gls("double"), gls("a b"), 1),
    "a column of ones": (gls(), gls("one a b", fit_intercept=False), 1),
    "weights or variances": (gls(weights="w"), gls("a b", sigma=np.diag(3 / DATA.w)), 1),
    "one matrix": (gls(sigma=SIGMA), gls("a b", sigma=2 * SIGMA), 1),
    "fixed rho": (serial(AR1(0.3)), serial(AR1()), 1),
    "another unit of time": (serial(AR1()), serial(AR1(), "a b", "days"), 1),
    "AR1 in any": (serial(AR1()), serial(Unstructured()), 5),
    "intercept in any": (mixed(), serial(Unstructured()), 5),
    "no constant": (
        gls(variance=PowerVariance("a", 1.0)),
        gls(variance=PowerVariance("a", 1.0, constant=None)),
        1,
    ),
    "a fixed power": (
        gls(variance=PowerVariance("a", 0.5, constant=2.0)),
        gls(variance=PowerVariance("a", constant=2.0)),
        1,
    ),
    "no effects": (gls(), mixed(), 1),
    "diagonal": (mixed(slopes="t", **DIAGONAL), mixed(slopes="days"), 1),
    "REML": (gls("a b", method="reml"), mixed("b a", method="reml"), 1),
    "tails": (mixed(family="t", df=3), mixed(family="t"), 1),
}
NOT_NESTED = {
    "more regressors": (gls("a b"), mixed(slopes="t"), "neither"),
    "weights": (gls(weights="w"), gls("a b"), "weights"),
    "a variance function": (gls(variance=ExpVariance("b")), gls("a b c"), "variance function"),
    "matrices": (gls(sigma=SIGMA), gls("a b", sigma=SIGMA**2), "correlation"),
    "one matrix": (gls(), gls("a b", sigma=SIGMA), "correlation"),
    "AR1 and effects": (serial(AR1()), mixed("a b"), "correlation"),
    "correlated groups": (serial(Exchangeable(), group_column="h"), mixed("a b"), "correlation"),
    "groups": (mixed(group_column="h"), mixed(slopes="t"), "random effects"),
    "diagonal": (mixed(slopes="b"), mixed("a b", slopes="b c", **DIAGONAL), "random effects"),
    "REML and ML": (gls(method="reml"), mixed(), "REML"),
    "REML with more terms": (gls(method="reml"), gls("a b", method="reml"), "REML"),
    "REML in other units": (gls("double", method="reml"), mixed(method="reml"), "REML"),
    "tails": (mixed(family="t", df=3), mixed("a b", family="t", df=9), "tails"),
}
#: Moments cannot tell these, the first of which are nested, from the others, which are not.
DOUBTFUL = {
    "a sum of columns": (gls("total"), gls("a b"), "regressors 'total'"),
    "REML in other terms": (gls("a total", method="reml"), mixed("a b", method="reml"), "REML"),
    "weights in a power": (gls(weights="root"), gls(variance=PowerVariance("a")), "weights"),
    "coarser strata": (
        gls(variance=StratifiedVariance("s")),
        gls(variance=StratifiedVariance("t")),
        "variance function",
    ),
    "a slope in any": (mixed(slopes="days"), ANY_COVARIANCE, "random effects"),
    "cells in slopes": (written("(1 | g:s)"), written("(s | g)"), "random effects"),
    "other regressors": (gls("c"), gls("a b"), "regressors 'c'"),
    "other slopes": (mixed("", slopes="b"), mixed("a", slopes="c"), "random effects"),
    "other kinds": (serial(AR1(), ""), serial(Exchangeable()), "correlation"),
    "other times": (serial(AR1(), ""), serial(AR1(), "a", "mixed_up"), "correlation"),
    "other fixed rho": (serial(AR1(0.2), ""), serial(AR1(0.4)), "correlation"),
    "other variance column": (
        gls("", variance=ExpVariance("b")),
        gls(variance=ExpVariance("c")),
        "variance function",
    ),
}
SHUFFLED = DATA.sample(frac=1, random_state=0)


def expected(small, large, df):
    statistic = 2 * (large.loglik_ - small.loglik_)
    return [statistic, stats.chi2.sf(statistic, df), df]


@pytest.mark.parametrize("case", NESTED)
def test_nested_fits_in_any_row_order(case):
    small, large, df = NESTED[case]
    small, large = small(DATA), large(SHUFFLED)
    found = pickle.loads(pickle.dumps(small)).likelihood_ratio_test(large)
    assert_allclose(found, expected(small, large, df))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("case", NOT_NESTED)
def test_other_fits_are_refused(case, binary):
    small, large, cause = NOT_NESTED[case]
    data = DATA.assign(y=1.0 * (DATA.y > 2)) if binary and case != "tails" else DATA
    with pytest.raises(ValueError, match=cause):
        large(data).likelihood_ratio_test(small(data))


@pytest.mark.parametrize("case", DOUBTFUL)
def test_what_moments_cannot_tell_gets_a_warning(case):
    small, large, cause = DOUBTFUL[case]
    small, large = small(DATA), large(DATA)
    with pytest.warns(UserWarning, match=f"Make sure that the models are nested.*{cause}"):
        found = large.likelihood_ratio_test(small)
    assert_allclose(found, expected(small, large, found.df))


@pytest.mark.parametrize("n", [160, 20_000])
def test_names_do_not_decide(n):
    d = table(n)
    small = mixed()(d)
    relabelled = d.assign(g="no. " + (-d.g).astype(str), c=d.a, y=d.y * (1 + 2e-16))[::-1]
    assert mixed("c b")(relabelled).likelihood_ratio_test(small).df == 1
    shuffled_alone = d.assign(c=d.a.to_numpy()[::-1])
    with pytest.warns(UserWarning, match="regressors 'c'"):
        mixed("a b")(d).likelihood_ratio_test(mixed("c")(shuffled_alone))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_summaries_and_rows_give_the_same_moments_in_any_unit(scale):
    X, y, w = DATA[["a", "b"]].to_numpy() * scale, DATA.y.to_numpy() / scale, DATA.w.to_numpy()
    A = np.c_[np.ones(160), DATA.a, DATA.b]
    rms, y_rms = np.sqrt(w @ A**2 / w.sum()), np.sqrt(w @ DATA.y**2 / w.sum())
    cosines = (w * DATA.y) @ A / w.sum() / rms / y_rms
    for found in (
        Moments.of_rows(X, y, 7 * w, True, ["a", "b"]),
        Moments.of_summary(summarize_rows(X, y, w), ["a", "b"]),
    ):
        assert_allclose(found.columns, np.c_[rms * [1, scale, scale], cosines], rtol=1e-12)
        assert_allclose(found.target, y_rms / scale, rtol=1e-12)
        assert_allclose(found.weights, np.log(w.mean() / stats.gmean(w)), rtol=1e-12)


def test_other_offsets_are_named():
    free, fixed = (WeightedLSRegressor(formula=f).fit(DATA) for f in ("y ~ a", "y ~ offset(a)"))
    with pytest.raises(ValueError, match="offsets differ. wald_test"):
        free.likelihood_ratio_test(fixed)


def test_a_system_in_batches_is_checked_as_any_other():
    def system(*equations, **options):
        return SURRegressor(list(equations), method="iterated", **options)

    batches = system("y ~ a + b", "w ~ a + c")
    for part in (DATA[:80], DATA[80:]):
        batches.partial_fit(part)
    assert batches.likelihood_ratio_test(system("w ~ c", "y ~ a + b").fit(DATA)).df == 1
    with pytest.raises(ValueError, match="different targets"):
        batches.likelihood_ratio_test(system("y ~ a", "root ~ c").fit(DATA))


def test_a_system_needs_the_restrictions_of_the_larger():
    def fit(*restrictions):
        equations = ["y ~ a + b", "w ~ a + c"]
        return SURRegressor(equations, method="iterated", restrictions=restrictions).fit(DATA)

    large = fit("y.a + w.a = 1")
    assert large.likelihood_ratio_test(fit("y.a = 0.25", "w.a = 0.75")).df == 1
    with pytest.raises(ValueError, match="lacks restrictions"):
        large.likelihood_ratio_test(fit("y.a = 0.25", "w.a = 0.5"))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("name", "fewer"),
    [
        ("gls-exchangeable", {"variance": None}),
        ("mixed-t", {"family": "normal"}),
        ("sur", {"sigma_structure": "diagonal"}),
    ],
)
def test_a_stored_model_is_tested_with_a_warning(version, name, fewer):
    stored = pickle.loads((models.HERE / f"format-{version}/{name}.pickle").read_bytes())
    model, columns, targets, _ = models.MODELS[name]
    X, y = models.DATA[columns], models.DATA[targets]
    small = clone(model).set_params(**fewer).fit(X, y)
    with pytest.warns(UserWarning, match="older release"):
        found = stored.likelihood_ratio_test(small)
    assert_allclose(found, models.fit(name).likelihood_ratio_test(small), rtol=1e-4, atol=1e-6)
    with pytest.raises(ValueError, match="different targets or rows"):
        stored.likelihood_ratio_test(small.fit(X[1:], y[1:]))


def pair_of_systems(order=1, **options):
    equations = ["y ~ a", "w ~ c"][::order]
    larger = SURRegressor(["y ~ a + b", "w ~ c"], method="iterated", **options)
    return SURRegressor(equations, method="iterated", **options), larger


def test_options_that_rule_out_nesting():
    small, large = pair_of_systems(-1, sigma_structure="cumulative")
    with pytest.raises(ValueError, match="different orders"):
        large.fit(DATA).likelihood_ratio_test(small.fit(DATA))
    small, large = pair_of_systems()
    with pytest.raises(ValueError, match="neither is nested"):  # on equally many rows
        large.set_params(ar_order=1).fit(DATA).likelihood_ratio_test(small.fit(DATA[1:]))
    counted = WeightedLSRegressor(formula="y ~ a + b", weight_kind="frequency")
    with pytest.raises(ValueError, match="frequencies"):
        counted.fit(DATA, sample_weight=DATA.one).likelihood_ratio_test(gls()(DATA))
    by_g, by_h = (mixed(x, family="laplace", group_column=g) for x, g in [("a", "g"), ("a b", "h")])
    with pytest.raises(ValueError, match="tails differ"):
        by_g(DATA).likelihood_ratio_test(by_h(DATA))


def test_robust_options_are_not_used_and_say_so():
    small, large = pair_of_systems()
    with pytest.warns(UserWarning, match="whatever cov_type is"):
        large.set_params(cov_type="HC0").fit(DATA).likelihood_ratio_test(small.fit(DATA))
