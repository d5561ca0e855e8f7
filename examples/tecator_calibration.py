"""Calibrate fat content on the Tecator near-infrared spectra, and screen new samples."""

import numpy as np
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import KFold

from skls import PLSCV
from skls.datasets import load_tecator

X, Y = load_tecator(return_X_y=True)
train, test = slice(172), slice(172, None)

folds = KFold(10, shuffle=True, random_state=0)
model = PLSCV(25, cv=folds, rule="one-se", scale=False).fit(X[train], Y["fat"][train])
error = root_mean_squared_error(Y["fat"][test], model.predict(X[test]))
print(f"{model.n_components_} components; test error {error:.2f} percentage points of fat")
print("Most important channels:", ", ".join(X.columns[np.argsort(-model.vip_)[:5]]))

extreme = model.hotelling_t2(X[test]) > model.hotelling_t2_limit(0.99)
foreign = model.q_residuals(X[test]) > model.q_residuals_limit(0.99)
print(f"Of 43 test samples, {extreme.sum()} exceed the T2 limit and {foreign.sum()} the Q limit")
