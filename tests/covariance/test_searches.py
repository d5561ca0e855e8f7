"""What the structures tell a search, and what they make of its ends."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from skls._runtime import Optimum
from skls.covariance import AR1, ARMA, Layout, Spatial


def test_arma_takes_the_highest_of_its_climbs():
    ends = iter([(1.0, True), (3.0, False), (3.0 - 1e-9, True), (2.0, True)])
    starts = [np.array([value, -value]) for value in (0.1, 0.2, 0.3, 0.4)]

    def climb(start):
        value, converged = next(ends)
        return Optimum(start, value, 1, converged)

    best = ARMA(1, 1)._highest_maximum(Layout(np.array([50])), starts, lambda x: -x[0], climb)
    assert best.x[0] == 0.3


@pytest.mark.parametrize("partials", [(0.9, -0.2), (-0.5, 0.8), (0.1, -0.3)])
def test_the_largest_share_bounds_that_of_the_spectrum(partials):
    """The whitened slopes of a long series have the log spectrum's slopes as eigenvalues."""
    structure, layout, theta = ARMA(1, 1), Layout(np.array([6000])), np.arctanh(partials)
    fitted, z = structure.at(theta, layout), np.exp(2j * np.pi * np.arange(6000) / 6000)
    slopes = np.real([z / (1 - fitted.ar[0] * z), z / (1 + fitted.ma[0] * z)]).T
    leverages = np.square(np.linalg.qr(slopes)[0]).sum(axis=1)
    assert leverages.max() <= structure._largest_share(theta, layout) < 5 * leverages.max()


def test_a_small_nugget_of_a_large_group_is_not_taken_for_zero():
    def loglik(theta):
        return -1e3 * (expit(theta[0]) - 0.01) ** 2

    def climb(start):  # at a nugget of zero there is no slope
        end = start if start[0] < -30 else logit([0.01])
        return Optimum(end, loglik(end), 1, True)

    structure, layout = Spatial(["x"], range=1.0, nugget=None), Layout(np.array([1000]))
    best = structure._highest_maximum(layout, [np.array([-4.0])], loglik, climb)
    assert_allclose(expit(best.x), 0.01)


def test_summed_correlations_of_pairs():
    rng = np.random.default_rng(0)
    first, second = rng.integers(5, size=(2, 200)) + np.array([[0.0], [5]])
    assert_allclose(AR1(0.8)._summed_correlation(second, first), np.sum(0.8 ** (second - first)))
    here, there = rng.normal(size=(2, 200, 2))
    expected = 0.7 * np.exp(-np.linalg.norm(here - there, axis=1) / 2).sum()
    spatial = Spatial(["x", "y"], range=2, nugget=0.3)
    assert_allclose(spatial._summed_correlation(here, there), expected)
