"""One data set that suits every estimator, and a model for each route through the code."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

import skls
from skls.covariance import AR1, Exchangeable, PowerVariance

REGRESSORS = ["a", "b", "c"]
PANEL = {"group_column": "g", "time_column": "t"}
SYSTEM = {"y": ["a", "b"], "z": ["b", "c"]}
MODELS = {
    "wls": skls.WeightedLSRegressor(),
    "wls-robust": skls.WeightedLSRegressor(cov_type="HC3", solver="svd"),
    "wls-gentleman": skls.WeightedLSRegressor(solver="gentleman", refine=False),
    "wls-gram-schmidt": skls.WeightedLSRegressor(solver="gram-schmidt", refine=False),
    "gls": skls.GLSRegressor(),
    "gls-paige": skls.GLSRegressor(solver="paige"),
    "gls-ar1": skls.GLSRegressor(correlation=AR1(), **PANEL),
    "gls-both": skls.GLSRegressor(correlation=Exchangeable(), variance=PowerVariance("v"), **PANEL),
    "sur": skls.SURRegressor(),
    "sur-gqr": skls.SURRegressor(SYSTEM, solver="gqr", method="iterated"),
    "sur-robust": skls.SURRegressor(SYSTEM, solver="qr", cov_type="HC0"),
    **{
        f"mixed-{family}": skls.LaplaceMixedModel(
            group_column="g", random_slopes=["a"], family=family
        )
        for family in ("normal", "laplace", "t", "laplace-effects")
    },
    "mixed-ar1": skls.LaplaceMixedModel(correlation=AR1(), cov_type="cluster", **PANEL),
    "mixed-rows": skls.LaplaceMixedModel(),
    "nipals": skls.NIPALSPLS(),
    "simpls": skls.SIMPLSPLS(),
    "plscv": skls.PLSCV(3),
}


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
    roles = {"g": "group_column", "t": "time_column", "v": "variance"}
    columns = [*regressors, *(column for column, option in roles.items() if options.get(option))]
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


def unit_free(model, data):
    """Results that depend on no column's unit or offset."""
    if not hasattr(model, "summary"):
        X = data[model.feature_names_in_]
        return np.r_[model.vip_, model.hotelling_t2(X), model.q_residuals(X)]
    statistics = model.summary().table["statistic"]
    return statistics[statistics.index.get_level_values(-1) != "(intercept)"].to_numpy()


def tolerance(name):
    """Within 1e-10 of the top log-likelihood is within about 1e-5 of the best parameters."""
    searches = name.startswith("mixed") or name in ("gls-ar1", "gls-both")
    return {"rtol": 1e-4, "atol": 1e-4} if searches else {"rtol": 1e-8, "atol": 1e-8}
