"""Cross-validate with a known covariance, so that each fold gets its own part of the matrix."""

import numpy as np
from sklearn.model_selection import KFold, cross_validate

from skls import GLSRegressor
from skls.covariance import Covariance

rng = np.random.default_rng(0)
sites = rng.uniform(0, 10, (300, 2))
distances = np.linalg.norm(sites[:, None] - sites, axis=2)
sigma = np.exp(-distances / 3) + 0.01 * np.eye(300)
X, truth = rng.standard_normal((300, 3)), np.array([1.0, -2.0, 0.5])
y = X @ truth + np.linalg.cholesky(sigma) @ rng.standard_normal(300)

cv = KFold(5, shuffle=True, random_state=0)
for name, params in [("independent errors", {}), ("spatial errors", {"sigma": Covariance(sigma)})]:
    folds = cross_validate(GLSRegressor(), X, y, cv=cv, params=params, return_estimator=True)
    error = np.mean([np.linalg.norm(model.coef_ - truth) for model in folds["estimator"]])
    print(f"{name}: R2 {folds['test_score'].mean():.3f}, error of the slopes {error:.4f}")
