"""Inequalities of ordered categoricals, against pandas' own."""

import operator
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from .frames import DATA, design, fit

GRADE = pd.CategoricalDtype(["r", "unused", "p", "q"], ordered=True)
ORDERED = DATA.assign(
    o=DATA.a.astype(GRADE),
    other=np.roll(DATA.a.to_numpy(), 1),
    n=pd.Categorical(DATA.k, [10, 2, 4], ordered=True),
).astype({"other": GRADE})
SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@pytest.mark.parametrize("sign", SIGNS)
def test_the_categories_give_the_order(sign):
    compare, (o, other, n) = SIGNS[sign], (ORDERED[name] for name in ("o", "other", "n"))
    for text, want in {
        f"o {sign} 'p'": compare(o, "p"),
        f"'unused' {sign} o": compare("unused", o),
        f"o {sign} other": compare(o, other),
        f"n {sign} 2": compare(n, 2),
    }.items():
        assert_array_equal(design(f"I({text})", ORDERED).iloc[:, 0], want)


def test_new_rows_are_ranked_in_the_fitted_order():
    model = pickle.loads(pickle.dumps(fit("y ~ I(o >= 'p')", ORDERED)))
    want = DATA.y.groupby(ORDERED.o >= "p").transform("mean")
    for o in (ORDERED.o, DATA.a, pd.Categorical(DATA.a, ["q", "p", "r"], ordered=True)):
        assert_allclose(model.predict(pd.DataFrame({"o": o})), want)
    with pytest.raises(ValueError, match="'s' has no place in the order"):
        model.predict(pd.DataFrame({"o": ["p", "s"]}))


def test_other_libraries_and_the_left_side():
    frame = ORDERED[["o", "x"]]
    enum = pl.Series(DATA.a.tolist(), dtype=pl.Enum(list(GRADE.categories)))
    want = np.polyfit(DATA.x, 1.0 * (ORDERED.o > "p"), 1)[:1]
    for table in (frame, pa.table(frame), pl.DataFrame({"o": enum, "x": DATA.x.to_numpy()})):
        assert_allclose(fit("I(o > 'p') ~ x", table).coef_, want)


def test_a_missing_label_is_a_missing_comparison():
    data = ORDERED.assign(o=ORDERED.o.where(DATA.index != 3))
    model = fit("y ~ I(o >= 'p')", data, missing="drop")
    assert_allclose(model.coef_, fit("y ~ I(o >= 'p')", ORDERED.drop(3)).coef_)
    assert np.flatnonzero(np.isnan(model.predict(data))).tolist() == [3]
    with pytest.raises(ValueError, match="missing"):
        fit("y ~ I(o >= 'p')", data)


@pytest.mark.parametrize(
    "text, message",
    [
        ("a >= 'p'", "no order.*ordered categorical.*%in%"),
        ("a >= b", "no order"),
        ("o >= 's'", "'s' has no place in the order"),
        ("o >= n", "needs one order"),
        ("o >= x", "needs one order"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ I({text})", ORDERED)
