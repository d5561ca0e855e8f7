import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from skls import NIPALSPLS, GLSRegressor, LinearMixedModel, SURRegressor, WeightedLSRegressor
from skls.covariance import AR1, Exchangeable, ExpVariance, Spatial
from skls.plot import AutocorrelationDisplay, VariogramDisplay

acf, variogram = AutocorrelationDisplay.from_estimator, VariogramDisplay.from_estimator
rng = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.repeat(range(30), 20), "t": np.tile(range(20), 30)})
DATA["x"], DATA["z"] = rng.normal(size=(2, 600))
SERIES = rng.normal(size=(30, 20)) @ np.linalg.cholesky(AR1(0.7).matrix(np.arange(20))).T
DATA["y"] = DATA.x + SERIES.ravel()
DATA = DATA.sample(frac=0.9, random_state=0)  # gaps, and no order


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def at_lag(residuals, lag):
    """The two residuals of each pair."""
    wide = DATA.assign(r=residuals).pivot(index="t", columns="g", values="r").to_numpy()
    first, second = wide[lag:].ravel(), wide[:-lag].ravel()
    both = ~np.isnan(first + second)
    return first[both], second[both]


def test_autocorrelations_keep_gaps_and_groups_apart():
    model = WeightedLSRegressor(formula="y ~ x").fit(DATA)
    residuals = DATA.y - model.predict(DATA)
    table = acf(model, DATA, time="t", within="g", max_lag=3).table
    pairs = [at_lag(residuals, lag) for lag in (1, 2, 3)]
    expected = [np.mean(first * second) / np.mean(residuals**2) for first, second in pairs]
    assert_allclose(table["autocorrelation"], expected)
    assert list(table["pairs"]) == [len(first) for first, _ in pairs]
    assert table["fitted"].isna().all()


def test_the_curve_is_the_structures_and_whitening_leaves_nothing():
    data = DATA.assign(y=DATA.x + (DATA.y - DATA.x) * np.exp(DATA.z / 2))
    structures = {"correlation": AR1(), "variance": ExpVariance("z")}
    model = GLSRegressor(formula="y ~ x", group_column="g", time_column="t", **structures).fit(data)
    raw, white = acf(model, data), acf(model, data, whiten=True)
    assert_allclose(raw.table["fitted"], model.correlation_.rho ** raw.table.index.to_numpy())
    assert abs(raw.table.loc[1, "autocorrelation"] - 0.7) < 0.1
    assert white.table["autocorrelation"].abs().max() < 0.15
    assert "whitened" in white.ax_.get_ylabel()
    standard = (data.y - model.predict(data)) / np.exp(model.variance_.rate * data.z)
    expected = np.mean(np.subtract(*at_lag(standard, 2)) ** 2) / 2 / model.sigma2_
    table = variogram(model, data, n_bins=20).table
    assert_allclose(table.loc[2, ["semivariance", "fitted"]], [expected, 1 - raw.table.fitted[2]])


def test_a_variogram_in_space_bins_all_pairs():
    structure = Spatial(["x", "z"], range=1, nugget=0.4)
    model = GLSRegressor(formula="y ~ x", correlation=structure).fit(DATA)
    table = variogram(model, DATA, n_bins=4, max_distance=2).table
    between = pdist(DATA[["x", "z"]])
    halves = pdist((DATA.y - model.predict(DATA)).to_frame(), "sqeuclidean") / 2 / model.sigma2_
    pairs = pd.DataFrame({"semivariance": halves, "fitted": 1 - 0.6 * np.exp(-between)})
    expected = pairs[between <= 2].groupby(np.ceil(2 * between[between <= 2])).mean()
    assert_allclose(table[["semivariance", "fitted"]], expected)
    with pytest.raises(ValueError, match="lie in space"):
        acf(model, DATA)


def test_random_effects_are_taken_out_and_an_exchangeable_correlation_is_not():
    data = DATA.assign(y=DATA.z + 3 * np.cos(DATA.g))
    mixed = LinearMixedModel(formula="y ~ x + (1 | g)").fit(data)
    assert acf(mixed, data, time="t").table["autocorrelation"].abs().max() < 0.2
    model = GLSRegressor(formula="y ~ x", correlation=Exchangeable(), group_column="g").fit(data)
    table = acf(model, data, time="t").table
    assert_allclose(table["fitted"], model.correlation_.rho)
    assert table["autocorrelation"].min() > 0.7


@pytest.mark.parametrize("model", [SURRegressor(), NIPALSPLS(1), GLSRegressor()])
def test_other_regressors_and_dates(model):
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.t, "D"))
    model.fit(data[["x"]], data[["y"]] if isinstance(model, SURRegressor) else data.y)
    reference = WeightedLSRegressor().fit(data[["x"]], data.y)
    for draw, ours, theirs in [
        (acf, {"time": "day"}, {"time": "t"}),
        (variogram, {"columns": ["day"]}, {"columns": "t"}),
    ]:
        table = draw(model, data, data.y, within="g", **ours).table
        assert_allclose(table, draw(reference, data, data.y, within=data.g, **theirs).table)


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (acf, {"time": "t"}, "repeats within a group.*within="),
        (acf, {"max_lag": 0}, "max_lag"),
        (acf, {"within": "x"}, "no pairs"),
        (variogram, {}, "columns="),
        (variogram, {"columns": ["t"], "metric": "road"}, "metric"),
        (variogram, {"columns": ["t"], "n_bins": 0}, "n_bins"),
        (variogram, {"columns": ["g"], "within": "g"}, "one place"),
        (variogram, {"columns": ["t"], "within": "g", "max_distance": 0.5}, "max_distance"),
    ],
)
def test_refusals(draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(WeightedLSRegressor(formula="y ~ x").fit(DATA), DATA, **options)
