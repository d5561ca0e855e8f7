"""The structures' analytic score under one factor or none, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skls import LaplaceMixedModel
from skls.covariance import AR1, PowerVariance, StratifiedVariance
from skls.datasets import load_orthodont
from skls.mixed._one_factor._data import reduce_groups
from skls.mixed._one_factor._solution import likelihood_of
from skls.mixed._search import Parameters

from .backends import problem_of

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
    problem = problem_of(model, *load_orthodont(return_X_y=True))
    grouped, width = reduce_groups(problem), problem.factors[0].width
    root, theta = 0.6 * np.tri(width), np.linspace(0.2, 0.5, grouped.errors.size)
    parameters = Parameters(root @ root.T, theta, 0.74, np.array([0.1, -0.2]))
    analytic, numeric = (likelihood_of(problem, g) for g in (grouped, grouped._replace(rows=None)))
    scores = [each.derivatives(each.at(parameters)).score for each in (analytic, numeric)]
    assert grouped.rows is not None
    assert_allclose(*scores, rtol=1e-5, atol=1e-5)
