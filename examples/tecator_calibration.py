"""Calibrate fat content on the Tecator near-infrared spectra, and screen new samples.

Usage: python tecator_calibration.py [file to save the figure in]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import savgol_filter
from scipy.stats import zscore
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skls import PLSCV, PLSClassifier, plot
from skls.datasets import load_tecator

X, Y = load_tecator(return_X_y=True)
X.columns = [f"{nm:.0f} nm" for nm in np.linspace(850, 1050, 100)]
X_train, X_test, y_train, y_test = X[:172], X[172:], Y["fat"][:172], Y["fat"][172:]


def step(function, **options):
    return FunctionTransformer(function, kw_args=options, feature_names_out="one-to-one")


snv = step(zscore, axis=1, ddof=1)
derivative = step(savgol_filter, window_length=11, polyorder=2, deriv=1)
pls = PLSCV(20, cv=KFold(10, shuffle=True, random_state=0), rule="one-se", scale=False)
model = make_pipeline(snv, derivative, pls).set_output(transform="pandas").fit(X_train, y_train)

count, error = pls.n_components_, root_mean_squared_error(y_test, model.predict(X_test))
print(f"{count} components; RMSECV {pls.rmsecv_[count]:.2f}, test error {error:.2f} (% fat)")
coefficients = pls.summary().table.drop("(intercept)")
print("The surest coefficients:", coefficients.nsmallest(5, "p_value").round(3), sep="\n")

treated = model[:-1].transform(X_test)
extreme = pls.hotelling_t2(treated) > pls.hotelling_t2_limit(0.99)
foreign = pls.q_residuals(treated) > pls.q_residuals_limit(0.99, new_rows=True)
print(f"Of 43 test samples, {extreme.sum()} exceed the T2 limit and {foreign.sum()} the Q limit")

kind = (Y["fat"] > 20).map({False: "up to 20%", True: "over 20%"})
classifier = make_pipeline(snv, derivative, PLSClassifier(5)).fit(X_train, kind[:172])
print(f"Over 20% of fat or not: {classifier.score(X_test, kind[172:]):.0%} of them are told right")

if len(sys.argv) > 1:
    figure, axes = plt.subplots(2, 2, figsize=(9, 8), layout="constrained")
    plot.PredictionsDisplay.from_estimator(model, X_train, y_train, cv="own", ax=axes[0, 0])
    plot.T2QDisplay.from_estimator(model, X_test, level=0.99, ax=axes[0, 1])
    plot.PLSCoefficientsDisplay.from_estimator(model, ax=axes[1, 0])
    plot.ScoresDisplay.from_estimator(classifier, X, kind, ax=axes[1, 1])
    figure.savefig(sys.argv[1])
