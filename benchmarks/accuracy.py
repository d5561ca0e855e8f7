"""Correct digits of the coefficients, against 80-digit arithmetic on the same float64 input."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

import skls
from tests.oracles import conditioned, exact_gls, relative_error

SEEDS = range(7)


def digits(problems, fits, conditions):
    """The median over the seeds. `problems` gives a fit's arguments and the exact answer."""
    table = {}
    for condition in conditions:
        cases = [problems(np.random.default_rng(seed), condition) for seed in SEEDS]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the very losses that are measured
            errors = {
                name: np.median([_error(fit, *case) for case in cases])
                for name, fit in fits.items()
            }
        table[f"1e{np.log10(condition):.0f}"] = {
            name: "fails"
            if np.isinf(error)
            else f"{np.clip(-np.log10(error + 1e-16), 0, 16) + 0:.1f}"
            for name, error in errors.items()
        }
    return pd.DataFrame(table).reset_index(names="condition number")


def _error(fit, arguments, exact):
    try:
        return relative_error(fit(*arguments), exact)
    except ValueError:  # LinAlgError is one
        return np.inf


def weighted(noise):
    def problem(rng, condition):
        w = rng.uniform(0.2, 5, 100)
        X = conditioned(rng, 100, 8, condition) / np.sqrt(w)[:, None]
        basis, errors = np.linalg.qr(X * np.sqrt(w)[:, None])[0], rng.normal(size=100)
        errors -= basis @ (basis.T @ errors)  # so that the solution stays of order one
        y = X @ rng.normal(size=8) + noise * errors / np.linalg.norm(errors) / np.sqrt(w)
        return (X, y, w), exact_gls(X, y, weights=w)

    def ours(**options):
        return lambda *data: (
            skls.WeightedLSRegressor(fit_intercept=False, **options).fit(*data).coef_
        )

    fits = {"the defaults": ours()}
    for solver in ["cholesky", "gram-schmidt", "gentleman", "householder", "svd"]:
        fits[solver] = ours(solver=solver, refine=False)
        fits[f"{solver}, refined"] = ours(solver=solver, refine=True)
    fits["scikit-learn"] = lambda *data: LinearRegression(fit_intercept=False).fit(*data).coef_
    fits["statsmodels"] = lambda X, y, w: sm.WLS(y, X, w).fit().params
    return digits(problem, fits, 10.0 ** np.arange(2, 13, 2))


def generalized(form):
    def problem(rng, condition):
        X, B = rng.normal(size=(40, 4)), conditioned(rng, 40, 40, condition**0.5)
        y, sigma = X @ rng.normal(size=4) + B @ rng.normal(size=40), B @ B.T
        exact = exact_gls(X, y, sigma) if form == "sigma" else exact_gls(X, y, factor=B)
        return (X, y, {"sigma": sigma, "sigma_factor": B}), exact

    def ours(solver):
        model = skls.GLSRegressor(solver=solver, fit_intercept=False)
        return lambda X, y, forms: model.fit(X, y, **{form: forms[form]}).coef_

    fits = {solver: ours(solver) for solver in ["auto", "cholesky", "paige"]}
    fits["statsmodels"] = lambda X, y, forms: sm.GLS(y, X, forms["sigma"]).fit().params
    return digits(problem, fits, 10.0 ** np.arange(4, 17 if form == "sigma" else 25, 4))


def run():
    yield "weighted, a close fit", weighted(noise=1e-10)
    yield "weighted, residuals as large as the fit", weighted(noise=1)
    yield "generalized, from the covariance", generalized("sigma")
    yield "generalized, from its factor", generalized("sigma_factor")
