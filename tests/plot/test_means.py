import numpy as np
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import skls
from skls.datasets import load_orthodont
from skls.plot import MarginalMeansDisplay

DATA = load_orthodont().frame


def test_lines_are_the_cells_means_with_their_intervals():
    model = skls.WeightedLSRegressor(formula="distance ~ Sex * factor(age)").fit(DATA)
    ax = MarginalMeansDisplay.from_estimator(model, "age", by="Sex", ax=Figure().subplots()).ax_
    means = DATA.groupby(["Sex", "age"], observed=True).distance.mean()
    for line, label in zip(ax.lines, ax.get_legend().get_texts(), strict=True):
        assert_allclose(line.get_ydata(), means[label.get_text()])
    bars = np.concatenate([own.get_segments() for own in ax.collections])[:, :, 1]
    assert_allclose(bars, model.marginal_means("age", by="Sex")[["ci_low", "ci_high"]])


def test_numbers_keep_their_distances():
    model = skls.WeightedLSRegressor(formula="distance ~ age").fit(DATA)
    options = {"at": {"age": [14, 8, 9]}, "ax": Figure().subplots()}
    x, y = MarginalMeansDisplay.from_estimator(model, "age", **options).ax_.lines[0].get_data()
    assert_allclose(x, [8, 9, 14])
    assert_allclose(y, np.polyval(np.polyfit(DATA.age, DATA.distance, 1), x))
