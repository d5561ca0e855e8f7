"""The problems and the likelihoods that a fit builds, for tests of the search's parts."""

import numpy as np

from skls.mixed._families import new_family
from skls.mixed._groups import Groups
from skls.mixed._levels import Levels
from skls.mixed._one_factor._data import Grouped
from skls.mixed._one_factor._normal import NormalLikelihood
from skls.mixed._one_factor._robust import RobustLikelihood
from skls.mixed._reading import read_problem
from skls.mixed._search import CovarianceLayout
from skls.mixed._terms import GroupingFactor


def problem_of(model, X, y=None):
    return read_problem(model, model._reader().read(X, y, None, groups=None), has_groups=False)


def layout_of(blocks, n_levels=10):
    return CovarianceLayout([GroupingFactor("g", None, None, blocks)], [n_levels])


def one_factor(rows, sizes, blocks, family, df=None, reml=False):
    """The likelihood of rows `[Z X y]`, sorted by group."""
    groups = Groups.of(rows, sizes, sum(blocks))
    levels = Levels([sizes], [], np.ones((1, 1), dtype=bool), None)
    grouped = Grouped(lambda theta: (groups, 0.0), len(groups.heads) - 1, None, levels)
    kind = NormalLikelihood if family == "normal" else RobustLikelihood
    return kind(grouped, layout_of(blocks, len(sizes)), new_family(family, df), reml)


def differences(likelihood, point, function, step=1e-5):
    """Of a function of the point, in each parameter that the score covers."""
    size = len(likelihood.derivatives(point).score)

    def value(move):
        return function(likelihood.at(likelihood.layout.moved(point, move)))

    return np.array([(value(h) - value(-h)) / (2 * step) for h in step * np.eye(size)])
