"""`likelihood_ratio_test` takes nested fits, however they are written, and no others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skls import (
    GLSRegressor,
    LaplaceMixedModel,
    LinearMixedModel,
    SURRegressor,
    WeightedLSRegressor,
)
from skls.covariance import (
    AR1,
    Exchangeable,
    ExpVariance,
    PowerVariance,
    StratifiedVariance,
    Unstructured,
)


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
    "a sum of columns": (gls("total"), gls("a b"), 1),
    "a column of ones": (gls(), gls("one a b", fit_intercept=False), 1),
    "weights or variances": (gls(weights="w"), gls("a b", sigma=np.diag(3 / DATA.w)), 1),
    "weights in a power": (gls(weights="root"), gls(variance=PowerVariance("a")), 1),
    "coarser strata": (
        gls(variance=StratifiedVariance("s")),
        gls(variance=StratifiedVariance("t")),
        2,
    ),
    "one matrix": (gls(sigma=SIGMA), gls("a b", sigma=2 * SIGMA), 1),
    "fixed rho": (serial(AR1(0.3)), serial(AR1()), 1),
    "another unit of time": (serial(AR1()), serial(AR1(), "a b", "days"), 1),
    "AR1 in any": (serial(AR1()), serial(Unstructured()), 5),
    "intercept in any": (mixed(), serial(Unstructured()), 5),
    "a slope in any": (mixed(slopes="days"), ANY_COVARIANCE, 6),
    "subgroups in slopes": (written("(1 | g/s)"), written("(0 + factor(s) | g)"), 1),
    "cells in slopes": (written("(1 | g:s)"), written("(s | g)"), 2),
    "no constant": (
        gls(variance=PowerVariance("a", 1.0)),
        gls(variance=PowerVariance("a", 1.0, constant=None)),
        1,
    ),
    "no power": (gls(weights="w"), gls(weights="w", variance=PowerVariance("a", constant=2.0)), 1),
    "a fixed power": (
        gls(variance=PowerVariance("a", 0.5, constant=2.0)),
        gls(variance=PowerVariance("a", constant=2.0)),
        1,
    ),
    "no effects": (gls(), mixed(), 1),
    "diagonal": (mixed(slopes="t", **DIAGONAL), mixed(slopes="days"), 1),
    "REML in other terms": (gls("a total", method="reml"), mixed("a b", method="reml"), 1),
    "tails": (mixed(family="t", df=3), mixed(family="t"), 1),
}
NOT_NESTED = {
    "regressors": (gls("c"), gls("a b"), "regressors"),
    "weights": (gls(weights="w"), gls("a b"), "weights"),
    "variance column": (
        gls(variance=ExpVariance("b")),
        gls("a b", variance=ExpVariance("c")),
        "variances",
    ),
    "variance kind": (
        gls(variance=ExpVariance("b")),
        gls("a b", variance=PowerVariance("b")),
        "variances",
    ),
    "another constant": (
        gls(variance=PowerVariance("a")),
        gls("a b", variance=PowerVariance("a", constant=2.0)),
        "variances",
    ),
    "matrices": (gls(sigma=SIGMA), gls("a b", sigma=SIGMA**2), "correlation"),
    "one matrix": (gls(), gls("a b", sigma=SIGMA), "correlation"),
    "kinds": (serial(AR1()), serial(Exchangeable(), "a b"), "correlation"),
    "times": (serial(AR1()), serial(AR1(), "a b", "mixed_up"), "correlation"),
    "fixed rho": (serial(AR1(0.2)), serial(AR1(0.4), "a b"), "correlation"),
    "correlated groups": (serial(Exchangeable(), group_column="h"), mixed("a b"), "correlation"),
    "a slope that differs by row": (mixed(slopes="b"), ANY_COVARIANCE, "random effects"),
    "times that differ by group": (serial(AR1(0.5), time="b"), ANY_COVARIANCE, "correlation"),
    "other cells": (written("(1 | g:s)"), written("(I(t > 1) | g)"), "random effects"),
    "groups": (mixed(group_column="h"), mixed(slopes="t"), "random effects"),
    "slopes": (mixed(slopes="b"), mixed("a b", slopes="c"), "random effects"),
    "diagonal": (mixed(slopes="b"), mixed("a b", slopes="b c", **DIAGONAL), "random effects"),
    "REML in other units": (gls("double", method="reml"), mixed(method="reml"), "REML"),
    "tails": (mixed(family="t", df=3), mixed("a b", family="t", df=9), "tails"),
}


@pytest.mark.parametrize("case", NESTED)
def test_nested_fits_in_any_row_order(case):
    small, large, df = NESTED[case]
    small, large = small(DATA), large(DATA.sample(frac=1, random_state=0))
    statistic = 2 * (large.loglik_ - small.loglik_)
    found = pickle.loads(pickle.dumps(small)).likelihood_ratio_test(large)
    assert_allclose(found, [statistic, stats.chi2.sf(statistic, df), df])


@pytest.mark.parametrize("case", NOT_NESTED)
def test_other_fits_are_refused(case):
    small, large, cause = NOT_NESTED[case]
    with pytest.raises(ValueError, match=cause):
        large(DATA).likelihood_ratio_test(small(DATA))


@pytest.mark.parametrize("n", [160, 20_000])
def test_names_do_not_decide(n):
    d = table(n)
    small = mixed()(d)
    relabelled = d.assign(g="no. " + (-d.g).astype(str), c=d.a, y=d.y * (1 + 2e-16))[::-1]
    assert mixed("c b")(relabelled).likelihood_ratio_test(small).df == 1
    with pytest.raises(ValueError, match="regressors"):
        mixed("a b")(d.assign(a=d.c)).likelihood_ratio_test(small)


RATED = DATA.assign(y=(DATA.y > 2).astype(float))


@pytest.mark.parametrize("case", [case for case in NOT_NESTED if case != "tails"])
def test_a_binary_target_hides_no_difference(case):
    small, large, cause = NOT_NESTED[case]
    with pytest.raises(ValueError, match=cause):
        large(RATED).likelihood_ratio_test(small(RATED))


@pytest.mark.parametrize("n", [160, 40_000])
@pytest.mark.parametrize("kind", [WeightedLSRegressor, SURRegressor])
def test_arrays_are_compared_under_a_binary_target(kind, n):
    d = table(n)

    def fit(columns):
        return kind().fit(d[columns].to_numpy(), (d.y > 2).to_numpy(float))

    assert fit(["a", "b"]).likelihood_ratio_test(fit(["total"])).df == 1
    with pytest.raises(ValueError, match="regressors"):
        fit(["a", "b"]).likelihood_ratio_test(fit(["c"]))


class Curved(ExpVariance):
    def log_sd(self, values):
        return np.logaddexp(0, super().log_sd(values))


def test_what_cannot_be_checked_gets_a_warning():
    with pytest.warns(UserWarning, match="few distinct values"):
        assert gls("a b")(RATED).likelihood_ratio_test(gls()(RATED[::-1])).df == 1
    curved = gls("a b c w", variance=Curved("a"))(DATA)
    with pytest.warns(UserWarning, match="variance function"):
        curved.likelihood_ratio_test(gls("b", variance=PowerVariance("a"))(DATA))
    X = np.random.default_rng(0).normal(size=(160, 90))
    wide, narrow = (WeightedLSRegressor().fit(own, DATA.y) for own in (X, X[:, :3]))
    with pytest.warns(UserWarning, match="no names"):
        wide.likelihood_ratio_test(narrow)


def test_other_offsets_are_named():
    free, fixed = (WeightedLSRegressor(formula=f).fit(DATA) for f in ("y ~ a", "y ~ offset(a)"))
    with pytest.raises(ValueError, match="offsets differ. wald_test"):
        free.likelihood_ratio_test(fixed)


def test_a_fit_in_batches_says_what_was_not_checked():
    batches = GLSRegressor(method="ml", features=["a", "b"])
    for part in (DATA[:80], DATA[80:]):
        batches.partial_fit(part, part.y)
    with pytest.warns(UserWarning, match="nested"):
        assert batches.likelihood_ratio_test(gls()(DATA)).df == 1
