"""Which variety yields most, when the soil is better in some parts of the field than in others?

The trial is simulated: 40 varieties in four blocks, on plots of 4 by 2 metres. Blocks are too
coarse for the soil's patches. The variogram shows that, and a spatial correlation allows for it.
Usage: python field_trial.py [picture.png]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot

from skls import GLSRegressor
from skls.covariance import Spatial
from skls.plot import VariogramDisplay

PLACE, FORMULA = ["east", "north"], "harvest ~ variety + block"
rng = np.random.default_rng(3)
truth = pd.Series(rng.normal(60, 2, 40), [f"V{i:02}" for i in range(1, 41)])
row, column = np.divmod(np.arange(160), 10)
field = pd.DataFrame({"east": 4.0 * column, "north": 2.0 * row, "block": row // 4})
field["block"] = field["block"].astype("category")
field["variety"] = np.concatenate([rng.permutation(truth.index) for _ in range(4)])
soil = np.linalg.cholesky(Spatial(PLACE, "spherical", range=16, nugget=0.1).matrix(field[PLACE]))
field["harvest"] = truth[field["variety"]].to_numpy() + 5 * soil @ rng.standard_normal(160)

blocks = GLSRegressor(formula=FORMULA).fit(field)
spatial = GLSRegressor(formula=FORMULA, correlation=Spatial(PLACE, "spherical", nugget=None))
spatial.fit(field)
print(spatial.covariance_table().round(2), spatial.likelihood_ratio_test(blocks), sep="\n\n")

print("\nError of the varieties' estimated advantages")
for name, model in {"blocks alone": blocks, "spatial errors": spatial}.items():
    means = model.predict(pd.DataFrame({"variety": truth.index, "block": 0}))
    print(f"{name}: {np.std(means - truth):.1f}")

figure, axes = pyplot.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
VariogramDisplay.from_estimator(blocks, field, columns=PLACE, ax=axes[0])
VariogramDisplay.from_estimator(spatial, field, ax=axes[1])
VariogramDisplay.from_estimator(spatial, field, whiten=True, ax=axes[2])
for ax, title in zip(axes, ["Blocks alone", "Spherical correlation", "The same, whitened"]):
    ax.set_title(title)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)
