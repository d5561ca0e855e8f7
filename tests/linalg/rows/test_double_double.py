"""The pieces of iterative refinement, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from skls.linalg._rows import _refine
from skls.linalg._rows._double_double import _add_product
from skls.linalg._rows._refine import GradientPass, add_exactly

exact = np.vectorize(Fraction, otypes=[object])


def spread_out(rng, *shape):
    return rng.standard_normal(shape) * 10.0 ** rng.integers(-8, 9, shape)


def test_add_exactly_loses_nothing_of_the_high_parts():
    a, b = spread_out(np.random.default_rng(0), 2, 200)
    total = add_exactly(np.array([a, 0 * a]), np.array([b, 0 * b]))
    assert (exact(total).sum(axis=0) == exact(a) + exact(b)).all()


def test_add_exactly_keeps_both_low_parts():
    total = add_exactly(np.array([1.0, 2.0**-70]), np.array([2.0**-60, 2.0**-80]))
    assert total.tolist() == [1.0, 2.0**-60 + 2.0**-70 + 2.0**-80]


def test_add_product_as_plain_python():
    for high, a, b in spread_out(np.random.default_rng(0), 200, 3):
        low = high * 1e-17
        want = Fraction(high) + Fraction(low) + Fraction(a) * Fraction(b)
        error = exact(_add_product(high, low, a, b)).sum() - want
        assert abs(error) <= 1e-31 * (abs(high) + abs(a * b))


@pytest.mark.parametrize(("small", "rows_per_block"), [(0, 150), (0, 7), (_refine.SMALL, 150)])
def test_a_pass_has_thirty_digits(monkeypatch, small, rows_per_block):
    monkeypatch.setattr(_refine, "SMALL", small)
    rng = np.random.default_rng(1)
    X, w = 1e3 + rng.standard_normal((150, 3)), rng.uniform(0.5, 2, 150)
    params, shift = rng.standard_normal((4, 1)), X.mean(axis=0)
    Y = params[0] + X @ params[1:] + rng.standard_normal((150, 1))
    blocks = [slice(i, i + rows_per_block) for i in range(0, 150, rows_per_block)]
    monkeypatch.setattr(_refine, "row_blocks", lambda *shape: blocks)
    found = GradientPass(params, shift, True, np.array([4.0]), 0.5)(X, Y, w)
    found = exact(found).sum(axis=0)[:, 0]

    r = 4 * (exact(Y) - exact(params[0]) - exact(X) @ exact(params[1:]))[:, 0]
    weighted = exact(w) * r / 2
    want = np.array([weighted.sum(), *((exact(X) - exact(shift)).T @ weighted), r @ weighted])
    # The terms reach 1e3 * 1e3 before they cancel, and there are 150 of them.
    assert np.abs(found[:-1] - want[:-1]).max() < 1e-30 * 150e6
    assert abs(found[-1] / want[-1] - 1) < 1e-15
