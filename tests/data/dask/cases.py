"""A data set, and one case for every route that Dask input takes."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from skls import (
    NIPALSPLS,
    SIMPLSPLS,
    GLSRegressor,
    LaplaceMixedModel,
    SURRegressor,
    WeightedLSRegressor,
)

COLUMNS = ["a", "b", "c"]
EQUATIONS = {"y": ["a", "b"], "z": ["b", "c"]}


def table(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)) + [0, 100, 0], columns=COLUMNS)
    codes = rng.integers(40, size=n)
    data["g"] = [f"g{code}" for code in codes]
    effects, noise = rng.laplace(size=(2, 40))[:, codes], rng.laplace(size=(2, n))
    data["y"] = data.a - 2 * data.b + effects[0] + effects[1] * data.a + noise[0]
    data["z"] = data.b + data.c + noise.sum(axis=0)
    data["gappy"] = data.z.where(rng.random(n) < 0.8)
    data["w"] = rng.uniform(0.5, 2, n) * (np.arange(n) >= n // 3)
    data["v"] = rng.uniform(0.5, 2, n) * (np.arange(n) != n - 7)
    return data


WEIGHTED = {"sample_weight": "w"}
GROUPED = {"group_column": "g", "random_slopes": ["a"]}
#: The model, the columns of X and of y, and the columns for further arguments of fit.
CASES = {
    "wls": (WeightedLSRegressor(), COLUMNS, "y", WEIGHTED),
    "wls-robust": (WeightedLSRegressor(cov_type="HC3"), COLUMNS, ["y", "z"], WEIGHTED),
    "wls-gentleman": (WeightedLSRegressor(solver="gentleman", refine=False), COLUMNS, "y", {}),
    "gls": (GLSRegressor(), COLUMNS, "y", {"sigma": "v", **WEIGHTED}),
    "sur": (SURRegressor(EQUATIONS, cov_type="HC0"), COLUMNS, ["y", "z"], WEIGHTED),
    "sur-missing": (SURRegressor(missing="use", method="iterated"), COLUMNS, ["y", "gappy"], {}),
    "nipals": (NIPALSPLS(), COLUMNS, ["y", "z"], WEIGHTED),
    "simpls": (SIMPLSPLS(), COLUMNS, "y", {}),
    "mixed": (LaplaceMixedModel(**GROUPED), [*COLUMNS, "g"], "y", {}),
    "mixed-reml": (
        LaplaceMixedModel(family="normal", method="reml"),
        COLUMNS,
        "y",
        {"groups": "g"},
    ),
}


def arguments(case, data):
    _, X, y, further = CASES[case]
    return {"X": data[X], "y": data[y], **{key: data[name] for key, name in further.items()}}


def assert_same_fit(found, expected):
    mixed = isinstance(expected, LaplaceMixedModel)
    names = "coef_ intercept_ sigma2_ sigma_ loglik_ df_resid_ x_loadings_ vip_ effects_cov_"
    tolerance = {"rtol": 1e-6, "atol": 1e-7} if mixed else {"rtol": 1e-9}
    for name in [*names.split(), "random_effects_", "group_weights_"]:
        if hasattr(expected, name):
            assert_allclose(
                getattr(found, name), getattr(expected, name), **tolerance, err_msg=name
            )
    if hasattr(expected, "summary"):
        pd.testing.assert_frame_equal(found.summary().table, expected.summary().table, **tolerance)
    if mixed:
        assert list(found.groups_) == list(expected.groups_)
