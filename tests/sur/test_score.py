"""The score of a system whose equations differ in their rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls import SURRegressor

READS = {"a": ["x"], "b": ["z"]}
FORMULAS = ["a ~ x", "b ~ z"]


def gapped():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=["x", "z", "a", "b"])
    data = data.assign(a=data.a + data.x, b=data.b - data.z)
    data = data.mask(rng.random(data.shape) < 0.15)
    data.loc[:19, "b"] = np.nan
    return data.assign(w=rng.integers(0, 4, 60))


DATA = gapped()


def r2_by_hand(model, data, target, weighted=False):
    g = list(READS).index(target)
    rows = data.dropna(subset=[target, *READS[target]])
    y, w = rows[target], rows.w if weighted else np.ones(len(rows))
    residuals = y - model.intercept_[g] - model.coef_[g, g] * rows[READS[target][0]]
    return 1 - w @ residuals**2 / (w @ (y - np.average(y, weights=w)) ** 2)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("formulas", [False, True])
def test_each_equation_is_scored_on_its_own_rows(formulas, weighted, lazy):
    def arguments(data):
        return [data] if formulas else [data[["x", "z"]], data[["a", "b"]]]

    model = SURRegressor(FORMULAS if formulas else [["x"], ["z"]], missing="use")
    model.fit(*arguments(DATA))
    data = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=4) if lazy else DATA
    score = model.score(*arguments(data), sample_weight=data.w if weighted else None)
    assert_allclose(score, np.mean([r2_by_hand(model, DATA, name, weighted) for name in READS]))


def test_an_equation_without_rows_is_left_out():
    model = SURRegressor(FORMULAS, missing="use").fit(DATA)
    assert_allclose(model.score(DATA[:20]), r2_by_hand(model, DATA[:20], "a"))
    with pytest.raises(ValueError, match="no rows, all were dropped"):
        model.score(DATA[:20].assign(x=np.nan))
