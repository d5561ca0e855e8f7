"""Forecast a monthly series: choose its ARMA errors, then predict with and without them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.model_selection import TimeSeriesSplit, cross_val_score

from skls import GLSRegressor
from skls.covariance import ARMA

# Twenty simulated years of a reservoir's level, with a few months unrecorded.
rng = np.random.default_rng(0)
data = pd.DataFrame({"month": pd.date_range("2005-01-01", periods=240, freq="MS")})
data["rain"] = rng.gamma(4, 20, 240)
data["level"] = 30 + 0.02 * data.rain + lfilter([1, 0.5], [1, -0.8], rng.normal(0, 0.5, 240))
past, future = data[:-6].drop([50, 51, 52, 130]), data[-6:]

options = {"formula": "level ~ rain", "time_column": "month", "prediction": "conditional"}
orders = [(1, 0), (2, 0), (1, 1)]
fits = [GLSRegressor(correlation=ARMA(p, q), **options).fit(past) for p, q in orders]
model = min(fits, key=lambda fit: fit.bic_)
print(f"BIC chooses ARMA({model.correlation_.p}, {model.correlation_.q})")
print(model.covariance_table().round(2))

# The intervals start narrow, and widen towards the marginal ones as the errors are forgotten.
low, high = model.predict_interval(future).T
print(future.assign(forecast=model.predict(future), low=low, high=high).to_string(index=False))

for prediction in ("marginal", "conditional"):
    scores = cross_val_score(
        clone(model).set_params(prediction=prediction),
        past,
        past.level,
        cv=TimeSeriesSplit(20, test_size=1),
        scoring="neg_mean_absolute_error",
    )
    print(f"{prediction}: mean error one month ahead {-scores.mean():.2f}")
