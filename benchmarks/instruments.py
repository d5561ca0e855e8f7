"""One equation with instruments: its speed, and how often its 95% sets hold the truth."""

import warnings

import fereg
import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS

from skls import IVRegressor, WeightedLSRegressor

from .races import Race, gram

DRAWS = 2000
#: Clusters, rows in each, instruments, each one's effect on x, and cov_type.
DESIGNS = {
    "500 rows, 3 irrelevant instruments": (500, 1, 3, 0.0, "classical"),
    "500 rows, 3 weak instruments": (500, 1, 3, 0.05, "classical"),
    "the same, variance rising with an instrument": (500, 1, 3, 0.05, "HC3"),
    "50 clusters of 10, 1 weak instrument": (50, 10, 1, 0.2, "cluster"),
    "50 clusters of 10, 3 weak instruments": (50, 10, 3, 0.1, "cluster"),
    "the same, by CR2": (50, 10, 3, 0.1, "CR2"),
    "200 clusters of 10, 3 weak instruments": (200, 10, 3, 0.05, "cluster"),
}


def race(n, p, frame, clustered=False):
    """p exogenous columns, one endogenous and three instruments. The fits agree on its error.

    The plain fit is least squares on all those columns.
    """
    if not frame:
        return None
    rng, names = np.random.default_rng(0), [f"w{j}" for j in range(p)]
    W, Z, (u, v) = rng.normal(size=(n, p)), rng.normal(size=(n, 3)), rng.normal(size=(2, n))
    x = Z.sum(axis=1) + W[:, 0] + u + v
    data = pd.DataFrame(np.hstack([W, Z]), columns=[*names, "z0", "z1", "z2"])
    data = data.assign(x=x, y=x + W.sum(axis=1) + u, g=rng.integers(1000, size=n), one=1.0)
    exogenous = " + ".join(names)
    formula = f"y ~ {exogenous} | x ~ z0 + z1 + z2"
    options = {"cov_type": "cluster", "cluster_column": "g"} if clustered else {}
    vcov = {"CRV1": "g"} if clustered else "iid"
    keywords = {"cov_type": "clustered", "clusters": data.g} if clustered else {}

    def ours():
        return IVRegressor(formula, **options).fit(data).summary().table.std_error["x"]

    def plain():
        WeightedLSRegressor(f"y ~ {exogenous} + x + z0 + z1 + z2", **options).fit(data).summary()

    def linearmodels():
        model = IV2SLS(data.y, data[["one", *names]], data.x, data[["z0", "z1", "z2"]])
        return model.fit(debiased=True, **(keywords or {"cov_type": "unadjusted"})).std_errors["x"]

    peers = {
        "fereg": lambda: fereg.feols(formula, data, vcov=vcov).se()["x"],
        "linearmodels": linearmodels,
        "plain fit": plain,
    }
    return Race({"2SLS": ours}, peers, gram(np.column_stack([W, Z, x])))


def sample(rng, n_clusters, size, n_instruments, effect, cov_type):
    """x has no effect. Instruments are drawn by cluster, as is half of each error's variance."""
    g = np.repeat(np.arange(n_clusters), size)
    Z = rng.normal(size=(n_clusters, n_instruments))[g]
    u, v = (rng.normal(size=(2, n_clusters))[:, g] + rng.normal(size=(2, len(g)))) / 2**0.5
    u = u * (0.5 + np.abs(Z[:, 0]) / 2) if cov_type == "HC3" else u
    x = effect * Z.sum(axis=1) + 0.8 * u + 0.6 * v
    return pd.DataFrame(Z).add_prefix("z").assign(x=x, y=u, g=g)


def run_coverage(draws=DRAWS):
    rows = []
    for name, design in DESIGNS.items():
        _, size, count, _, cov_type = design
        formula = "y ~ 1 | x ~ " + " + ".join(f"z{j}" for j in range(count))
        model = IVRegressor(formula, cov_type=cov_type, cluster_column="g" if size > 1 else None)
        found = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the instruments are weak by design
            for seed in range(draws):
                model.fit(sample(np.random.default_rng(seed), *design))
                covers = any(low <= 0 <= high for low, high in model.anderson_rubin())
                found.append([model.wald_test("x").p_value > 0.05, covers])
        shares = [f"{share:.1%}" for share in np.mean(found, axis=0)]
        rows.append([name, f'`"{cov_type}"`', *shares])
    columns = ["Design", "`cov_type`", "t interval", "Anderson-Rubin"]
    yield "coverage of 95% sets under weak instruments", pd.DataFrame(rows, columns=columns)
