"""Seeded data for each estimator, and who fits them. A fit returns what the fits must agree on."""

import contextlib
import io
from typing import NamedTuple

import fereg
import mixedlm
import mixedlm_rs
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from ikpls.fast_cross_validation.numpy import PLS as FoldPLS
from ikpls.numpy import PLS
from linearmodels.system import IV3SLS, SUR
from scipy import linalg, signal, sparse
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.preprocessing import OneHotEncoder
from statsmodels.tsa.arima.model import ARIMA

import skls
from skls.covariance import AR1, ARMA, StratifiedVariance, Unstructured

from . import scale


class Race(NamedTuple):
    ours: dict
    peers: dict  # the first one is the yardstick
    floor: object  # the least work that any method must do
    tolerance: float = 1e-8


def held(X, frame):
    return pd.DataFrame(X).add_prefix("x") if frame else X


def gram(X):
    values = np.asarray(X)
    return lambda: values.T @ values


def weighted(n, p, frame):
    rng = np.random.default_rng(0)
    X, w = rng.normal(rng.uniform(-2, 2, p), size=(n, p)), rng.uniform(0.2, 5, n)
    y = X @ rng.normal(size=p) + rng.normal(scale=w**-0.5)
    X = held(X, frame)
    ours = {
        solver: lambda solver=solver: skls.WeightedLSRegressor(solver=solver).fit(X, y, w).coef_
        for solver in ["auto", "householder", "gram-schmidt", "gentleman"]
    }
    peers = {"scikit-learn": lambda: LinearRegression().fit(X, y, w).coef_}
    if n <= 10**6:  # beyond that it needs over 20 GB
        peers["statsmodels"] = lambda: np.asarray(sm.WLS(y, sm.add_constant(X), w).fit().params)[1:]
    return Race(ours, peers, gram(X))


def one_hot(n, n_levels, frame, alpha=0.0):
    """Sparse dummies of six uneven factors, beside four numbers in units from 1 to 1000."""
    if frame:
        return None
    rng, units = np.random.default_rng(0), 10.0 ** np.arange(4)
    shares = [rng.lognormal(size=n_levels // part) for part in (1, 2, 5, 20, 100, 200)]
    codes = np.transpose([rng.choice(len(s), n, p=s / s.sum()) for s in shares])
    dummies, numbers = OneHotEncoder(drop="first").fit_transform(codes), rng.normal(size=(n, 4))
    X = sparse.hstack([dummies, numbers * units], format="csr")
    y = dummies @ rng.normal(size=dummies.shape[1]) + rng.normal(numbers.sum(axis=1))

    def fit(model):
        """The peers stop early, and only the numbers' coefficients are then near the solution."""
        return lambda: model.fit(X, y).coef_[-4:] * units

    ours = {"skls": fit(skls.WeightedLSRegressor(alpha=alpha))}
    peers = {"scikit-learn": fit(Ridge(alpha) if alpha else LinearRegression())}
    return Race(ours, peers, lambda: X.T @ X, 1e-2)


def one_hot_ridge(n, n_levels, frame):
    return one_hot(n, n_levels, frame, alpha=1.0)


def plain_formula(n, p, frame):
    """What a formula of numeric columns adds to the same fit without one."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X @ rng.normal(size=p) + rng.normal(size=n)
    X, formula = held(X, frame), " + ".join(f"x{j}" for j in range(p))
    ours = {"formula": lambda: skls.WeightedLSRegressor(formula=formula).fit(X, y).coef_}
    return Race(ours, {"no formula": lambda: skls.WeightedLSRegressor().fit(X, y).coef_}, gram(X))


def factor_formula(n, n_levels, frame):
    """Five numeric columns and a factor, which is categorical if `frame`, and else text."""
    rng = np.random.default_rng(0)
    X, codes = rng.normal(size=(n, 5)), rng.integers(n_levels, size=n)
    y = X @ rng.normal(size=5) + rng.normal(size=n_levels)[codes] + rng.normal(size=n)
    labels = pd.Categorical.from_codes(codes, [f"level{k:03}" for k in range(n_levels)])
    data = held(X, True).assign(y=y, g=labels if frame else np.asarray(labels))
    formula = "y ~ g + x0 + x1 + x2 + x3 + x4"
    ours = {"formula": lambda: skls.WeightedLSRegressor(formula=formula).fit(data).coef_}
    peers = {"statsmodels": lambda: smf.ols(formula, data).fit().params.to_numpy()[1:]}
    return Race(ours, peers, gram(X))


def absorbed(n, n_factors, frame, reach=None):
    """Workers over ten years, with errors clustered by worker. The fits must agree on those.

    Each year a worker joins any firm; or with a `reach`, seldom moves, and only to a nearby one.
    """
    if not frame:
        return None
    rng, n_workers, n_firms = np.random.default_rng(0), n // 10, max(n // 200, 2)
    worker, year = np.divmod(np.arange(n), 10)
    firm = rng.integers(n_firms, size=(n_workers, 10))
    if reach is not None:
        moves = rng.integers(-reach, reach + 1, firm.shape) * rng.binomial(1, 0.1, firm.shape)
        firm = (firm[:, :1] + moves.cumsum(axis=1)) % n_firms
    firm = rng.permutation(n_firms)[firm.ravel()]
    effects = rng.normal(size=n_workers)[worker] + rng.normal(size=n_firms)[firm] + year / 10
    X = rng.normal(effects[:, None], size=(n, 5))
    y = X @ rng.normal(size=5) + rng.normal(effects)
    data = held(X, True).assign(y=y, worker=worker, year=year, firm=firm)
    formula = "y ~ x0 + x1 + x2 + x3 + x4 | " + " + ".join(["worker", "year", "firm"][:n_factors])
    model = skls.WeightedLSRegressor(formula, cov_type="cluster", cluster_column="worker")
    ours = {"absorbed": lambda: model.fit(data).summary().table.std_error.to_numpy()}
    peers = {"fereg": lambda: fereg.feols(formula, data, vcov={"CRV1": "worker"}).se().to_numpy()}
    return Race(ours, peers, gram(X), 1e-4)


def badly_mixed(n, n_factors, frame):
    return absorbed(n, n_factors, frame, reach=3)


def dense(n, p, frame):
    rng = np.random.default_rng(0)
    sites, X = rng.uniform(0, n / 40, n), rng.normal(size=(n, p))
    sigma = np.exp(-np.abs(np.subtract.outer(sites, sites))) + 0.1 * np.eye(n)
    y = X @ rng.normal(size=p) + np.linalg.cholesky(sigma) @ rng.normal(size=n)
    X = held(X, frame)
    ours = {
        solver: lambda solver=solver: skls.GLSRegressor(solver=solver).fit(X, y, sigma=sigma).coef_
        for solver in ["auto", "paige"]
    }
    peers = {
        "statsmodels": lambda: np.asarray(sm.GLS(y, sm.add_constant(X), sigma).fit().params)[1:]
    }
    return Race(ours, peers, lambda: linalg.lapack.dpotrf(sigma.T, lower=True, clean=False))


def series(n, p, frame):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X @ rng.normal(size=p) + signal.lfilter([1], [1, -0.7], rng.normal(size=n))
    X = held(X, frame)

    def glsar():
        return np.asarray(sm.GLSAR(y, sm.add_constant(X), 1).iterative_fit(20).params)[1:]

    ours = {"AR1": lambda: skls.GLSRegressor(correlation=AR1()).fit(X, y).coef_}
    return Race(ours, {"statsmodels": glsar}, gram(X), 5 / n)  # GLSAR drops the first row


def arma(n, p, frame):
    """ARMA(2, 1) errors, by maximum likelihood. The fits must agree on its value."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    y = X @ rng.normal(size=p) + signal.lfilter([1, 0.4], [1, -0.9, 0.3], rng.normal(size=n))
    X, model = held(X, frame), skls.GLSRegressor(correlation=ARMA(2, 1), method="ml")
    peers = {"statsmodels": lambda: ARIMA(y, X, (2, 0, 1)).fit().llf} if n <= 10**5 else {}
    return Race({"ARMA(2, 1)": lambda: model.fit(X, y).loglik_}, peers, gram(X), 1e-6)


def trial(n_subjects, n_visits, frame):
    """Two arms, and 15% of the visits missed. The yardstick is our own AR1."""
    if not frame:
        return None
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    y = (rng.normal(size=n_subjects)[subject] + rng.normal(size=len(visit))) * (1 + visit / 10)
    full = pd.DataFrame({"y": y, "subject": subject, "visit": visit, "arm": subject % 2})
    seen = full[rng.random(len(full)) > 0.15]

    def fit(data, correlation, **options):
        model = skls.GLSRegressor(
            formula="y ~ arm * C(visit)",
            correlation=correlation,
            group_column="subject",
            time_column="visit",
            **options,
        )
        return lambda: model.fit(data).rank_  # the models differ, but for their regressors

    by_visit = {"variance": StratifiedVariance("visit"), "df_method": "kenward-roger"}
    ours = {
        "Unstructured": fit(full, Unstructured()),
        "missed visits": fit(seen, Unstructured()),
        "and strata, Kenward-Roger": fit(seen, Unstructured(), **by_visit),
    }
    return Race(ours, {"AR1": fit(full, AR1())}, gram(full))


def strata(n, n_strata, frame):
    """The yardstick is our own fit with a tenth of the strata."""
    if not frame:
        return None
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=n), np.arange(n) % n_strata
    y = x + rng.normal(size=n) * rng.lognormal(0, 0.5, n_strata)[labels]

    def fit(count):
        X = pd.DataFrame({"x": x, "stratum": labels % count})
        return lambda: skls.GLSRegressor(variance=StratifiedVariance("stratum")).fit(X, y).rank_

    return Race({"strata": fit(n_strata)}, {"a tenth": fit(n_strata // 10)}, gram(x[:, None]))


def system(n, n_equations, k, frame, solvers=("auto", "gqr")):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, n_equations * k))
    equations = np.arange(X.shape[1]).reshape(n_equations, k).tolist()
    Y = rng.normal(size=(n, n_equations)) + rng.normal(size=(n, 1))
    Y += np.column_stack([X[:, columns] @ rng.normal(size=k) for columns in equations])
    apart = {
        f"y{g}": {"dependent": Y[:, g], "exog": held(sm.add_constant(X[:, columns]), frame)}
        for g, columns in enumerate(equations)
    }
    X = held(X, frame)

    def ours(solver):
        return lambda: skls.SURRegressor(equations, solver=solver).fit(X, Y).coef_.sum(axis=0)

    def peer():
        return SUR(apart).fit(cov_type="unadjusted").params.to_numpy().reshape(-1, k + 1)[:, 1:]

    peers = {"linearmodels": peer} if n <= 10**5 else {}  # at 200,000 rows it needs over 24 GB
    return Race({solver: ours(solver) for solver in solvers}, peers, gram(X))


def simultaneous(n, n_equations, k, frame):
    """Each equation has k exogenous regressors, and the next one's target. All are instruments."""
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, n_equations * k))
    shocks = rng.normal(size=(n, n_equations)) + rng.normal(size=(n, 1))
    shocks += Z.reshape(n, n_equations, k).sum(axis=2)
    Y = shocks @ np.linalg.inv(np.eye(n_equations) - 0.5 * np.roll(np.eye(n_equations), 1, axis=0))
    own, following = np.split(np.arange(Z.shape[1]), n_equations), np.roll(range(n_equations), -1)
    equations = [[*columns, Z.shape[1] + g] for columns, g in zip(own, following)]
    apart = {
        f"y{g}": {
            "dependent": Y[:, g],
            "exog": sm.add_constant(Z[:, own[g]]),
            "endog": Y[:, following[g]],
            "instruments": np.delete(Z, own[g], axis=1),
        }
        for g in range(n_equations)
    }
    X = held(np.hstack([Z, Y]), frame)
    model = skls.SURRegressor(equations, instruments=list(range(Z.shape[1])))

    def peer():
        return IV3SLS(apart).fit(cov_type="unadjusted").params.to_numpy()

    ours = {"3SLS": lambda: model.fit(X, Y).summary().table["estimate"].to_numpy()}
    return Race(ours, {"linearmodels": peer}, gram(X))


def gaps(n, n_equations, k, frame):
    """A tenth of the targets are missing. The yardstick is our own fit to all of them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, n_equations * k))
    equations = np.arange(X.shape[1]).reshape(n_equations, k).tolist()
    Y = rng.normal(size=(n, n_equations)) + rng.normal(size=(n, 1))
    Y += X.reshape(n, n_equations, k).sum(axis=2)
    X, seen = held(X, frame), np.where(rng.random(Y.shape) < 0.1, np.nan, Y)
    model = skls.SURRegressor(equations, missing="use")
    ours = {"missing": lambda: model.fit(X, seen).rank_}
    return Race(ours, {"complete": lambda: model.fit(X, Y).rank_}, gram(X))


def panel(n_groups, p, frame):
    """Groups of 4 to 16 rows with a random intercept and slope. The peers fit the normal family."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups), rng.integers(4, 17, n_groups))
    A = sm.add_constant(rng.normal(size=(len(groups), p)))
    effects = rng.multivariate_normal([0, 0], [[2, 0.3], [0.3, 0.5]], n_groups)[groups]
    y = A @ rng.normal(size=p + 1) + (A[:, :2] * effects).sum(axis=1) + rng.normal(size=len(A))
    X = held(A[:, 1:], True).assign(g=groups) if frame else np.column_stack([A[:, 1:], groups])

    def ours(family):
        model = skls.LaplaceMixedModel(group_column=p, random_slopes=[0], family=family)
        # Another family is another estimator: only the normal one has to agree.
        return lambda: model.fit(X, y).coef_[:p] if family == "normal" else model.fit(X, y) and None

    def peer(library):
        return lambda: library.MixedLM(y, A, groups=groups, exog_re=A[:, :2]).fit(reml=False)

    peers = {"mixedlm-rs": lambda: peer(mixedlm_rs)().fe_params[1:]}
    if n_groups <= 1000:  # it loops over the groups in Python
        peers["statsmodels"] = lambda: peer(sm)().fe_params[1:]
    families = ["normal", "laplace", "t", "laplace-effects"]
    return Race({family: ours(family) for family in families}, peers, gram(A), 1e-4)


def one_row(n_groups, frame):
    """A served mixed model predicts one row, with a text label. The peer has no groups to find."""
    if not frame:
        return None
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups), 4)
    X = held(rng.normal(size=(len(groups), 5)), True)
    y = X.sum(axis=1) + rng.normal(size=n_groups)[groups] + rng.normal(size=len(X))
    labelled = X.assign(g=groups.astype(str))
    mixed = skls.LinearMixedModel(group_column="g").fit(labelled, y)
    plain, row, labelled_row = LinearRegression().fit(X, y), X[:1], labelled[:1]
    ours = {"mixed": lambda: len(mixed.predict(labelled_row))}  # the models differ
    return Race(ours, {"scikit-learn": lambda: len(plain.predict(row))}, gram(row))


def _spectra(n, p, n_targets, frame):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(n, 40)) * 0.85 ** np.arange(40)
    X = rng.normal(latent @ rng.normal(size=(40, p)) + 1, 0.05)
    return held(X, frame), rng.normal(latent @ rng.normal(size=(40, n_targets)), 0.1)


def calibration(n, p, n_targets, frame):
    X, Y = _spectra(n, p, n_targets, frame)

    def ikpls():
        model = PLS(algorithm=2 if n > p else 1)
        model.fit(X, Y, 20)
        return model.predict(np.asarray(X[:5]), 20)

    def simpls():
        predictions = skls.SIMPLSPLS(20).fit(X, Y).predict(X[:5])
        return predictions if n_targets == 1 else None  # with several it is another estimator

    ours = {"NIPALS": lambda: skls.NIPALSPLS(20).fit(X, Y).predict(X[:5]), "SIMPLS": simpls}
    peers = {"ikpls": ikpls}
    if n * p <= 10**7:
        peers["scikit-learn"] = lambda: PLSRegression(20).fit(X, Y).predict(X[:5])
    # PLSRegression's power iteration stops early.
    return Race(ours, peers, gram(X if n > p else np.asarray(X).T), 1e-3)


def validation(n, p, n_targets, frame, n_folds=10):
    X, Y = _spectra(n, p, n_targets, frame)

    def errors(true, predicted):
        return ((predicted - true) ** 2).mean(axis=(1, 2))

    def ikpls():
        folds = np.arange(n) * n_folds // n
        with contextlib.redirect_stdout(io.StringIO()):
            model = FoldPLS(2 if n > p else 1)
            found = model.cross_validate(X, Y, 20, folds, errors, n_jobs=1, verbose=0)
        return np.transpose(list(found.values()))

    ours = {"PLSCV": lambda: skls.PLSCV(20, algorithm="nipals", cv=n_folds).fit(X, Y).mse_path_}
    return Race(ours, {"ikpls": ikpls}, gram(X), 1e-6)


def leave_one_out(n, p, frame):
    return validation(n, p, 1, frame, n_folds=n)


def _factors(formula, data):
    ours = {"skls": lambda: skls.LinearMixedModel(formula, method="ml").fit(data).loglik_}
    peers = {"mixedlm": lambda: mixedlm.lmer(formula, data, REML=False).logLik().value}
    return Race(ours, peers, gram(data), 1e-6)


def crossed(n, n_a, n_b, frame):
    return _factors(scale.INTERCEPTS, scale.crossed(n, n_a, n_b)) if frame else None


def crossed_slopes(n, n_a, n_b, frame):
    formula = "y ~ x + (1 + x | a) + (1 + x | b)"
    return _factors(formula, scale.crossed(n, n_a, n_b, slopes=True)) if frame else None


def nested(n, n_classes, frame):
    return _factors(scale.INTERCEPTS, scale.nested(n, n_classes)) if frame else None
