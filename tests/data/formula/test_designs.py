"""The columns of a formula, against formulaic, R and plain arithmetic."""

import decimal
import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls._data._formula import Outline

from .frames import DATA, design, fit

x, z, a, k = DATA.x, DATA.z, DATA.a, DATA.k
AS_IN_FORMULAIC = """a * b; a / b; a:b; 0 + a:b; a:x; x + a:x; 0 + x + a; a * x - 1; a * b - a;
(a + b + x) ** 2; (a + b + x) ** 3 - a:b:x; (x + z):(a + b); C(k); C(a, Sum) * C(b, Sum);
0 + C(a, Sum); C(a, Helmert); C(k, Poly); C(a, Diff); C(a, Treatment('q')); C(k, Treatment(10));
C(a, levels=['r', 'p', 'q']); np.log(x); I(x ** 2); {x + z}:a; center(x); scale(x); poly(x, 3);
bs(x, df=5); bs(x, knots=(2, 3)); np.where(x > 2, 1, 0)"""
ARITHMETIC = {
    "I(-x^2)": -(x**2),
    "I(x^2^.5)": x ** (2**0.5),
    "I(2 * x %% 2)": 2 * (x % 2),
    "I(2 * x % 2)": (2 * x) % 2,
    "I(-x %% 2)": (-x) % 2,
    "I(z / x %/% 1)": z / np.floor(x),
    "I(x > 2 & z < 0)": (x > 2) & (z < 0),
    "I(!t)": ~DATA.t,
    "I(k %in% 2:4)": k < 10,
    "I(a %in% c('p', 'q'))": a != "r",
    "I(a == ifelse(t, 'p', 'q'))": a == np.where(DATA.t, "p", "q"),
    "ifelse(a == 'p', 'A', ifelse(a == 'q', 'B', 'A'))": a == "q",
    "log(x, base=2)": np.log2(x),
    "sin(2 * pi * x)": np.sin(2 * np.pi * x),
    "I((x - mean(x)) / sd(x))": (x - x.mean()) / x.std(),
    "I(x / x.std() - x.median())": x / x.std() - x.median(),
    "I(x / np.std(x) / max(x))": x / x.std(ddof=0) / x.max(),
    "standardize(x)": (x - x.mean()) / x.std(ddof=0),
}
#: R's columns at -1, 4 and 11, summed with the weights sqrt(1), sqrt(2), ...
FROM_R = {
    "bs(x)": [-0.86748199019, 0.90368008345, 1.9600052151],
    "bs(x, df=5)": [-23.801284718, 1.5672607025, 2.6631694563],
    "bs(x, knots=2:4, degree=2)": [-7.1715728753, 1.7767090063, 2.4269666769],
    "bs(x, df=5, intercept=TRUE)": [-0.50267855029, 1.6548838815, 2.536598394],
    "bs(x, knots=3, Boundary.knots=c(2, 8))": [-59.199795701, 1.3269982317, 2.5007629225],
    "splines::ns(x, 3)": [0.049007368647, 0.46092118337, 2.1049775363],
    "ns(x, knots=c(2, 6))": [0.077078034368, 0.36029678376, 2.112845417],
    "ns(x, df=3, Boundary.knots=c(2, 8))": [0.076412660917, 0.32900423079, 2.5299706686],
    "ns(x, df=3, intercept=TRUE)": [-0.87018647473, 0.71205596056, 2.0677525493],
    "poly(x, 3)": [-5.3110664829, -0.1866424997, 10.298322608],
    "scale(x, center=FALSE)": [-0.18623125657, 0.74492502629, 2.0485438223],
}
LABELS, NUMBERS = list("bac") * 32, [3, 1, 2] * 32
DAYS = pd.to_datetime(NUMBERS, unit="D")
COLUMNS = {
    "string": pd.array(LABELS, "string"),
    "categorical": pd.Categorical(LABELS, list("zcab")),
    "nullable": pd.array(NUMBERS, "Int64"),
    "decimal": [decimal.Decimal(number) for number in NUMBERS],
    "intervals": pd.cut(NUMBERS, 3),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("UTC"),
    "periods": DAYS.to_period("D"),
    "durations": pd.to_timedelta(NUMBERS, "D"),
    "odd": ["a:b", "__import__('os')", "]`"] * 32,
}


@pytest.mark.parametrize("right", [text.strip() for text in AS_IN_FORMULAIC.split(";")])
def test_names_and_columns_are_formulaics(right):
    want = formulaic.model_matrix(right, DATA).drop(columns="Intercept", errors="ignore")
    found = design(right)
    assert list(found) == list(want)
    assert_allclose(found, want.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize("right", ARITHMETIC)
def test_arithmetic(right):
    model = fit(f"y ~ {right}")
    want = np.asarray(ARITHMETIC[right], float)
    assert_allclose(model.design_matrix(DATA).iloc[:, 0], want, atol=1e-12)
    assert_allclose(model.design_matrix(DATA[:1]).iloc[0], want[0], atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*extrapolated")
@pytest.mark.parametrize("right", FROM_R)
def test_transforms_extrapolate_as_in_r(right):
    data = pd.DataFrame({"x": [1, 1.5, 2, 2, 3, 4.5, 5, 7, 8, 9], "y": DATA.y[:10]})
    new = pd.DataFrame({"x": [-1, 4, 11]})
    found = fit(f"y ~ 0 + {right}", data).design_matrix(new).to_numpy()
    assert_allclose(found @ np.sqrt(1 + np.arange(found.shape[1])), FROM_R[right], rtol=1e-9)


@pytest.mark.parametrize(
    ("right", "same"),
    [
        ("a / (1 + x) - 1", "0 + a + a:x"),
        ("(1 + x) * a", "x + a + x:a"),
        ("x +\n + z", "x + z"),
        ("a + x %in% a", "a / x"),
        (". - a - b - t", "x + z + k"),
        ("ordered(k)", "C(k, Poly)"),
        ("relevel(factor(k), ref=2)", "C(k, Treatment(4))"),
        ("relevel(factor(k), ref='10')", "C(k, Treatment(10))"),
        ("C(relevel(a, 'r'), contr.sum)", "C(a, Sum, levels=['r', 'p', 'q'])"),
        ("C(a, Treatment(1))", "C(a, Treatment('q'))"),
    ],
)
def test_spellings(right, same):
    assert_allclose(design(right), design(same))


def test_offsets_and_several_targets():
    found = fit("cbind(y, log(x)) ~ z + offset(k / 2)").predict(DATA)
    A, offset = np.column_stack([np.ones(len(z)), z]), k.to_numpy()[:, None] / 2
    targets = np.column_stack([DATA.y, np.log(x)]) - offset
    assert_allclose(found, A @ np.linalg.lstsq(A, targets, rcond=None)[0] + offset)


@pytest.mark.parametrize("name", ["yield", "IQ.ver", "größe", "pi", "C", "`a ~ b|c`", "`2020`"])
def test_odd_column_names(name):
    data = DATA.assign(**{name.strip("`"): x})
    found = design(f"{name} + log({name})", data)
    assert found.columns[0] == name.strip("`")
    assert_allclose(found, np.column_stack([x, np.log(x)]))


@pytest.mark.parametrize("kind", COLUMNS)
def test_any_column_is_a_factor_that_is_stored_without_pandas(kind):
    data = DATA.assign(c=COLUMNS[kind])
    model = fit("y ~ factor(c)", data)
    model.predict(data)
    stored = pickle.dumps(model)
    assert b"pandas" not in stored and b"formulaic" not in stored
    means = DATA.y.groupby(np.array(NUMBERS)).transform("mean")
    assert_allclose(pickle.loads(stored).predict(data), means)
    assert_allclose(model.predict(data[4:5]), means[4:5])


@pytest.mark.parametrize("arrow", [False, True])
def test_polars_and_arrow(arrow):
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(DATA.to_dict("list")).with_columns(pl.col("b").cast(pl.Enum(["u", "v"])))
    if arrow:
        pytest.importorskip("pyarrow")
        data = data.to_arrow()
    right = "a * x + b + t + factor(k)"
    assert list(design(right, data)) == list(design(right))
    assert_allclose(design(right, data), design(right))


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("(1 | g)", [("g", True, 0, False)]),
        ("(x * z | g)", [("g", True, 3, False)]),
        ("(0 + x | g) + (x - 1 | h)", [("g", False, 1, False), ("h", False, 1, False)]),
        ("(1 + x || g)", [("g", True, 1, True)]),
        ("(1 | g:h)", [("gh", True, 0, False)]),
        ("(x | g/h)", [("g", True, 1, False), ("gh", True, 1, False)]),
    ],
)
def test_random_terms(text, want):
    terms = Outline([f"y ~ x + {text}"], list("yxzgh"), [], True).random
    groups = ["".join(variable.name for variable in term.groups) for term in terms]
    assert [(g, t.intercept, len(t.terms), t.diagonal) for g, t in zip(groups, terms)] == want
