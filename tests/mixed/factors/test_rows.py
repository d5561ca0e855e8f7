"""A scale for each row, against dense formulas and the exact likelihood by quadrature."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

from skls import LaplaceMixedModel, LinearMixedModel
from skls.covariance import AR1, PowerVariance, StratifiedVariance
from skls.mixed._families import Laplace, StudentT, half_width
from skls.mixed._row_tails._scale import best_scale
from skls.plot import OutlierMapDisplay

ONE, CROSSED = "y ~ x + (1 | g)", "y ~ x + (x | g) + (1 | item)"
FAMILIES = pytest.mark.parametrize("family", ["t", "laplace"])
BAD = [5, 77, 140]


def sample(seed=0, groups=20, rows=10, bad=BAD, size=12.0):
    rng, n = np.random.default_rng(seed), groups * rows
    g, item, x = np.arange(n) // rows, np.arange(n) % rows, rng.normal(size=n)
    y = rng.normal(size=groups)[g] + x + rng.normal(size=n)
    y[bad] += size
    both = y + rng.normal(size=rows)[item] + x * rng.normal(size=groups)[g]
    return pd.DataFrame(
        {"x": x, "g": g, "item": item, "v": rng.uniform(1, 3, n), "y": y, "z": both}
    )


def by_rows(formula, family="t", **options):
    return LaplaceMixedModel(formula=formula, family=family, tails="rows", **options)


def error_law(df, scale):
    return stats.laplace(scale=scale / 2**0.5) if df is None else stats.t(df, scale=scale)


def exact_loglik(data, intercept, slope, sd, scale, df=None):
    grid = np.linspace(-6, 6, 481)
    errors = (data.y - intercept - slope * data.x).to_numpy()[:, None] - sd * grid
    groups = error_law(df, scale).logpdf(errors).reshape(data.g.nunique(), -1, len(grid)).sum(1)
    return special.logsumexp(groups + stats.norm.logpdf(grid), axis=1, b=grid[1] - grid[0]).sum()


def estimates(model):
    found = [model.intercept_, model.coef_[0], model.effects_cov_[0, 0] ** 0.5, model.sigma2_**0.5]
    return np.array(found + ([] if model.df_ is None else [model.df_]))


@FAMILIES
def test_the_estimates_lie_near_the_exact_maximum_and_the_bound_below_it(family):
    data = sample()
    model = by_rows(ONE, family).fit(data)
    ours = estimates(model)
    assert 0 < exact_loglik(data, *ours) - model.loglik_ < 0.6 * data.g.nunique()
    bounds = [(None, None)] * 2 + [(0.1, None)] * (len(ours) - 2)
    exact = optimize.minimize(lambda v: -exact_loglik(data, *v), ours, bounds=bounds).x
    assert (np.abs(ours - exact)[:2] < 0.3 * model.summary().table.std_error).all()
    assert_allclose(ours[2:4], exact[2:4], rtol=0.08)  # as the manual states for ten rows


@FAMILIES
@pytest.mark.parametrize("variance", [None, PowerVariance("v")])
def test_the_weights_are_the_fixed_point_of_the_dense_formulas(family, variance):
    data = sample(1).assign(y=lambda d: d.z).sample(frac=1, random_state=0)
    given = np.random.default_rng(0).uniform(0.5, 2, len(data))
    model = by_rows(CROSSED, family, variance=variance).fit(data, sample_weight=given)
    assert model.converged_ and (np.diff(model.loglik_path_) >= 0).all()
    weighted = LinearMixedModel(CROSSED, method="ml", variance=variance)
    weighted.fit(data, sample_weight=given * model.row_weights_)
    assert_allclose(model.predict(data), weighted.predict(data), atol=1e-4)

    X, covs = np.c_[np.ones(len(data)), data.x], model.effects_covs_
    same_g, same_item = (np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("g", "item"))
    K = same_g * (X @ covs["g"].to_numpy() @ X.T) + same_item * covs["item"].iloc[0, 0]
    scales = model.sigma2_ / given
    if variance is not None:
        scales *= data.v.to_numpy() ** (2 * model.variance_.power)
    gain = K @ np.linalg.inv(K + np.diag(scales / model.row_weights_))
    squares = ((data.y - model.predict(data)) ** 2 + (K - gain @ K).diagonal()) / scales
    weights = (model.df_ + 1) / (model.df_ + squares) if family == "t" else np.sqrt(2 / squares)
    assert_allclose(model.row_weights_, weights, rtol=1e-3)


@FAMILIES
@pytest.mark.parametrize("size", [12, 1e6])
def test_gross_rows_are_named_and_move_little(family, size):
    clean, model = LinearMixedModel(ONE).fit(sample(size=0)), by_rows(ONE, family)
    model.fit(sample(size=size))
    assert sorted(model.outliers().index[:3]) == BAD and model.converged_
    assert abs(model.coef_[0] - clean.coef_[0]) < 0.1
    assert_allclose(model.effects_cov_**0.5, clean.effects_cov_**0.5, rtol=0.2)
    assert_allclose(model.summary().table.std_error, clean.summary().table.std_error, rtol=0.5)
    ax = OutlierMapDisplay.from_estimator(model, ax=Figure().subplots()).ax_
    assert sorted(int(label.get_text()) for label in ax.texts) == BAD


@FAMILIES
def test_pairs_keep_their_variance_where_the_bound_peaks_at_zero(family):
    data = sample(groups=300, rows=2, bad=np.arange(0, 600, 15), size=15)
    model = by_rows(ONE, family).fit(data)
    assert model.summary().stats["effects_held"] and "pseudo-observations" in str(model.summary())
    clean = LinearMixedModel(ONE).fit(sample(groups=300, rows=2, size=0))
    assert_allclose(model.effects_cov_**0.5, clean.effects_cov_**0.5, rtol=0.1)
    assert (np.diff(model.loglik_path_) >= 0).all()
    assert model.loglik_ < exact_loglik(data, *estimates(model))


def test_t_on_light_tails_is_the_normal_fit():
    data = sample(size=0).assign(y=lambda d: d.g % 3 + d.x + np.sin(d.index**2))
    model, normal = by_rows(ONE).fit(data), LinearMixedModel(ONE, method="ml").fit(data)
    assert model.df_ > 1e5
    assert_allclose(model.loglik_, normal.loglik_, atol=1e-3)
    reml = LinearMixedModel(ONE).fit(data).summary()
    assert_allclose(model.summary().table, reml.table, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("df", [None, 1.5, 30])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_intervals_hold_their_level_of_a_normal_plus_a_heavy_error(df, level):
    law, sds = error_law(df, 2.0), np.array([0.0, 0.3, 2.0, 50.0])
    halves = half_width(Laplace() if df is None else StudentT(df), level, sds, np.full(4, 2.0))
    for sd, half in zip(sds, halves):
        grid = np.linspace(-8, 8, 8001)
        beyond = integrate.trapezoid(law.sf(half - sd * grid) * stats.norm.pdf(grid), grid)
        assert_allclose(2 * beyond, 1 - level, rtol=3e-3)


def test_prediction_intervals_have_the_errors_tails_and_the_effects_normal_ones():
    data = sample()
    model = by_rows(ONE, df=3).fit(data)
    wide, narrow = (np.diff(model.predict_interval(data, level))[:, 0] for level in (0.999, 0.9))
    assert_allclose(wide / 2, stats.t.isf(0.0005, 3) * model.sigma2_**0.5, rtol=0.05)
    assert (narrow / 2 > stats.t.isf(0.05, 3) * model.sigma2_**0.5).all()
    table = model.random_effects_table()
    assert_allclose(table.ci_high - table.estimate, 1.959964 * table.std_error, rtol=1e-6)


def test_weights_follow_the_rows_of_x_whatever_is_left_out():
    data, given = sample().sample(frac=1, random_state=1), np.ones(200)
    data.iloc[3, 0], given[8] = np.nan, 0
    options = {"missing": "drop", "variance": StratifiedVariance("item")}
    model = by_rows(ONE, **options).fit(data, sample_weight=given)
    assert_array_equal(np.flatnonzero(np.isnan(model.row_weights_)), [3, 8])
    rest = data.drop(index=data.index[[3, 8]]).sort_index()
    expected = pd.Series(by_rows(ONE, **options).fit(rest).row_weights_, rest.index)
    assert_allclose(model.row_weights_, expected.reindex(data.index), rtol=1e-3)
    stored = pickle.loads(pickle.dumps(model))
    assert sorted(data.index[stored.outliers().index[:3]]) == BAD


@pytest.mark.parametrize("cov_type", ["classical", "cluster"])
def test_other_covariances_agree_when_the_family_is_right(cov_type):
    data = sample(groups=400, size=0)
    data["y"] += np.random.default_rng(5).standard_t(3, len(data)) * 3
    errors = [
        by_rows(ONE, cov_type=c).fit(data).summary().table.std_error for c in ("auto", cov_type)
    ]
    assert_allclose(*errors, rtol=0.1)
    assert not np.allclose(*errors, rtol=1e-6)


def test_auto_follows_the_formula():
    data = sample().assign(pair=lambda d: d.index // 5)
    for random, tails in [
        ("(1 | g)", "groups"),
        ("(1 | g/pair)", "groups"),
        ("(1 | g) + (1 | item)", "rows"),
    ]:
        model = LaplaceMixedModel(formula=f"y ~ x + {random}").fit(data)
        assert model.tails_ == model.summary().stats["tails"] == tails
        assert (model.row_weights_ is None) == (tails == "groups")
    assert "lower bound" in str(model.summary())
    with pytest.warns(UserWarning, match="nested in these data"):
        assert LaplaceMixedModel(formula=ONE + " + (1 | pair)").fit(data).tails_ == "rows"
    assert LinearMixedModel(ONE).fit(data).tails_ is None
    alone = by_rows("y ~ x").fit(data)
    assert_array_equal(alone.row_weights_, alone.group_weights_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": AR1()}, "correlation=.*tails='rows'"),
        ({"solver": "ecm"}, "solver='ecm'.*tails='rows'"),
        ({"family": "normal"}, "tails='rows'.*family='normal'"),
        ({"family": "laplace-effects"}, "tails='rows'.*family='laplace-effects'"),
        ({"formula": CROSSED, "tails": "groups"}, "tails='groups'.*crossed"),
        ({"formula": CROSSED, "cov_type": "cluster"}, "cov_type='cluster'.*crossed"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        by_rows(ONE).set_params(**options).fit(sample())


def test_dask_and_likelihood_ratios_are_refused():
    with pytest.raises(ValueError, match="Dask.*tails='rows'"):
        by_rows(ONE).fit(dd.from_pandas(sample(), npartitions=2))
    model, normal = by_rows(ONE).fit(sample()), LinearMixedModel(ONE, method="ml").fit(sample())
    for first, second in [(model, normal), (normal, model)]:
        with pytest.raises(ValueError, match="tails='rows'.*lower bound"):
            first.likelihood_ratio_test(second)


def test_a_target_of_mostly_ties_warns():
    with pytest.warns(UserWarning, match="Most rows have the same y"):
        by_rows(ONE, "laplace").fit(sample().assign(y=lambda d: 1.0 * (d.y > 2)))


@pytest.mark.parametrize("outlier", [3, 4, 5, 7, 30])
def test_the_scale_and_the_df_are_those_of_scipy(outlier):
    errors = np.append(np.random.default_rng(0).normal(size=100), outlier)
    scale, family = best_scale(errors**2, StudentT(), StudentT(1e6))
    df, _, peer = stats.t.fit(errors, floc=0)
    ours = stats.t.logpdf(errors, family.df, scale=scale**0.5).sum()
    assert ours > stats.t.logpdf(errors, df, scale=peer).sum() - 1e-4
