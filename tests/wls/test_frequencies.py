"""Frequency weights in a formula, against the rows written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skls import WeightedLSRegressor


def counted_rows(n=60):
    """The counts grow with z. The rows that never occurred are far out, and have a new level."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": rng.uniform(1, 5, n), "f": rng.choice(list("abc"), n)})
    data["tied"] = 0.1 * data.z.round()
    data["y"] = np.sin(data.z) + (data.f == "b") + rng.normal(size=n)
    data["w"] = (data.z**2).round().astype(int)
    data.loc[20:29, ["z", "f", "w"]] = [50.0, "never", 0]
    return data


DATA = counted_rows()
REPEATED = DATA.loc[DATA.index.repeat(DATA.w)]
SEEN = DATA[DATA.w > 0]


def counting(formula, **options):
    return WeightedLSRegressor(formula=formula, weight_kind="frequency", **options)


def assert_as_repeated(model, rows=REPEATED):
    plain = WeightedLSRegressor(formula=model.formula, missing=model.missing).fit(rows)
    assert_allclose(model.design_matrix(SEEN), plain.design_matrix(SEEN), atol=1e-12)
    assert_frame_equal(model.summary().table, plain.summary().table, rtol=1e-8, atol=1e-12)
    assert_frame_equal(model.marginal_means("f"), plain.marginal_means("f"), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("z", "f:z", "offset(z)", "center(z)", "scale(z)", "standardize(z)", "scale(z, center=2)"),
        *("poly(z, 4)", "ns(z, 4)", "bs(z, 6)", "ns(z, 3, Boundary.knots=c(2, 4))"),
        *("I(z - mean(z))", "I(z - median(z))", "I(tied >= median(tied))", "I(z / sd(z))"),
        *("I(z / std(z))", "I((z - min(z)) / max(z))", "poly(scale(log(z)), 2)"),
    ],
)
def test_transforms_and_means(term):
    assert_as_repeated(counting(f"y ~ f + {term}").fit(DATA, sample_weight=DATA.w))


def test_a_transformed_left_side_and_dropped_rows():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 5))
    model = counting("scale(y) ~ f + ns(z, 3)", missing="drop").fit(data, sample_weight=data.w)
    assert_as_repeated(model, data.loc[REPEATED.index])


@pytest.mark.parametrize("seed", range(20))
def test_the_median_of_few_rows(seed):
    rng = np.random.default_rng(seed)
    data, w = pd.DataFrame(rng.normal(size=(4, 2)), columns=["z", "y"]), rng.integers(1, 4, 4)
    model = counting("y ~ I(z - median(z))").fit(data, sample_weight=w)
    assert_allclose(model.design_matrix(data).iloc[:, 0], data.z - np.median(data.z.repeat(w)))


def test_a_count_may_be_split_into_fractions():
    parts = pd.concat([DATA.assign(w=0.3 * DATA.w), DATA.assign(w=0.7 * DATA.w)])
    assert_as_repeated(counting("y ~ f + ns(z, 4)").fit(parts, sample_weight=parts.w))
    with pytest.raises(ValueError, match="count only 1 rows.*weight_kind='precision'"):
        counting("y ~ ns(z, 4)").fit(DATA, sample_weight=DATA.w / DATA.w.sum())


def test_batches():
    model = counting("y ~ f * z")
    for batch in DATA[:25], DATA[25:]:
        model.partial_fit(batch, sample_weight=batch.w)
    assert_as_repeated(model)
    assert_as_repeated(model.forget(DATA[:25], sample_weight=DATA.w[:25]), REPEATED.loc[25:])
    with pytest.raises(ValueError, match="weight_kind was 'frequency' for the earlier rows"):
        model.set_params(weight_kind="precision").partial_fit(DATA, sample_weight=DATA.w)


def test_dask_with_a_partition_of_weight_zero():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=6)
    assert_as_repeated(counting("y ~ f * z").fit(frame, sample_weight=frame.w))


def test_precisions_enter_neither_transforms_nor_means():
    model = WeightedLSRegressor(formula="y ~ f + scale(z)").fit(DATA, sample_weight=DATA.w)
    assert_allclose(model.design_matrix(SEEN)["scale(z)"], (SEEN.z - SEEN.z.mean()) / SEEN.z.std())
    at_mean = pd.DataFrame({"f": list("abc"), "z": SEEN.z.mean()})
    assert_allclose(model.marginal_means("f").estimate, model.predict(at_mean))
