"""The warning of a deficient rank names the categories that have no rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skls

from .frames import by_hand, model_of, panel

DATA = panel().astype({"f": "category"})


def naming(*levels):
    listed = ", ".join(map(repr, levels))
    return pytest.warns(UserWarning, match=rf"no rows at the level\(s\) {listed}\..*Add rows")


def streaming(kind, formula):
    return skls.SURRegressor({"y": formula}) if kind == "sur" else model_of(kind, formula)


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("right", ["x + f", "0 + f", "C(f, Sum)", "x + x:f", "x * f"])
@pytest.mark.parametrize("kind", ["wls", "gls", "sur"])
def test_the_level_is_named_until_it_has_rows(kind, right, level):
    model, others = streaming(kind, f"y ~ {right}"), DATA[DATA.f != level]
    for batch in (others[:25], others[25:]):
        with naming(level) as caught:
            model.partial_fit(batch)
        is_reference = level == "a" and right not in ("0 + f", "C(f, Sum)")
        assert ("measured against" in str(caught[0].message)) == is_reference
        model = pickle.loads(pickle.dumps(model))
    model.partial_fit(DATA[DATA.f == level])
    assert model.summary().table.notna().all(axis=None)


def test_the_remedy_works():
    data = DATA.assign(f=pd.Categorical(DATA.f, ["none", "a", "b", "c", "other"]))
    with naming("none", "other"):
        model_of("wls", "y ~ x + f").partial_fit(data)
    model = model_of("wls", "y ~ x + f")
    model.partial_fit(data.assign(f=data.f.cat.remove_unused_categories()))
    expected = np.linalg.lstsq(np.c_[np.ones(72), by_hand(DATA)], DATA.y, rcond=None)[0]
    assert_allclose(np.r_[model.intercept_, model.coef_], expected)


def test_rows_outside_the_fit_do_not_count():
    weighted, dropping = model_of("wls"), model_of("wls", missing="drop")
    for batch in (DATA[:36], DATA[36:]):
        with naming("b"):
            weighted.partial_fit(batch, sample_weight=1.0 * (batch.f != "b"))
        with naming("b"):
            dropping.partial_fit(batch.assign(y=batch.y.mask(batch.f == "b")))


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_forgetting_the_last_rows_of_a_level():
    model = model_of("wls", weight_kind="frequency").fit(DATA, sample_weight=2)
    model.forget(DATA[DATA.f == "a"])
    with naming("a"):
        model.forget(DATA[DATA.f == "a"])


def test_partitions():
    dd = pytest.importorskip("dask.dataframe")
    model = model_of("wls")
    for _ in range(2):
        with naming("c"):
            model.partial_fit(dd.from_pandas(DATA[DATA.f != "c"], 3))


def test_another_dependence_is_not_blamed_on_a_level():
    model = model_of("wls", "y ~ x + I(2 * x) + f")
    with naming("a"):
        model.partial_fit(DATA[DATA.f != "a"])
    with pytest.warns(UserWarning, match=r"dependent columns found is 'x', 'I\(2 \* x\)'"):
        model.partial_fit(DATA[DATA.f == "a"])
