"""The structures' derivatives, against dense matrices and differences of the whitening."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skls._data import Roles, Table
from skls.covariance import (
    AR1,
    ARMA,
    Correlation,
    Exchangeable,
    ExpVariance,
    PowerVariance,
    StratifiedVariance,
    Unstructured,
)
from skls.covariance._internal import ErrorModel


class Decay(Correlation):
    def starts(self, layout):
        return [np.zeros(2)]

    def at(self, theta, layout):
        return self._with(share=1 / (1 + np.exp(theta[0])), scale=np.exp(theta[1]))

    def matrix(self, times):
        gaps = np.abs(np.subtract.outer(times, times))
        return np.where(gaps == 0, 1, self.share / (1 + gaps / self.scale))


class Reparametrised(Exchangeable):
    def at(self, theta, layout):
        return super().at(2 * theta, layout)


class OtherMatrix(AR1):
    def matrix(self, times):
        return super().matrix(times) ** 2


class Shrunk(Unstructured):
    def matrix(self, times):
        return (super().matrix(times) + np.eye(len(times))) / 2


class Saturating(ExpVariance):
    def log_sd(self, values):
        return np.tanh(super().log_sd(values))


CORRELATIONS = [None, AR1(), AR1(0.4), Exchangeable(), Exchangeable(-0.1), Unstructured()]
CORRELATIONS += [Unstructured([0.2] * 6), Decay(), Reparametrised(), OtherMatrix(), Shrunk()]
CORRELATIONS += [ARMA(2, 1), ARMA(0, 2), ARMA(1, 2, ar=[0.5]), ARMA(1, 1, [0.5], [0.3])]
VARIANCES = [None, PowerVariance("v"), ExpVariance("v"), ExpVariance("v", 0.3), Saturating("v")]
VARIANCES += [StratifiedVariance("lab")]
COMPOUND = [PowerVariance("v", by="lab"), ExpVariance("v", by="lab")]
COMPOUND += [PowerVariance("v", constant=None), PowerVariance("v", constant=2.0, by="lab")]
COMPOUND += [PowerVariance("t", constant=None), PowerVariance("v", 1.5, constant=None, by="lab")]
COMPOUND += [Saturating("v") * StratifiedVariance("lab") * ExpVariance("t", 0.1)]


def error_model(correlation, variance, visits=(0, 1, 3, 6), weighted=True, groups=12):
    rng = np.random.default_rng(0)
    seen = rng.random((groups, len(visits))) < 0.7
    seen[:6], seen[6] = True, np.arange(len(visits)) == 1
    codes, visit = rng.permutation(np.argwhere(seen)).T
    n = len(codes)
    columns = {"t": np.array(visits, float)[visit], "v": rng.uniform(1, 3, n)}
    table = Table(pd.DataFrame({**columns, "lab": np.arange(n) % 4}))
    weights = np.r_[0, rng.uniform(0.5, 2, n - 1)] if weighted else None
    roles = Roles.of(table, None, None, "t", variance)
    return ErrorModel(correlation, variance, roles, table, codes, weights)


def check_against_differences(errors, theta):
    n, m = errors.layout.n_rows, errors.size
    whitener = errors.whiten(theta, np.eye(n))[0]
    dense, log_dets = np.zeros((m, n, n)), np.zeros(m)
    for j, step in enumerate(1e-5 * np.eye(m)):
        for sign in (1, -1):
            moved, log_det = errors.whiten(theta + sign * step, np.eye(n))
            factor = whitener @ np.linalg.inv(moved)
            dense[j] += sign * factor @ factor.T / 2e-5
            log_dets[j] += sign * log_det / 2e-5
    left, right = np.random.default_rng(1).normal(size=(2, n, 3))
    slopes, mix = errors.slopes(theta), np.linspace(1, -2, m)
    for actual, expected in [
        (slopes.traces, log_dets),
        (slopes.apply(right), dense @ right),
        (slopes.forms(left, right), np.einsum("nk,mnk->m", left, dense @ right)),
        (slopes.forms(left, left), np.einsum("nk,mnk->m", left, dense @ left)),
        (slopes.products(right), right.T @ dense @ right),
        (slopes.information(), np.einsum("iab,jba->ij", dense, dense)),
        (slopes.along(mix, right), np.tensordot(mix, dense @ right, 1)),
        (slopes.gram(right), np.einsum("ink,jnk->ij", dense @ right, dense @ right)),
    ]:
        assert actual.shape == expected.shape
        assert_allclose(actual, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("variance", VARIANCES, ids=repr)
@pytest.mark.parametrize("correlation", CORRELATIONS, ids=repr)
@pytest.mark.parametrize("sign", [1, -1])
def test_every_pair_of_structures(correlation, variance, sign):
    errors = error_model(correlation, variance, weighted=sign < 0)
    check_against_differences(errors, sign * np.linspace(0.6, -0.3, errors.size))


@pytest.mark.parametrize("visits", [(0, 0.3, 1.7, 2.1), (0, 2, 5, 9), (0, 2, 4, 8), (0, 1, 2, 3)])
@pytest.mark.parametrize("value", [-0.8, 1.5])
def test_ar1_at_any_gaps(visits, value):
    errors = error_model(AR1(), PowerVariance("v"), visits)
    check_against_differences(errors, np.array([value, 0.2]))


@pytest.mark.parametrize("correlation", [AR1(), Exchangeable(), Unstructured()], ids=repr)
def test_at_independence(correlation):
    errors = error_model(correlation, StratifiedVariance("lab"))
    check_against_differences(errors, np.zeros(errors.size))


@pytest.mark.parametrize("correlation", [AR1(), Exchangeable()], ids=repr)
def test_groups_too_large_for_dense_matrices(correlation):
    n, variance = 200_000, StratifiedVariance("lab")
    table = Table(pd.DataFrame({"v": np.ones(n), "lab": np.arange(n) % 200}))
    roles = Roles.of(table, None, None, None, variance)
    errors = ErrorModel(correlation, variance, roles, table, np.arange(n) // 120_000)
    rng = np.random.default_rng(0)
    theta, direction = rng.normal(size=(2, errors.size)) / 4
    rows = rng.normal(size=(n, 2))
    above, white, below = (errors.whiten(theta + h * direction, rows)[0] for h in (1e-5, 0, -1e-5))
    slopes = errors.slopes(theta)
    expected = (below.T @ below - above.T @ above) / 2e-5
    assert_allclose(np.tensordot(direction, slopes.products(white), 1), expected, rtol=1e-5)
    assert_allclose(direction @ slopes.forms(white, white), np.trace(expected), rtol=1e-5)
    assert np.linalg.eigvalsh(slopes.information())[0] > 0


@pytest.mark.parametrize("variance", COMPOUND, ids=repr)
def test_compound_variances(variance):
    errors = error_model(Unstructured(), variance)
    theta = np.random.default_rng(2).uniform(-0.6, 0.6, errors.size)
    check_against_differences(errors, theta)
    steps = 1e-6 * np.eye(errors.size)
    scales = [errors.at(theta + h).log_scale - errors.at(theta - h).log_scale for h in steps]
    assert_allclose(errors.log_scale_slopes(theta), np.divide(scales, 2e-6), atol=1e-7)
    # A new row's gradient, by way of the reported parameters, is that of its log deviation.
    gradients = errors.reported_slopes(theta)[errors.n_correlation_parameters :]
    by_row = errors.at(theta).variance._row_slopes(errors._values, gradients)

    def log_sd(point):
        return errors.at(point).variance.log_sd(errors._values)

    expected = np.transpose([log_sd(theta + h) - log_sd(theta - h) for h in steps]) / 2e-6
    assert_allclose(by_row, expected, atol=1e-4)


class DeadZone(ExpVariance):
    def log_sd(self, values):
        return max(self.rate - 0.01, 0) * values


def test_a_users_function_that_is_flat_at_its_start_may_still_depend_on_the_row():
    for factor, expected in ((ExpVariance("v", 0.0), True), (DeadZone("v"), False)):
        errors = error_model(Unstructured(), ExpVariance("t") * factor, weighted=False)
        _, first, visits = np.unique(errors.layout.times, return_index=True, return_inverse=True)
        assert errors.has_deviations_of(first[visits]) is expected
