"""One rule says which labels are the same, for groups and for strata."""

import datetime
import enum
import io
import pickle
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import skls
from skls._data import LabelIndex
from skls.covariance import StratifiedVariance

CODES = np.repeat(np.arange(6), 5)
RNG = np.random.default_rng(0)
x = RNG.normal(size=30)
y = x + 3 * RNG.normal(size=6)[CODES] + RNG.normal(size=30)
DAYS = pd.date_range("2020-03-01", periods=6)
IDS, TENTHS = np.arange(7, 13), np.arange(1, 7) / 10


def frame(labels):
    return pd.DataFrame({"x": x, "g": pd.Series(labels).iloc[CODES].reset_index(drop=True)})


def mixed(X):
    return skls.LaplaceMixedModel(group_column="g", family="normal").fit(X, y)


WANT = mixed(frame(IDS)).predict(frame(IDS))
SAME = {
    "text": (IDS, IDS.astype(str)),
    "padded": (IDS, [f"{i:03}" for i in IDS]),
    "float text": (IDS, (1.0 * IDS).astype(str)),
    "float": (IDS, 1.0 * IDS),
    "large": (IDS + 2**60, (IDS + 2**60).astype(str)),
    "single": (TENTHS, TENTHS.astype("float32")),
    "widened": (TENTHS, TENTHS.astype("float32").astype(float)),
    "summed": (TENTHS, np.cumsum([0.1] * 6)),
    "categories": (pd.Categorical(IDS), pd.array(IDS.astype(str), dtype="string[pyarrow]")),
    "dates": (DAYS, DAYS.date),
    "seconds": (DAYS.as_unit("ns"), DAYS.as_unit("s")),
    "date text": (DAYS, DAYS.strftime("%Y-%m-%d")),
    "instants": (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "periods": (DAYS.to_period("D"), DAYS),
}


@pytest.mark.parametrize("case", SAME)
@pytest.mark.parametrize("way", [1, -1])
def test_the_same_label_in_another_type_is_known(case, way):
    old, new = map(frame, SAME[case][::way])
    assert_allclose(mixed(old).predict(new), WANT)
    gls = skls.GLSRegressor(variance=StratifiedVariance("g")).fit(old, y)
    assert_allclose(gls.predict_interval(new), gls.predict_interval(old))


UUIDS = [uuid.UUID(int=7**40 + i) for i in range(6)]
HOURS = pd.to_timedelta([-25, -1, 0, 1.5, 24, 49.0001], unit="h")
OBJECTS = {
    "uuids": UUIDS,
    "whole days": pd.to_timedelta(np.arange(-2, 4), unit="D"),
    "hours": HOURS,
    "Python's durations": pd.Series(HOURS.to_pytimedelta(), dtype=object),
    "cut": pd.cut(IDS, 6),
    "open ends": pd.cut(IDS, [-np.inf, *IDS[1:], np.inf], right=False),
    "intervals of dates": pd.interval_range(DAYS[0], periods=6),
    "intervals of durations": pd.interval_range(pd.Timedelta(0), periods=6),
    "weeks": pd.period_range("2020-01-06", periods=6, freq="W"),
    "times of day": [datetime.time(hour, 30) for hour in range(6)],
    "paths": [PurePosixPath("site", name) for name in "abcdef"],
    "members": list(enum.Enum("Site", "a b c d e f")),
    "tuples": [(i, "a") for i in range(6)],
}
AS_TEXT = {
    "astype": lambda X: X.astype({"g": str}),
    "str": lambda X: X.assign(g=[str(label) for label in X.g]),
    "csv": lambda X: X.assign(g=pd.read_csv(io.StringIO(X.to_csv())).g),
}


@pytest.mark.parametrize("case", OBJECTS)
@pytest.mark.parametrize("route", AS_TEXT)
@pytest.mark.parametrize("way", [1, -1])
def test_a_label_of_any_type_is_its_text(case, route, way):
    X = frame(OBJECTS[case])
    old, new = [X, AS_TEXT[route](X)][::way]
    assert_allclose(mixed(old).predict(new), WANT)
    dummies = np.c_[x, np.eye(6)[CODES]]
    fixed = skls.WeightedLSRegressor(formula="x + factor(g)").fit(old, y)
    assert_allclose(fixed.predict(new), dummies @ np.linalg.lstsq(dummies, y, rcond=None)[0])
    paired = skls.LaplaceMixedModel(formula="x + (1 | s:g)", family="normal")
    assert_allclose(paired.fit(old.assign(s=1), y).predict(new.assign(s=1)), WANT)


@pytest.mark.parametrize(
    "known, new, want",
    [
        (UUIDS[:2], [str(UUIDS[1]).upper(), str(UUIDS[2])], [1, -1]),
        (pd.interval_range(0, 2), ["(1.0, 2.0]", "[1, 2)", "(1, 3]"], [1, -1, -1]),
        (HOURS[:2], ["-1 days +23:00:00", "-1 days", "23:00:00", "-1"], [1, -1, -1, -1]),
        (HOURS[:2], ["999999999 days", "99:99:99"], [-1, -1]),
    ],
)
def test_another_value_stays_unseen(known, new, want):
    assert LabelIndex(np.asarray(known)).positions(np.array(new, dtype=object)).tolist() == want


def test_objects_that_only_print_alike_stay_apart():
    class Site:
        def __str__(self):
            return "site"

    with pytest.warns(UserWarning, match="count as different"):
        assert len(mixed(frame([Site() for _ in range(6)])).groups_) == 6


def test_one_new_id_in_a_csv_leaves_the_others_known():
    model = mixed(frame(IDS))
    found = model.predict(pd.read_csv(io.StringIO(frame(IDS).to_csv(index=False) + "0,A7\n")))
    assert_allclose(found, np.r_[WANT, model.intercept_])


def test_a_column_of_mixed_types_merges_them_but_never_two_texts():
    both = pd.concat([frame(IDS)[::2], frame(IDS.astype(str))[1::2]]).sort_index()
    assert list(mixed(both).groups_) == list(IDS)
    assert len(mixed(frame(["1.1", "1.10", "2", "02", "3", "4"])).groups_) == 6


@pytest.mark.parametrize(
    "old, new",
    [
        (list("abcdef"), [f"{c} " for c in "abcdef"]),
        (list("abcdef"), list("ABCDEF")),
        (DAYS, DAYS.tz_localize("Europe/Rome")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("Europe/Rome")),
    ],
)
def test_labels_that_only_look_the_same_get_a_warning(old, new):
    model = mixed(frame(old))
    with pytest.warns(UserWarning, match="counts as unseen.*spaces, letter case, time zone"):
        assert_allclose(model.predict(frame(new)), model.predict(frame(old), level="population"))
    with pytest.warns(UserWarning, match="count as different"):
        assert len(mixed(frame(np.array([*old[:5], new[0]], dtype=object))).groups_) == 6


def test_ids_too_large_for_their_floats_get_a_warning():
    with pytest.warns(UserWarning, match="float32 labels.*integers or text"):
        mixed(frame((2**25 + 4 * IDS).astype("float32")))


@pytest.mark.parametrize(
    "labels",
    [
        IDS,
        DAYS.date,
        DAYS.tz_localize("Europe/Rome"),
        DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
        pd.period_range("2020-01", periods=6, freq="Q"),
        pd.interval_range(0, 6),
    ],
)
def test_labels_keep_their_type_and_pickles_hold_nothing_of_pandas(labels):
    stored = pickle.dumps(mixed(frame(labels)))
    model = pickle.loads(stored)
    assert b"pandas." not in stored
    assert [(type(g), g) for g in model.groups_] == [(type(g), g) for g in labels]
    assert_allclose(model.predict(frame(labels)), WANT)


@pytest.mark.parametrize("dictionary", [True, False])
@pytest.mark.parametrize("values", [CODES.tolist(), CODES.astype(str).tolist()])
def test_arrow_nulls_are_missing(values, dictionary):
    labels = pa.array([*values[:-1], None])
    table = pa.table({"x": x, "g": labels.dictionary_encode() if dictionary else labels})
    for X in (table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        with pytest.raises(ValueError, match="missing label.*row 29"):
            mixed(X)
    with pytest.raises(ValueError, match="missing label.*row 29"):
        skls.LaplaceMixedModel().fit(x[:, None], y, groups=table["g"])


def test_threads_can_share_a_fresh_index():
    known = np.random.default_rng(0).permutation(300_000) * 3
    labels, start = np.append(known[-3:], [-1, 1, 10**6]), threading.Barrier(4)

    def find(index):
        start.wait(timeout=60)
        return index.positions(labels).tolist()

    with ThreadPoolExecutor(4) as pool:
        for _ in range(5):
            found = list(pool.map(find, [LabelIndex(known)] * 4))
            assert found == [[299_997, 299_998, 299_999, -1, -1, -1]] * 4
