"""One data set that suits every estimator, and a model for each route through the code."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

import skls
from skls.covariance import AR1, ARMA, Exchangeable, ExpVariance, PowerVariance, Spatial

REGRESSORS = ["a", "b", "c"]
PANEL = {"group_column": "g", "time_column": "t"}
SYSTEM = {"y": ["a", "b"], "z": ["b", "c"]}
MODELS = {
    "wls": skls.WeightedLSRegressor(),
    "wls-robust": skls.WeightedLSRegressor(cov_type="HC3", solver="svd"),
    "wls-gentleman": skls.WeightedLSRegressor(solver="gentleman", refine=False),
    "wls-gram-schmidt": skls.WeightedLSRegressor(solver="gram-schmidt", refine=False),
    "wls-cr2": skls.WeightedLSRegressor(cov_type="CR2", cluster_column="g"),
    "wls-hac": skls.WeightedLSRegressor(cov_type="HAC", time_column="v"),
    "gls": skls.GLSRegressor(),
    "gls-paige": skls.GLSRegressor(solver="paige"),
    "gls-ar1": skls.GLSRegressor(correlation=AR1(), **PANEL),
    "gls-both": skls.GLSRegressor(correlation=Exchangeable(), variance=PowerVariance("v"), **PANEL),
    "gls-arma": skls.GLSRegressor(correlation=ARMA(2), prediction="conditional", **PANEL),
    "gls-spatial": skls.GLSRegressor(
        correlation=Spatial(["t"], range=2, nugget=0.3), group_column="g", prediction="conditional"
    ),
    "gls-product": skls.GLSRegressor(variance=PowerVariance("v") * ExpVariance("t")),
    "sur": skls.SURRegressor(),
    "sur-gqr": skls.SURRegressor(SYSTEM, solver="gqr", method="iterated"),
    "sur-robust": skls.SURRegressor(SYSTEM, solver="qr", cov_type="HC0"),
    "sur-3sls": skls.SURRegressor({"y": ["a"], "z": ["b"]}, instruments=["a", "b", "c"]),
    **{
        f"mixed-{family}": skls.LaplaceMixedModel(
            group_column="g", random_slopes=["a"], family=family
        )
        for family in ("normal", "laplace", "t", "laplace-effects")
    },
    "mixed-ar1": skls.LaplaceMixedModel(correlation=AR1(), cov_type="cluster", **PANEL),
    "mixed-rows": skls.LaplaceMixedModel(),
    "mixed-crossed": skls.LinearMixedModel(group_column=["g", "t"]),
    "mixed-adjusted": skls.LinearMixedModel(group_column="g", df_method="kenward-roger"),
    "mixed-row-tails": skls.LaplaceMixedModel(group_column="g", family="t", tails="rows"),
    "nipals": skls.NIPALSPLS(),
    "simpls": skls.SIMPLSPLS(),
    "plscv": skls.PLSCV(3),
}
#: Their weights are precisions, and they need all rows at once.
SEARCHES = [name for name in MODELS if name.startswith("mixed")]
SEARCHES += [f"gls-{kind}" for kind in ("ar1", "both", "arma", "spatial", "product")]
DEPENDENT = ["wls-cr2", "wls-hac"]


def over(*, having="fit", weighted=False, without=()):
    """Parametrize over the names of the models."""
    names = [
        name
        for name, model in MODELS.items()
        if hasattr(model, having)
        and (not weighted or has_fit_parameter(model, "sample_weight"))
        and name not in without
    ]
    return pytest.mark.parametrize("name", names)


def table(seed, n_groups=20):
    """Groups `g` of five rows at times `t`, with the targets `y` and `z` and the weights `w`."""
    rng, n = np.random.default_rng(seed), 5 * n_groups
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=REGRESSORS)
    data = data.assign(g=np.arange(n) // 5, t=np.arange(n) % 5, v=rng.uniform(1, 3, n))
    effects, noise = rng.laplace(size=(2, n_groups))[:, data.g], rng.laplace(size=(2, n))
    data["y"] = 1 + data.a - 2 * data.b + effects[0] + effects[1] * data.a + noise[0]
    data["z"] = data.b + data.c + noise.sum(axis=0)
    return data.assign(w=rng.uniform(0.5, 2, n))


def arguments(name, data, regressors=REGRESSORS):
    """A fresh model, X and y."""
    model = clone(MODELS[name])
    options = model.get_params()
    named = repr(model) + repr(options.get("variance")) + repr(options.get("correlation"))
    columns = [*regressors, *(column for column in "gtv" if f"'{column}'" in named)]
    if "features" in options:
        model.set_params(features=list(regressors))
    several = isinstance(model, skls.SURRegressor | skls.NIPALSPLS | skls.SIMPLSPLS)
    return model, data[columns], data[["y", "z"]] if several else data["y"]


def fit(name, data, weights=None, regressors=REGRESSORS):
    model, X, y = arguments(name, data, regressors)
    weighted = weights is not None and has_fit_parameter(model, "sample_weight")
    return model.fit(X, y, **({"sample_weight": weights} if weighted else {}))


def predictions(model, data):
    return model.predict(data[model.feature_names_in_])


def is_regression(model):
    return hasattr(model, "cov_params")


def unit_free(model, data):
    """Results that depend on no column's unit or offset."""
    if not is_regression(model):
        X = data[model.feature_names_in_]
        return np.r_[model.vip_, model.hotelling_t2(X), model.q_residuals(X)]
    statistics = model.summary().table["statistic"]
    return statistics[statistics.index.get_level_values(-1) != "(intercept)"].to_numpy()


def tolerance(name):
    """Within 1e-10 of the top log-likelihood is within about 1e-5 of the best parameters."""
    return {"rtol": 1e-4, "atol": 1e-4} if name in SEARCHES else {"rtol": 1e-8, "atol": 1e-8}
