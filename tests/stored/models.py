"""A model for each kind of fitted state, and all that can be asked of it.

Stored files refer to these names and results, so entries may be added but not changed.
"""

import copy
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier

import skls
from skls import covariance as cov

HERE = Path(__file__).parent
DATA = pd.read_csv(HERE / "data.csv", parse_dates=["day"])
DATA = DATA.assign(gaps=DATA.c.mask(DATA.index % 7 == 0), twice=2 * DATA.a)
ABC, SYSTEM = ["a", "b", "c"], {"y": ["a", "b"], "z": ["b", "c"]}
PANEL = {"group_column": "g", "features": ABC}
SLOPES = {"random_slopes": ["a"], **PANEL}
EQUAL = [({("y", "a"): 1, ("z", "c"): -1}, 0)]

# name: the estimator, its columns, its targets, and arguments of fit
MODELS = {
    "wls": (skls.WeightedLSRegressor(), ABC, "y", {"sample_weight": DATA.v}),
    "wls-robust": (skls.WeightedLSRegressor(cov_type="HC3"), ABC, ["y", "z"], {}),
    "wls-cr2": (skls.WeightedLSRegressor(cov_type="CR2", cluster_column="g"), [*ABC, "g"], "y", {}),
    "wls-ridge": (skls.WeightedLSRegressor(alpha="gcv"), ABC, ["y", "z"], {}),
    "wls-aliased": (skls.WeightedLSRegressor(), [*ABC, "twice"], "y", {}),
    "gls": (skls.GLSRegressor(features=list(np.arange(2))), ABC, "y", {"sigma": DATA.v}),
    "gls-singular": (skls.GLSRegressor(), ABC, "y", {"sigma": DATA.v * (DATA.index > 0)}),
    "gls-arma-conditional": (
        skls.GLSRegressor(
            correlation=cov.ARMA(1, 1, ma=[0.3]),
            time_column="day",
            prediction="conditional",
            **PANEL,
        ),
        [*ABC, "g", "day"],
        "y",
        {},
    ),
    "gls-ar1": (
        skls.GLSRegressor(
            correlation=cov.AR1(), variance=cov.PowerVariance("v"), time_column="day", **PANEL
        ),
        [*ABC, "g", "v", "day"],
        "y",
        {},
    ),
    "gls-unstructured": (
        skls.GLSRegressor(
            correlation=cov.Unstructured(), variance=cov.StratifiedVariance("site"), **PANEL
        ),
        [*ABC, "g", "site"],
        "y",
        {},
    ),
    "gls-exchangeable": (
        skls.GLSRegressor(correlation=cov.Exchangeable(), variance=cov.ExpVariance("v"), **PANEL),
        [*ABC, "g", "v"],
        "y",
        {},
    ),
    "gls-product": (
        skls.GLSRegressor(
            variance=cov.ExpVariance("(fitted)", by="site") * cov.PowerVariance("v", constant=1.0)
        ),
        [*ABC, "v", "site"],
        "y",
        {},
    ),
    "gls-spatial": (
        skls.GLSRegressor(correlation=cov.Spatial(["v"], range=0.5, nugget=0.3), **PANEL),
        [*ABC, "g", "v"],
        "y",
        {},
    ),
    "sur": (skls.SURRegressor(SYSTEM, restrictions=EQUAL), ABC, ["y", "z"], {}),
    "sur-ar": (skls.SURRegressor(SYSTEM, ar_order=1), ABC, ["y", "z"], {}),
    "sur-missing": (skls.SURRegressor(missing="use"), ["a", "b"], ["y", "gaps"], {}),
    "sur-instruments": (
        skls.SURRegressor(
            {"y": "~ a + z", "z": "~ b + c"}, instruments=["a", "b", "I(b ** 2)", "c", "site"]
        ),
        [*ABC, "z", "site"],
        ["y", "z"],
        {},
    ),
    "iv": (
        skls.IVRegressor(endogenous=["y"], excluded=["b", "v"], method="liml"),
        [*ABC, "v", "y"],
        "z",
        {},
    ),
    "iv-absorbed": (
        skls.IVRegressor("z ~ a + c | site | y ~ b + v", cov_type="CR2", cluster_column="g"),
        [*ABC, "v", "y", "site", "g"],
        "z",
        {},
    ),
    "mixed": (skls.LaplaceMixedModel(**SLOPES), [*ABC, "g"], "y", {}),
    "mixed-t": (skls.LaplaceMixedModel(family="t", **SLOPES), [*ABC, "g"], "y", {}),
    "mixed-effects": (
        skls.LaplaceMixedModel(family="laplace-effects", **SLOPES),
        [*ABC, "g"],
        "y",
        {},
    ),
    "mixed-ar1": (
        skls.LaplaceMixedModel(family="normal", method="reml", correlation=cov.AR1(), **PANEL),
        [*ABC, "g"],
        "y",
        {},
    ),
    "mixed-crossed-rows": (
        skls.LaplaceMixedModel(formula="a + b + (a | g) + (1 | site)", family="t", tails="rows"),
        [*ABC, "g", "site"],
        "y",
        {},
    ),
    "mixed-nested": (
        skls.LinearMixedModel("y ~ a + (1 | site/g)", df_method="kenward-roger"),
        ["a", "g", "site"],
        "y",
        {},
    ),
    "mixed-cr2": (skls.LinearMixedModel(cov_type="CR2", **PANEL), [*ABC, "g"], "y", {}),
    "wls-hac": (skls.WeightedLSRegressor(cov_type="HAC", max_lag=2), ABC, "y", {}),
    "mixed-rows": (skls.LaplaceMixedModel(), ABC, "y", {}),
    "wls-formula": (
        skls.WeightedLSRegressor(
            formula="y ~ a * C(site, Sum) + ns(b, df=3) + scale(c) + offset(v)",
            unseen_levels="average",
        ),
        [*ABC, "site", "v"],
        "y",
        {},
    ),
    "wls-drop": (skls.WeightedLSRegressor(missing="drop"), ["a", "gaps"], "y", {}),
    "wls-absorbed": (
        skls.WeightedLSRegressor("y ~ a + b | g + site", cov_type="CR2", cluster_column="g"),
        ["a", "b", "g", "site"],
        "y",
        {},
    ),
    "gls-formula": (
        skls.GLSRegressor(
            formula="y ~ poly(a, 2) + factor(site) + gaps",
            correlation=cov.AR1(),
            group_column="g",
            time_column="day",
            missing="drop",
        ),
        ["a", "site", "gaps", "g", "day"],
        "y",
        {},
    ),
    "mixed-formula": (
        skls.LinearMixedModel("y ~ a + bs(b, df=4) + factor(site) + (a | g)"),
        ["a", "b", "site", "g"],
        "y",
        {},
    ),
    "nipals": (skls.NIPALSPLS(), ABC, ["y", "z"], {}),
    "nipals-missing": (skls.NIPALSPLS(missing="use"), ["a", "b", "gaps"], "y", {}),
    "simpls": (skls.SIMPLSPLS().set_output(transform="pandas"), ABC, ["y", "z"], {}),
    "plscv": (skls.PLSCV(3), ABC, "y", {}),
    "plscv-jackknife": (skls.PLSCV(3, cv=4), ABC, ["y", "z"], {"sample_weight": DATA.v}),
    "pls-classifier": (skls.PLSClassifier(), ABC, "site", {}),
    "encoder": (skls.preprocessing.RandomEffectsEncoder(), ["g", "site", "day"], "y", {}),
}
STREAMING = {
    "wls",
    "gls",
    "gls-singular",
    "sur",
    "sur-missing",
    "sur-instruments",
    "iv",
    "nipals",
    "simpls",
}


def fit(name):
    model, columns, targets, arguments = MODELS[name]
    return clone(model).fit(DATA[columns], DATA[targets], **arguments)


def results(name, model):
    """Arrays by name: the public numbers of a fit, and what its methods return."""
    _, columns, targets, _ = MODELS[name]
    X, y = DATA[columns].iloc[1::20], DATA[targets].iloc[1::20]
    found = {
        attribute: value
        for attribute, value in vars(model).items()
        if attribute not in ("categories_", "encodings_")  # of unequal lengths
        and attribute[0] != "_" == attribute[-1]
        and np.asarray(value).dtype.kind in "bif"
    }
    predict = "predict_proba" if is_classifier(model) else "predict"
    for method in [predict, "transform", "hotelling_t2", "q_residuals"]:
        if hasattr(model, method):
            found[method] = getattr(model, method)(X)
    if hasattr(model, "rmsecv_"):
        found["rmsecv_"], found["summary"] = model.rmsecv_, model.summary().table
    if hasattr(model, "predict_interval"):
        weights = {"sample_weight": np.ones(len(X))} if name == "wls" else {}
        found["predict_interval"] = model.predict_interval(X, **weights)
        found["summary"] = model.summary().table
    if hasattr(model, "absorbed_effects_"):
        found["absorbed_effects_"] = pd.concat(model.absorbed_effects_)
        found["summary"] = model.summary().table
    if hasattr(model, "anderson_rubin"):
        found["first_stage"], found["anderson_rubin"] = model.first_stage(), model.anderson_rubin()
        found["tests"] = [model.sargan_test()[:2], model.endogeneity_test()[:2]]
    if hasattr(model, "outliers"):
        found["outliers"] = model.outliers().head(3)
    if name in STREAMING:
        found["partial_fit"] = copy.deepcopy(model).partial_fit(X, y).predict(X)
    return {key: np.asarray(value, dtype=float) for key, value in found.items() if np.size(value)}
