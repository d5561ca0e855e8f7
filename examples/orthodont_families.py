"""Compare the four families on the growth of 27 children's jaws, and find the outlying children."""

import pandas as pd

from skls import LaplaceMixedModel
from skls.datasets import load_orthodont

X, y = load_orthodont(return_X_y=True)
models = {
    family: LaplaceMixedModel(
        group_column="Subject", random_slopes=["age"], features=["age"], family=family
    ).fit(X, y)
    for family in ["normal", "laplace", "laplace-effects", "t"]
}
rows = {
    family: [model.aic_, model.loglik_, model.intercept_, model.coef_[0]]
    for family, model in models.items()
}
comparison = pd.DataFrame(rows, index=["aic", "loglik", "intercept", "age"]).T.sort_values("aic")
print(comparison.round(3))

# M09 scatters around his own line, while M13's line is unusual too.
outliers = models["laplace"].outliers()
print("\nThe children farthest from the Laplace fit:", outliers.head().round(2), sep="\n")
