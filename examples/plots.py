"""Draw every display. Usage: python plots.py [folder to save the pictures in]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import skls
from skls import plot
from skls.datasets import load_grunfeld, load_orthodont, load_tecator

pictures = {}


def panels(name, rows, columns):
    size = (4.2 * columns, 3.9 * rows)
    pictures[name], axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    return iter(axes.ravel())


data = load_grunfeld().frame
X, y, weights = data[["value", "capital"]], data["invest"], 1 / data["value"]
wls = skls.WeightedLSRegressor().fit(X, y, sample_weight=weights)
wide = data.pivot(index="year", columns="firm")
firms = ["Chrysler", "General Electric", "General Motors", "US Steel", "Westinghouse"]
sur = skls.SURRegressor({firm: [firm] for firm in firms})
sur.fit(wide["value"][firms], wide["invest"][firms])
axes = panels("regression", 2, 2)
plot.ResidualsDisplay.from_estimator(wls, X, y, sample_weight=weights, ax=next(axes))
plot.ResidualsDisplay.from_estimator(wls, X, y, sample_weight=weights, kind="qq", ax=next(axes))
plot.CoefficientsDisplay.from_estimator(wls, ax=next(axes))
plot.ResidualCorrelationsDisplay.from_estimator(sur, ax=next(axes))

X, y = load_orthodont(return_X_y=True)
mixed = skls.LaplaceMixedModel(group_column="Subject", random_slopes=["age"], features=["age"])
mixed.fit(X, y)
axes = panels("mixed", 1, 3)
plot.GroupLinesDisplay.from_estimator(mixed, X, y, ax=next(axes))
plot.RandomEffectsDisplay.from_estimator(mixed, ax=next(axes))
plot.OutlierMapDisplay.from_estimator(mixed, ax=next(axes))

growth = skls.LinearMixedModel(formula="distance ~ Sex * factor(age) + (1 | Subject)")
growth.fit(load_orthodont().frame)
axes = panels("means", 1, 2)
plot.MarginalMeansDisplay.from_estimator(growth, "Sex", ax=next(axes))
plot.MarginalMeansDisplay.from_estimator(growth, "age", by="Sex", ax=next(axes))

X, Y = load_tecator(return_X_y=True)
X.columns = [f"{850 + 200 * j / 99:.0f} nm" for j in range(100)]
pls = skls.PLSCV(cv=10, rule="one-se").fit(X, Y["fat"])
axes = panels("pls", 2, 3)
plot.PLSCVDisplay.from_estimator(pls, ax=next(axes))
plot.ExplainedVarianceDisplay.from_estimator(pls, ax=next(axes))
plot.ScoresDisplay.from_estimator(pls, X, ax=next(axes))
plot.LoadingsDisplay.from_estimator(pls, ax=next(axes))
plot.VIPDisplay.from_estimator(pls, ax=next(axes))
plot.ResidualsDisplay.from_estimator(pls, X, Y["fat"], ax=next(axes))

kind = (Y["fat"] > 20).map({False: "up to 20%", True: "over 20%"})
axes = panels("calibration", 2, 2)
plot.PredictionsDisplay.from_estimator(pls, X, Y["fat"], cv="own", ax=next(axes))
plot.T2QDisplay.from_estimator(pls, X, level=0.99, ax=next(axes))
plot.PLSCoefficientsDisplay.from_estimator(pls, ax=next(axes))
plot.ScoresDisplay.from_estimator(skls.PLSClassifier(8).fit(X, kind), X, kind, ax=next(axes))

if len(sys.argv) > 1:
    for name, figure in pictures.items():
        figure.savefig(Path(sys.argv[1]) / f"{name}.png", dpi=80, metadata={"Software": None})
else:
    plt.show()
