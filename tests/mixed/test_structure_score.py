"""The structures' analytic score under one factor or none, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import LaplaceMixedModel
from skls.covariance import AR1, PowerVariance, StratifiedVariance
from skls.datasets import load_orthodont
from skls.mixed._families._parameters import Parameters
from skls.mixed._one_factor._data import correlated_groups
from skls.mixed._one_factor._likelihood import Likelihood

GROUPED = {"group_column": "Subject", "correlation": AR1()}


@pytest.mark.parametrize(
    "options",
    [
        {"family": "laplace-effects", "random_slopes": ["age"], **GROUPED},
        {"family": "normal", "method": "reml", "random_intercept": False, **GROUPED},
        {"family": "laplace"},
        {"family": "t"},
    ],
)
def test_score(options):
    variance = PowerVariance("age") * StratifiedVariance("Sex")
    model = LaplaceMixedModel(features=["age"], variance=variance, **options)
    rows = model._read(*load_orthodont(return_X_y=True), groups=None)
    problem = model._problem(rows, model._random_terms(rows.table, False))
    grouped = correlated_groups(
        rows, problem.roles, problem.standardize, model.correlation, variance
    )
    entries = problem.factors[0].entries
    theta = np.linspace(0.2, 0.5, grouped.errors.size)
    parameters = Parameters(np.array([0.1, -0.2]), 0.6 * entries, -0.3, theta)
    gradients = []
    for by_theta in (grouped.by_theta, None):
        likelihood = Likelihood(grouped.data, problem.family, entries, problem.reml, by_theta)
        gradients.append(likelihood.derivatives(likelihood.at(parameters))[0])
    assert grouped.by_theta is not None
    assert_allclose(*gradients, rtol=1e-5, atol=1e-5)
