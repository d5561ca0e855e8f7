"""Bad formulas get a ValueError that helps, and none is run as code."""

import contextlib
import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from .frames import DATA, fit

WORDS = """y x z a b k t . 0 1 2 .5 1e999 'p' `x` ~ + - * : / ^ ** %in% %% | || & ! == < ( ) [ ]
{ } , = I( C( log( bs( ns( poly( scale( c( offset( cbind( factor( ifelse( Q( Sum df= TRUE None"""
FUNCTIONS = """I C c log bs ns poly scale center offset factor relevel ordered ifelse mean sd round
clip pmax Q Treatment cut interaction is.na contr.treatment"""
KEYWORDS = "df= knots= degree= levels= center= Boundary.knots= ddof= labels= na.rm="
ATOMS = "x z a b k t 0 1 3 -1 1e999 'p' TRUE None Sum c() c(2,3) 2:4 x.mean()"
OPERATORS = "+ - * : / ^ %in% %% == < & |"


def word_of(words):
    return st.sampled_from(words.split())


def compounds(parts):
    keywords = st.tuples(word_of(KEYWORDS), parts).map("".join)
    arguments = st.lists(parts | keywords, max_size=2)
    calls = st.tuples(word_of(FUNCTIONS), parts, arguments)
    pairs = st.tuples(parts, word_of(OPERATORS), parts)
    return calls.map(lambda c: f"{c[0]}({', '.join([c[1], *c[2]])})") | pairs.map(
        lambda pair: f"({' '.join(pair)})"
    )


TEXTS = st.one_of(
    st.text(max_size=30),
    st.lists(word_of(WORDS), max_size=10).map(lambda words: "y ~ " + " ".join(words)),
    st.recursive(word_of(ATOMS), compounds, max_leaves=5).map("y ~ {}".format),
)


def added(count, joint=" + "):
    return joint.join(f"x{j}" for j in range(count))


def wide(count, dtype=float):
    values = np.random.default_rng(0).integers(2, size=(40, count)).astype(dtype)
    return pd.DataFrame(values).add_prefix("x").assign(y=DATA.y[:40])


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(TEXTS)
def test_any_text_gives_a_model_or_a_value_error(text):
    model = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with contextlib.suppress(ValueError):
            model = fit(text)
        assert model is None or len(model.predict(DATA)) == len(DATA)


@pytest.mark.parametrize(
    ("formula", "place", "message"),
    [
        ("y ~ x + * z", "* z", "where a column"),
        ("y ~ x + log(Z)", "Z)", "Did you mean 'z'"),
        ("y ~ x + lgo(z)", "lgo(z)", "Did you mean 'log'"),
        ("y ~ x + z$w", "$w", "backticks"),
        ("y ~ x^2", "^2", r"I\(x\^2\)"),
        ("y ~ log(a)", "a)", "text or categorical"),
        ("y ~ x + log(z)", "log(z)", f"row {(DATA.z <= 0).argmax()}, where the column 'z'"),
        ("y ~ ns(x, mean(3))", "mean(3))", "a constant is needed"),
        ("y ~ x + y", "y", "right side too"),
    ],
)
def test_errors_point_at_the_place(formula, place, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit(formula)
    *_, shown, pointer = str(caught.value).splitlines()
    assert shown[pointer.index("^") :] == place


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x0 + " * 5000 + "x1", "characters"),
        ("(" * 40 + "x0" + ")" * 40, "levels deep"),
        (added(25, " * "), "2000 terms"),
        (f"({added(60)})^30", "2000 terms"),
        ("x0" + f" - ({added(60)})^2" * 40, "2000 terms"),
        ("I(" + "x0 + " * 200 + "x1)", "operators"),
        (added(9, ":"), "8 factors"),
        (" + ".join(":".join(f"x{j + i}" for i in range(8)) for j in range(50)), "lower-order"),
    ],
    ids=itertools.count(),
)
def test_limits(right, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {right}", wide(60, bool))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("right", "dtype", "width"),
    [(added(300), float, 300), (f"({added(20)})^2", float, 210), (added(7, "*"), bool, 127)],
    ids=["sum", "pairs", "factorial"],
)
def test_long_formulas_are_fitted(right, dtype, width):
    assert len(fit(f"y ~ {right}", wide(300, dtype)).coef_) == width


def test_a_huge_factor_is_refused():
    data = pd.DataFrame({"y": 1.0, "id": np.arange(300_000)})
    with pytest.raises(
        ValueError, match=r"(?s)'factor\(id\)' has 300000 levels.*another estimator"
    ):
        fit("y ~ factor(id)", data)


@pytest.mark.parametrize("call", ["open({}, 'w')", "x.to_csv({})", "np.save({}, x)", "eval({})"])
def test_a_formula_is_not_code(call, tmp_path):
    with pytest.raises(ValueError, match="cannot call"):
        fit(f"y ~ I({call.format(repr((tmp_path / 'mark').as_posix()))})")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", [b"eval", b"exec", b"save", b"load"])
def test_an_altered_stored_model_is_not_code(name):
    stored = pickle.dumps(fit("y ~ sqrt(x)"))
    with pytest.raises(ValueError, match="cannot call"):
        pickle.loads(stored.replace(b"sqrt", name)).predict(DATA)
