"""A short tour of skls, on data sets that ship with it."""

import sklearn
from sklearn.compose import make_column_transformer
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import PolynomialFeatures

import skls
from skls.covariance import AR1
from skls.datasets import load_grunfeld, load_orthodont, load_tecator

# Weighted least squares. Large firms' investment scatters more, so they get less weight.
X, y = load_grunfeld(return_X_y=True)
with sklearn.config_context(enable_metadata_routing=True):
    terms = make_column_transformer(
        (PolynomialFeatures(include_bias=False), ["value", "capital"]),
        verbose_feature_names_out=False,
    )
    wls = skls.WeightedLSRegressor(cov_type="HC3").set_fit_request(sample_weight=True)
    search = GridSearchCV(
        Pipeline([("terms", terms.set_output(transform="pandas")), ("wls", wls)]),
        {"terms__polynomialfeatures__degree": [1, 2, 3]},
        scoring=make_scorer(r2_score).set_score_request(sample_weight=True),
        cv=KFold(5, shuffle=True, random_state=0),
    )
    search.fit(X, y, sample_weight=1 / X["value"])
print(f"Best of the grid: {search.best_params_}, weighted R2 {search.best_score_:.3f}\n")
print(search.best_estimator_["wls"].summary())

# Partial least squares: 100 nearly collinear absorbances predict fat content.
X, Y = load_tecator(return_X_y=True)
pls = skls.PLSCV(rule="one-se").fit(X[:172], Y["fat"][:172])
print(f"\nPLS: {pls.n_components_} components, test R2 {pls.score(X[172:], Y['fat'][172:]):.3f}")

# Generalized least squares: a child's measurements are correlated over time.
X, y = load_orthodont(return_X_y=True)
gls = skls.GLSRegressor(
    correlation=AR1(), group_column="Subject", time_column="age", features=["age"]
)
print("", gls.fit(X, y).summary(), sep="\n")

# A system of equations: two firms' investment, whose errors move together.
wide = load_grunfeld().frame.pivot(index="year", columns="firm")
wide.columns = [f"{firm} {name}" for name, firm in wide.columns]
equations = {
    f"{f} invest": [f"{f} value", f"{f} capital"] for f in ("General Electric", "Westinghouse")
}
sur = skls.SURRegressor(equations).fit(wide.filter(regex="value|capital"), wide[list(equations)])
print("", sur.summary(), sep="\n")

# A robust mixed model: each child has its own line, and outlying children count less.
X, y = load_orthodont(return_X_y=True)
mixed = skls.LaplaceMixedModel(group_column="Subject", random_slopes=["age"], features=["age"])
print("", mixed.fit(X, y).summary(), "", mixed.outliers().head(3).round(2), sep="\n")
