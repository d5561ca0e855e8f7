"""A level that only rows outside the fit have does not stop work on the training frame."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import r2_score

import skls
from skls import diagnostics

from .frames import KINDS, by_hand, model_of, panel, with_gaps

PLAIN = panel()
RARE = np.arange(72) == 3
DATA = PLAIN.assign(f=PLAIN.f.mask(RARE, "rare"))
GAPPED = with_gaps(DATA, "y")


def dropping(kind, **options):
    if kind == "sur":
        return skls.SURRegressor({"y": "y ~ x + f", "o": "o ~ x"}, missing="drop", **options)
    return model_of(kind, missing="drop", **options)


def assert_as_without_the_row(model, data):
    expected = clone(model).fit(data[~RARE])
    transformed = np.insert(expected.transform(data[~RARE]), 3, np.nan, axis=0)
    assert_allclose(model.fit_transform(data), transformed)
    observed = data[["y", "o"]] if isinstance(model, skls.SURRegressor) else data.y
    assert_allclose(model.score(data), r2_score(observed[~RARE], expected.predict(data[~RARE])))


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("kind", [*KINDS, "sur"])
def test_a_level_without_a_target(kind, dtype):
    model = dropping(kind)
    assert_as_without_the_row(model, GAPPED.astype({"f": dtype}))
    for method in (model.predict, model.transform):
        with pytest.raises(ValueError, match="new level 'rare'"):
            method(GAPPED)
    with pytest.raises(ValueError, match="new level 'rare'"):
        model.score(DATA)


@pytest.mark.parametrize(
    ("model", "column"),
    [
        (dropping("ar1"), "t"),
        (dropping("wls", cov_type="CR2", cluster_column="g"), "g"),
        (dropping("sur", instruments="x + f + v"), "v"),
        (dropping("sur"), "o"),
        (skls.LinearMixedModel("y ~ x + (0 + f || g)", missing="drop"), "y"),
    ],
)
def test_other_gaps_and_other_places_of_the_factor(model, column):
    assert_as_without_the_row(clone(model), with_gaps(DATA, column))


def test_only_the_level_costs_a_row_its_prediction():
    data = GAPPED.assign(y=GAPPED.y.mask(np.arange(72) == 9))
    design, kept = np.c_[np.ones(72), by_hand(data)], data.y.notna()
    expected = design @ np.linalg.lstsq(design[kept], data.y[kept], rcond=None)[0]
    model = model_of("wls", "x + f", missing="drop").set_output(transform="pandas")
    found = model.fit_transform(data[["x", "f"]], data.y)
    assert found.index.equals(data.index)
    assert_allclose(found.iloc[:, 0], np.where(RARE, np.nan, expected))


@pytest.mark.parametrize("kind", KINDS)
def test_a_level_of_weight_zero(kind):
    found = model_of(kind).fit_transform(DATA, sample_weight=1.0 - RARE)
    expected = model_of(kind).fit(PLAIN, sample_weight=1.0 - RARE).transform(PLAIN)
    assert_allclose(found, np.where(RARE[:, None], np.nan, expected))


def test_an_average_is_still_given_on_request():
    model = dropping("wls", unseen_levels="average")
    each = [model.fit(GAPPED).predict(GAPPED[RARE].assign(f=level)) for level in "abc"]
    assert_allclose(model.fit_transform(GAPPED)[3], np.mean(each))


@pytest.mark.parametrize("kind", ["wls", "linear"])
def test_partitions(kind):
    dd = pytest.importorskip("dask.dataframe")
    spread, model, expected = dd.from_pandas(GAPPED, 3), dropping(kind), dropping(kind)
    assert_allclose(model.fit_transform(spread).compute(), expected.fit_transform(GAPPED))
    assert_allclose(model.score(spread), expected.score(GAPPED))


@pytest.mark.parametrize("table", [diagnostics.residuals, diagnostics.influence])
@pytest.mark.parametrize("kind", ["wls", "gls", "ar1", "linear"])
def test_tables_have_a_row_of_nan(kind, table):
    expected = table(dropping(kind).fit(GAPPED[~RARE]), GAPPED[~RARE]).reindex(GAPPED.index)
    pd.testing.assert_frame_equal(table(dropping(kind).fit(GAPPED), GAPPED), expected)
