"""Every function, operator and constant of a formula, against Python's own arithmetic."""

import math
import operator
import statistics

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls._data._formula._functions import COMPARISONS, CONSTANTS, NUMERIC_FUNCTIONS
from skls._data._formula._transforms import TRANSFORMS

from .frames import design

#: a and b have both signs, zeros, halves and a tie; u lies within (0, 1), and v above 1.
DATA = pd.DataFrame(
    {
        "a": [-2.5, -1.26, 0.0, 0.0, 0.5, 1.5, 2.71, 3.0],
        "b": [0.0, -3.0, 0.0, 1.25, -0.75, 1.5, 4.0, 2.0],
        "u": [0.1, 0.25, 0.3, 0.45, 0.5, 0.7, 0.8, 0.95],
        "v": [1.1, 4.0, 2.5, 1.75, 8.0, 3.2, 1.5, 6.0],
        "y": [3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0],
    }
)
#: Names, the columns that they are given, and what they must compute.
FUNCTIONS = [
    *[(name, "a", getattr(math, name)) for name in ["exp", "exp2", "expm1", "cbrt", "floor"]],
    *[(name, "a", getattr(math, name)) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]],
    *[(name, "v", getattr(math, name)) for name in ["log", "log2", "log10", "log1p", "sqrt"]],
    ("asin arcsin", "u", math.asin),
    ("acos arccos", "u", math.acos),
    ("atan arctan", "a", math.atan),
    ("asinh arcsinh", "a", math.asinh),
    ("acosh arccosh", "v", math.acosh),
    ("atanh arctanh", "u", math.atanh),
    ("square", "a", lambda a: a * a),
    ("reciprocal", "v", lambda v: 1 / v),
    ("abs absolute fabs", "a", abs),
    ("sign", "a", lambda a: (a > 0) - (a < 0)),
    ("ceil ceiling", "a", math.ceil),
    ("trunc as.integer", "a", math.trunc),
    ("rint round", "a", round),  # halves go to the even number, as in R
    ("negative", "a", operator.neg),
    ("as.numeric I", "a", float),
    ("radians deg2rad", "a", math.radians),
    ("logical_not", "a", operator.not_),
    ("add +", "ab", operator.add),
    ("subtract -", "ab", operator.sub),
    ("multiply *", "ab", operator.mul),
    ("divide /", "av", operator.truediv),
    ("mod % %%", "av", operator.mod),
    ("// %/%", "av", operator.floordiv),
    ("power pow ** ^", "va", operator.pow),
    ("hypot", "ab", math.hypot),
    ("atan2 arctan2", "ab", math.atan2),
    ("logical_and & &&", "ab", lambda a, b: a != 0 and b != 0),
    ("logical_or | ||", "ab", lambda a, b: a != 0 or b != 0),
    ("minimum pmin", "ab", min),
    ("maximum pmax", "ab", max),
    ("log", "uv", math.log),
    ("clip", "auv", lambda a, low, high: sorted([a, low, high])[1]),
    ("ifelse where", "auv", lambda a, yes, no: yes if a else no),
    ("<", "ab", operator.lt),
    ("<=", "ab", operator.le),
    (">", "ab", operator.gt),
    (">=", "ab", operator.ge),
    ("==", "ab", operator.eq),
    ("!=", "ab", operator.ne),
]
CASES = [(name, columns, want) for names, columns, want in FUNCTIONS for name in names.split()]
STATISTICS = {
    "mean": statistics.mean,
    "median": statistics.median,
    "min": min,
    "max": max,
    "sd": statistics.stdev,
    "std": statistics.pstdev,
}
NUMBERS = {"TRUE": 1, "True": 1, "T": 1, "FALSE": 0, "False": 0, "F": 0}
NUMBERS |= {"pi": math.pi, "np.pi": math.pi, "np.e": math.e}


def values(expression):
    return design(f"I(1 * ({expression}))", DATA).iloc[:, 0]


def test_no_function_goes_untested():
    assert {*NUMERIC_FUNCTIONS, *COMPARISONS} <= {name for name, _, _ in CASES}
    assert set(CONSTANTS) == {*NUMBERS, "None", "NULL", "Inf", "np.inf"}
    in_test_designs = {"center", "scale", "standardize", "poly", "bs", "ns"}
    assert set(TRANSFORMS) == {*STATISTICS, *in_test_designs}


@pytest.mark.parametrize(("name", "columns", "want"), CASES, ids=[case[0] for case in CASES])
def test_functions_and_operators(name, columns, want):
    text = f"{name}({', '.join(columns)})" if name[0].isalpha() else f" {name} ".join(columns)
    rows = DATA[list(columns)].to_numpy().tolist()
    assert_allclose(values(text), [float(want(*row)) for row in rows], rtol=1e-13)


@pytest.mark.parametrize("digits", [-1, 1])
def test_rounding_to_digits(digits):
    want = [round(7.1 * a, digits) for a in (DATA.a + 0.01).tolist()]
    assert_allclose(values(f"round(7.1 * (a + 0.01), digits={digits})"), want)


@pytest.mark.parametrize("name", STATISTICS)
def test_statistics(name):
    assert_allclose(values(f"u * {name}(v)"), DATA.u * STATISTICS[name](DATA.v.tolist()))


@pytest.mark.parametrize("name", ["mean", "median", "min", "max", "std"])
def test_methods_are_those_of_pandas(name):
    assert_allclose(values(f"u * v.{name}()"), DATA.u * getattr(DATA.v, name)())


@pytest.mark.parametrize("name", NUMBERS)
def test_constants(name):
    assert_allclose(values(f"u + {name}"), DATA.u + NUMBERS[name])


@pytest.mark.parametrize("name", ["Inf", "np.inf"])
def test_infinity(name):
    assert_allclose(values(f"u + atan({name})"), DATA.u + math.pi / 2)


@pytest.mark.parametrize("name", ["None", "NULL"])
def test_nothing_stands_for_a_default(name):
    assert_allclose(design(f"bs(v, df={name})", DATA), design("bs(v)", DATA))


@pytest.mark.parametrize(
    ("prefix", "want"), [("-", -DATA.a), ("+", DATA.a), ("!", DATA.a == 0), ("~", DATA.a == 0)]
)
def test_prefixes(prefix, want):
    assert_allclose(values(f"{prefix}a"), want.astype(float))
