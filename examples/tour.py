"""A short tour of skls, on data sets that ship with it."""

import sklearn
from sklearn.model_selection import GridSearchCV, KFold

import skls
from skls.covariance import AR1
from skls.datasets import load_grunfeld, load_orthodont, load_tecator

# Weighted least squares. Large firms' investment scatters more, so they get less weight.
data = load_grunfeld().frame
formulas = [
    "invest ~ value + capital",
    "invest ~ value * capital",
    "invest ~ poly(value, 2) + poly(capital, 2)",
]
with sklearn.config_context(enable_metadata_routing=True):
    wls = skls.WeightedLSRegressor(cov_type="HC3")
    wls.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
    search = GridSearchCV(wls, {"formula": formulas}, cv=KFold(5, shuffle=True, random_state=0))
    search.fit(data, sample_weight=1 / data["value"])
print(f"Best of the grid: {search.best_params_}, weighted R2 {search.best_score_:.3f}\n")
print(search.best_estimator_.summary())

# Partial least squares: 100 nearly collinear absorbances predict fat content.
X, Y = load_tecator(return_X_y=True)
pls = skls.PLSCV(rule="one-se").fit(X[:172], Y["fat"][:172])
print(f"\nPLS: {pls.n_components_} components, test R2 {pls.score(X[172:], Y['fat'][172:]):.3f}")

# Generalized least squares: a child's measurements are correlated over time.
children = load_orthodont().frame
gls = skls.GLSRegressor(
    formula="distance ~ Sex * age", correlation=AR1(), group_column="Subject", time_column="age"
)
print("", gls.fit(children).summary(), sep="\n")

# A system of equations: two firms' investment, whose errors move together.
wide = data.pivot(index="year", columns="firm")
wide.columns = [f"{firm} {name}" for name, firm in wide.columns]
equations = {
    f"{f} invest": [f"{f} value", f"{f} capital"] for f in ("General Electric", "Westinghouse")
}
sur = skls.SURRegressor(equations).fit(wide.filter(regex="value|capital"), wide[list(equations)])
print("", sur.summary(), sep="\n")

# A robust mixed model: each child has its own line, and outlying children count less.
mixed = skls.LaplaceMixedModel(formula="distance ~ Sex * age + (age | Subject)")
print("", mixed.fit(children).summary(), "", mixed.outliers().head(3).round(2), sep="\n")
