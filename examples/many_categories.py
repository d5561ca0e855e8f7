"""Encode shops and brands for gradient boosting, where each shop sells only a few brands.

A shop's mean sales then say as much about its brands as about the shop. `TargetEncoder` takes each
column alone, and mixes the two up. `RandomEffectsEncoder` fits them together.
"""

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder

from skls.preprocessing import RandomEffectsEncoder

rng = np.random.default_rng(0)
shop = rng.integers(600, size=5000)
brand = (shop // 4 + rng.integers(3, size=len(shop))) % 150
sales = rng.normal(0, 0.7, 600)[shop] + rng.normal(0, 1, 150)[brand] + rng.normal(size=len(shop))
X = pd.DataFrame({"shop": shop, "brand": brand})
train, test = slice(3000), slice(3000, None)

np.random.seed(0)  # noqa: NPY002 (TargetEncoder's own way to seed its folds varies by release)
for encoder in [TargetEncoder(), RandomEffectsEncoder(random_state=0)]:
    boosting = HistGradientBoostingRegressor(max_depth=3, max_iter=50)
    pipeline = make_pipeline(encoder, boosting).fit(X[train], sales[train])
    print(f"{type(encoder).__name__}: R2 {pipeline.score(X[test], sales[test]):.2f} on new rows")
