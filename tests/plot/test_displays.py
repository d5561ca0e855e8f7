import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import skls
from skls import plot

from ..mixed.dense import panel

NAME = "cost in $ per $^"  # no valid mathematics


@pytest.fixture(scope="module")
def data():
    X, y = panel()
    return X.rename(columns={"t": NAME}), y


@pytest.fixture(scope="module")
def mixed(data):
    return skls.LaplaceMixedModel(group_column="g", random_slopes=[NAME]).fit(*data)


def drawn(display):
    display.figure_.canvas.draw()
    return [line.get_xydata() for line in display.ax_.lines]


def ticks(axis):
    return [label.get_text().replace(r"\$", "$") for label in axis.get_ticklabels()]


def test_residuals(data):
    X, y = data
    w = X.b.to_numpy()
    model = skls.WeightedLSRegressor().fit(X, y, w)
    fitted, r = model.predict(X), y - model.predict(X)

    def shown(**options):
        display = plot.ResidualsDisplay.from_estimator(model, X, y, sample_weight=w, **options)
        return drawn(display)[0].T, display.ax_.get_ylabel()

    assert_allclose(shown()[0], [fitted, r * w**0.5])
    assert_allclose(shown(whiten=False)[0], [fitted, r])
    quantiles = stats.norm.ppf((np.arange(len(y)) + 0.5) / len(y))
    assert_allclose(shown(kind="qq")[0], [quantiles, np.sort(r * w**0.5)])
    assert [shown()[1], shown(whiten=False)[1]] == ["Whitened residual", "Residual"]


def test_coefficients_and_correlations(data):
    X, y = data
    model = skls.SURRegressor([[NAME, "b"], ["b"]]).fit(X, X[["a"]].assign(y=y))
    ax = pyplot.subplots()[1]
    display = plot.CoefficientsDisplay.from_estimator(model, level=0.9, ax=ax)
    table = model.summary(0.9).table.drop("(intercept)", level=1)
    assert display.ax_ is ax and ticks(ax.yaxis) == [f"a: {NAME}", "a: b", "y: b"]
    assert_allclose(drawn(display)[0][:, 0], table.estimate)
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], table[["ci_low", "ci_high"]]
    )
    assert (
        len(plot.CoefficientsDisplay.from_estimator(model, target="y", intercept=True).table) == 2
    )
    image = plot.ResidualCorrelationsDisplay.from_estimator(model).ax_.images[0]
    assert_allclose(image.get_array(), model.residual_corr_)


def test_random_effects_and_outlier_map(mixed):
    display = plot.RandomEffectsDisplay.from_estimator(mixed, effect=NAME)
    groups = [int(label) for label in ticks(display.ax_.yaxis)]
    assert_allclose(drawn(display)[0][:, 0], mixed.random_effects_[groups, 1])
    display, table = plot.OutlierMapDisplay.from_estimator(mixed), mixed.outliers()
    between, within = drawn(display)[0].T
    assert_allclose(between + within * table.n_rows, table.distance)
    assert [int(label.get_text()) for label in display.ax_.texts] == list(table.index[:3])


def test_group_lines_hold_other_columns_at_their_means(mixed, data):
    X, y = data
    *_, line, dots, _ = drawn(plot.GroupLinesDisplay.from_estimator(mixed, X, y, highlight=[4]))
    rows = X[X.g == 4].sort_values(NAME)
    assert_allclose(line[:, 1], mixed.predict(rows.assign(a=X.a.mean(), b=X.b.mean())))
    assert_allclose(dots[:, 1] - line[:, 1], y[rows.index] - mixed.predict(rows))


def test_pls(data):
    X, y = data
    model = skls.NIPALSPLS(2).fit(X, y)
    scores, ellipse, *_ = drawn(plot.ScoresDisplay.from_estimator(model, X, level=0.9))
    assert_allclose(scores, model.transform(X))
    on_ellipse = X[:0].reindex(range(len(ellipse))).fillna(0) + model.inverse_transform(ellipse)
    assert_allclose(model.hotelling_t2(on_ellipse), model.hotelling_t2_limit(0.9))
    for display, want in [
        (plot.LoadingsDisplay.from_estimator(model, components=[2]), model.x_loadings_[:, 1]),
        (plot.VIPDisplay.from_estimator(model), model.vip_),
    ]:
        drawn(display)
        assert_allclose([bar.get_height() for bar in display.ax_.patches], want)
        assert ticks(display.ax_.xaxis) == list(X.columns)
    explained = drawn(plot.ExplainedVarianceDisplay.from_estimator(model))[1]
    assert_allclose(explained[-1], [2, 100 * model.score(X, y)])
    search = skls.PLSCV(4).fit(X, y)
    curve, chosen = drawn(plot.PLSCVDisplay.from_estimator(search))
    assert_allclose(curve[:, 1], search.mse_path_.mean(axis=1))
    assert chosen[0, 0] == search.n_components_


def test_a_display_draws_again_in_another_style(mixed):
    display = plot.OutlierMapDisplay.from_estimator(mixed).plot(c="red", ms=9)
    assert (display.ax_.lines[0].get_color(), display.ax_.lines[0].get_markersize()) == ("red", 9)


def test_faults_are_named_before_a_figure_opens(mixed, data):
    pls = skls.SIMPLSPLS(1).fit(*data)
    for call, message in [
        (lambda: plot.VIPDisplay.from_estimator(mixed), "PLS estimator.*not LaplaceMixedModel"),
        (lambda: plot.ScoresDisplay.from_estimator(pls, data[0]), "components must be from 1 to 1"),
        (lambda: plot.ResidualsDisplay.from_estimator(pls, *data, kind="pp"), "kind must be"),
        (lambda: plot.RandomEffectsDisplay.from_estimator(mixed, effect="a"), "effect names 'a'"),
        (lambda: plot.GroupLinesDisplay.from_estimator(mixed, *data, highlight=[99]), "highlight"),
        (lambda: plot.VIPDisplay.from_estimator(skls.NIPALSPLS()), "not fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert not pyplot.get_fignums()
