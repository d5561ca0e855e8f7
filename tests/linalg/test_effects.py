"""Absorbed effects against least squares on dense dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skls.linalg._effects import _factors, _graph, _schur, _tallies
from skls.linalg._internal import (
    CellTally,
    Factors,
    LevelSums,
    components,
    find_singletons,
    is_nested,
)


def design(kind, rng, n=400):
    """Codes, and sizes that leave a level empty."""
    worker = rng.integers(90, size=n)
    firm, year = rng.integers(70, size=n), rng.integers(5, size=n)
    codes = {
        "one": [worker],
        "few levels": [year, worker],
        "crossed": [firm, worker],
        "three": [worker, year, firm],
        "disconnected": [worker, firm // 10 + 7 * (worker % 3), year],
        "nested": [worker // 9, worker],
        "redundant": [worker, worker // 2, firm % 20, firm % 20, firm % 4],
        "constant": [np.zeros(n, dtype=int), worker],
        "chain": [np.arange(n) // 4, (np.arange(n) + 2) // 4],
    }[kind]
    return codes, [own.max() + 2 for own in codes]


KINDS = [
    *("one", "few levels", "crossed", "three", "disconnected"),
    *("nested", "redundant", "constant", "chain"),
]


def dummies(codes, sizes):
    return np.hstack([np.eye(size)[own] for own, size in zip(codes, sizes)])


def orthonormal(matrix):
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-9]


def ring(rng, n_workers, n_firms, reach=3):
    """Workers in five years, who seldom move, and only to firms nearby."""
    moves = rng.integers(-reach, reach + 1, (n_workers, 5)) * (rng.random((n_workers, 5)) < 0.3)
    firm = (rng.integers(n_firms, size=(n_workers, 1)) + moves.cumsum(axis=1)) % n_firms
    worker, year = np.divmod(np.arange(firm.size), 5)
    return [worker, rng.permutation(n_firms)[firm.ravel()], year], [n_workers, n_firms, 5]


@pytest.fixture(params=["numpy", "kernels"])
def route(request, monkeypatch):
    if request.param == "kernels":
        for module in (_factors, _graph, _schur, _tallies):
            monkeypatch.setattr(module, "SMALL", 150)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_equals_least_squares_on_dummies(kind, weighted):
    rng = np.random.default_rng(0)
    codes, sizes = design(kind, rng)
    columns = rng.standard_normal((400, 3)) + 3 + codes[0][:, None] % 7
    weights = rng.lognormal(0, 2, 400) if weighted else None
    roots = np.sqrt(weights)[:, None] if weighted else np.ones((400, 1))
    span = orthonormal(dummies(codes, sizes) * roots)
    want = columns - span @ (span.T @ (columns * roots)) / roots

    factors = Factors(codes, sizes, weights)
    effects = factors.absorb(columns.T)
    assert effects.converged
    assert_allclose(effects.residuals(codes, columns.T), want, atol=1e-8)
    assert factors.rank == span.shape[1]
    assert_allclose(factors.basis().leverage(codes), (span**2 / roots**2).sum(axis=1), rtol=1e-8)
    assert_allclose(effects.centre, np.average(columns, axis=0, weights=weights))
    assert_allclose(effects.norms, np.linalg.norm((columns - effects.centre) * roots, axis=0))
    for own, values in zip(codes, effects.values):
        assert_allclose(np.average(values[own], axis=0, weights=weights), 0, atol=1e-12)
        assert not values[-1].any()


@pytest.mark.parametrize(("reach", "spread"), [(2, 0), (2, 1), (2, 6), (30, 1), (2000, 0)])
def test_what_is_left_of_a_spanned_column_is_within_its_noise(reach, spread):
    rng = np.random.default_rng(1)
    codes, sizes = ring(rng, 20_000, 2000, reach)
    weights = rng.lognormal(0, spread, 100_000)
    spanned = sum(rng.standard_normal(size)[own] for own, size in zip(codes, sizes))
    slight = spanned + 1e-6 * rng.standard_normal(100_000)
    columns = [spanned, 1e-200 * spanned, 1e200 * spanned, spanned + 1e9, 0.1 * codes[2]]
    columns += [np.full(100_000, 0.1), np.zeros(100_000), slight]
    effects = Factors(codes, sizes, weights if spread else None).absorb(columns)
    assert effects.converged
    assert effects.n_steps < 300
    residuals = effects.residuals(codes, columns) / np.maximum(effects.noise, 1e-300)
    lengths = np.sqrt(weights @ residuals**2)
    assert (lengths[:-1] < 1).all()
    assert lengths[-1] > 10 or spread > 1


def test_well_mixed_levels_need_no_factor_and_badly_mixed_ones_few_steps(monkeypatch):
    rng = np.random.default_rng(2)
    column = [rng.standard_normal(50_000)]
    codes, sizes = ring(rng, 10_000, 1000)
    factored = Factors(codes, sizes).absorb(column)
    assert factored.n_steps < 20

    def refuse(*args, **kwargs):
        raise ValueError("No memory.")

    monkeypatch.setattr(_schur, "require_memory", refuse)
    iterated = Factors(codes, sizes).absorb(column)
    assert iterated.converged
    assert iterated.n_steps > 200
    assert_allclose(iterated.residuals(codes, column), factored.residuals(codes, column), atol=1e-8)
    mixed = [codes[0], rng.integers(1000, size=50_000), codes[2]]
    assert Factors(mixed, sizes).absorb(column).n_steps < 20

    monkeypatch.setattr(_schur, "_MOST_STEPS", 30)
    stopped = Factors(codes, sizes).absorb(column)
    assert not stopped.converged
    assert stopped.left > 1e-6


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("kind", ["one", "three", "chain"])
def test_an_addition_to_the_diagonal(kind):
    rng = np.random.default_rng(3)
    codes, sizes = design(kind, rng)
    diagonal = [1e-3 * rng.lognormal(size=size) for size in sizes]
    sums = [rng.standard_normal((size, 2)) for size in sizes]
    Z = dummies(codes, sizes)
    want = np.linalg.solve(Z.T @ Z + np.diag(np.concatenate(diagonal)), np.vstack(sums))
    got, end = Factors(codes, sizes).solve_normal_equations(sums, np.full(2, 1e3), diagonal)
    assert end.converged
    assert_allclose(np.vstack(got), want, atol=1e-5)


def test_tallies_of_parts_stand_in_for_the_rows():
    rng = np.random.default_rng(4)
    codes, sizes = design("disconnected", rng)
    columns, weights = rng.standard_normal((2, 400)), rng.lognormal(size=400)
    parts = [slice(0, 150), slice(0, 0), slice(150, 400)]
    a, b, c = (CellTally.of([own[at] for own in codes], weights[at]) for at in parts)
    cells = a.merge(b).merge(c)
    assert len(cells.weights) == len(set(zip(*codes)))
    assert cells.counts.sum() == 400
    a, b, c = (
        LevelSums.of([own[at] for own in codes], sizes, columns[:, at], weights[at], np.ones(2))
        for at in parts
    )
    got = Factors(cells.codes, sizes, cells.weights).solve(a.merge(b).merge(c))
    want = Factors(codes, sizes, weights).absorb(columns)
    assert_allclose(got.residuals(codes, columns), want.residuals(codes, columns), atol=1e-9)
    assert_allclose(got.norms, want.norms)


@pytest.mark.parametrize("seed", range(8))
def test_singletons_are_found_repeatedly_and_fitted_exactly(seed):
    rng = np.random.default_rng(seed)
    sizes = [60, 50, 30][: 1 + seed % 3]
    codes = [rng.integers(size, size=100) for size in sizes]
    counts = rng.choice([1, 2], 100, p=[0.9, 0.1])
    kept = np.ones(100, dtype=bool)
    for _ in range(100):
        for own, size in zip(codes, sizes):
            kept &= np.bincount(own, counts * kept, size)[own] > 1
    singletons = find_singletons(codes, sizes, counts)
    assert_array_equal(np.sort(singletons.rows), np.flatnonzero(~kept))

    def fitted(rows):
        return sum(values[own[rows]] for values, own in zip(effects, codes))

    effects = [rng.standard_normal((size, 2)) for size in sizes]
    before, values = fitted(kept), rng.standard_normal((len(singletons.rows), 2))
    singletons.fill(effects, [own[singletons.rows] for own in codes], values)
    assert_allclose(fitted(singletons.rows), values)
    assert_array_equal(fitted(kept), before)


@pytest.mark.usefixtures("route")
def test_components_are_the_sets_that_rows_link():
    rng = np.random.default_rng(5)
    first, second = rng.integers(200, size=(2, 220))
    Z = dummies([first, second], [200, 200])
    linked = Z.T @ Z > 0
    for _ in range(9):
        linked = linked.astype(float) @ linked > 0
    labels = np.concatenate(components(first, second, 200, 200))
    assert_array_equal((labels[:, None] == labels) & (labels >= 0), linked)
    assert_array_equal(np.unique(labels), np.arange(-1, labels.max() + 1))


def test_nesting_is_judged_on_all_rows():
    inner = np.arange(20_000) // 2
    outer = inner // 7
    assert is_nested(inner, outer)
    assert not is_nested(outer, inner)
    outer[-1] = 0
    assert not is_nested(inner, outer)
