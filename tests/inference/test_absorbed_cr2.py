"""CR2 with absorbed effects, against the same with dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls.inference._sandwich._cr2 import absorbed_cr2, weighted_cr2
from skls.linalg._internal import Factors


@pytest.mark.parametrize("weighting", ["none", "analytic", "frequency"])
@pytest.mark.parametrize("absorbed", ["worker", "worker year", "year firm worker", "year"])
@pytest.mark.parametrize("cluster", ["worker", "firm", "state", "year"])
def test_equals_the_fit_with_dummies(cluster, absorbed, weighting):
    rng, n = np.random.default_rng(0), 500
    worker = np.unique(rng.integers(70, size=n), return_inverse=True)[1]
    labels = {"worker": worker, "state": worker % 3, "year": rng.integers(4, size=n)}
    labels["firm"] = rng.integers(6, size=n) + 6 * (worker % 2)
    codes, clusters = [labels[name] for name in absorbed.split()], labels[cluster]
    weights = {"none": np.ones(n), "analytic": 50 * rng.lognormal(size=n)}.get(
        weighting, rng.integers(1, 4, n)
    )
    roots = np.sqrt(weights)[:, None]
    dummies = np.hstack([np.eye(own.max() + 1)[own] for own in codes])
    left, values, _ = np.linalg.svd(dummies * roots, full_matrices=False)
    rank = (values > 1e-9).sum()
    whole = np.linalg.qr(np.hstack([left[:, :rank], rng.standard_normal((n, 5))]))[0] / roots
    frame, residuals = whole[:, rank:-2], whole[:, -2:]  # three regressors and two targets

    rows = np.repeat(np.arange(n), weights if weighting == "frequency" else 1)
    analytic = weights if weighting == "analytic" else None
    parameters = np.eye(rank + 3)[rank:]
    want = weighted_cr2(whole[rows, :-2], residuals[rows], analytic, clusters[rows], parameters)
    given = None if weighting == "none" else weights.astype(float)
    basis = Factors(codes, [own.max() + 1 for own in codes], given).basis()
    frequency = weighting == "frequency"
    got = absorbed_cr2(frame, residuals, given, clusters, np.eye(3), basis, codes, frequency)

    root = np.kron(np.eye(2), parameters) @ want.root
    assert_allclose(got.root @ got.root.T, root @ root.T, rtol=1e-6, atol=1e-12)
    contrasts = rng.standard_normal((2, 3))
    assert_allclose(got.freedom.of_rows(contrasts), want.freedom.of_rows(contrasts), rtol=1e-6)
    assert_allclose(got.freedom.of_test(contrasts), want.freedom.of_test(contrasts), rtol=1e-6)
