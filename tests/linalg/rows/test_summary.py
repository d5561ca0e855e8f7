import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from skls.linalg import summarize_rows

from ...oracles import regression

methods = pytest.mark.parametrize(
    "method", ["auto", "cholesky", "gram-schmidt", "gentleman", "householder"]
)


def assert_summarizes(summary, X, y, w):
    rows = np.column_stack([X, y]).astype(float)
    means = np.average(rows, axis=0, weights=w) * summary.intercept
    want = (rows - means).T * w @ (rows - means)
    assert_allclose(summary.means, means, atol=1e-11)
    assert_allclose(summary.centred.T @ summary.centred, want, atol=1e-11 * want.max())
    assert not np.tril(summary.triangle, -1).any()
    assert summary.n_rows == np.count_nonzero(w)
    assert_allclose(summary.sum_weights, w.sum())
    assert_allclose(summary.sum_log_weights, np.log(w[w > 0]).sum())


@methods
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("shape", [(3, 8), (70, 5), (150_001, 14), (900, 130)])
def test_triangle_has_the_cross_products(method, intercept, shape):
    X, y, w = regression(*shape)
    w[1::7] = 0
    assert_summarizes(summarize_rows(X, y, w, intercept=intercept, method=method), X, y, w)


@methods
@pytest.mark.parametrize("layout", ["fortran", "strided", "float32", "int16", "mapped"])
def test_layouts(method, layout, tmp_path):
    X, y, w = regression(5000, 20)
    np.save(tmp_path / "X.npy", X)
    X = {
        "fortran": np.asfortranarray(X),
        "strided": X[::-1, ::2],
        "float32": X.astype(np.float32),
        "int16": (100 * X).astype(np.int16),
        "mapped": np.load(tmp_path / "X.npy", mmap_mode="r"),
    }[layout]
    assert_summarizes(summarize_rows(X, y, w, method=method), X, y, w)


@methods
def test_merging_and_removing(method):
    X, y, w = regression(90)
    X[40:] += 50
    parts = [summarize_rows(X[r], y[r], w[r], method=method) for r in np.s_[:2, 2:2, 2:40, 40:]]
    whole = parts[0].merge(parts[1]).merge(parts[2].merge(parts[3]))
    assert_summarizes(whole, X, y, w)
    assert_summarizes(whole.remove(parts[0]).remove(parts[2]), X[40:], y[40:], w[40:])


def test_foreign_rows_cannot_be_removed():
    X, y, _ = regression()
    with pytest.raises(ValueError, match="cannot be removed"):
        summarize_rows(X, y).remove(summarize_rows(X[:3] + 40, y[:3]))
    with pytest.raises(ValueError, match="at least one must remain"):
        summarize_rows(X, y).remove(summarize_rows(X, y))
    with pytest.raises(ValueError, match="features"):
        summarize_rows(X, y).merge(summarize_rows(X[:, 1:], y))


@methods
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_every_row_is_checked_even_at_weight_zero(method, bad):
    X, y, w = regression(3000)
    X[1501, 2], w[1501] = bad, 0
    with pytest.raises(ValueError, match="NaN or infinity"):
        summarize_rows(X, y, w, method=method)


@methods
def test_thread_count_changes_no_bit(method):
    X, y, w = regression(200_000, 15)
    with threadpool_limits(1):
        serial = summarize_rows(X, y, w, method=method)
    with threadpool_limits(3):
        assert_array_equal(summarize_rows(X, y, w, method=method).triangle, serial.triangle)


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, np.float32])
def test_rows_are_not_copied(convert):
    X, y, w = regression(200_000, 40)
    X = convert(X)
    summarize_rows(X, y, w)
    with threadpool_limits(2):
        tracemalloc.start()
        summarize_rows(X, y, w)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.05 * X.nbytes


def test_wide_rows_get_no_square_triangle():
    X = np.random.default_rng(0).standard_normal((4, 500_000))
    assert summarize_rows(X).merge(summarize_rows(X)).triangle.shape == (8, 500_001)
    with pytest.raises(ValueError, match="500001 x 500001.*householder"):
        summarize_rows(X, method="cholesky")
