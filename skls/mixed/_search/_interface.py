"""What the search asks of a back end: the log-likelihood, the score and the information.

The rows have the covariance sigma^2 (R(theta) + Z G Z'). The parameters form one vector:

    the free entries of G, theta, log sigma, beta.

A back end's score covers a leading part of it. Its method `at` sets the rest itself, to its best
value. Moves are as long as the score, so the search need not know which they are.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..._runtime import Array
from ...covariance._internal import ErrorModel
from .._terms import GroupingFactor


@dataclass(frozen=True)
class Parameters:
    """In standardised coordinates. Those that a back end sets itself may be left out."""

    covariance: Array  # G
    theta: Array
    sigma: float = 1.0
    beta: Array = field(default_factory=lambda: np.zeros(0))

    def changed(self, **changes: Any) -> "Parameters":
        """The bare parameters, some with other values."""
        own = {name: getattr(self, name) for name in ("covariance", "theta", "sigma", "beta")}
        return Parameters(**(own | changes))


@dataclass(frozen=True, kw_only=True)
class Point(Parameters):
    """Parameters with their log-likelihood. A back end adds what its derivatives will need."""

    loglik: float
    root: Array  # L, with G = LL' and the blocks of G
    error: float = 0.0  # of `loglik`, where that is more than its own rounding


class CovarianceLayout:
    """The covariances of all factors' effects, as the diagonal blocks of one matrix G.

    `counts` are the factors' numbers of levels. Those with the most come first in G, and `own[k]`
    are factor k's rows of it.
    """

    def __init__(self, factors: list[GroupingFactor], counts: list[int]) -> None:
        self.counts, self.width = counts, sum(factor.width for factor in factors)
        self.order = sorted(range(len(factors)), key=lambda k: (-counts[k], -factors[k].width))
        self.own, self.blocks = [slice(0)] * len(factors), list[slice]()
        #: For each row of G, its factor.
        self.factor_of = np.repeat(self.order, [factors[k].width for k in self.order])
        first = 0
        for k in self.order:
            ends = accumulate(factors[k].blocks, initial=first)
            self.blocks += [slice(start, stop) for start, stop in pairwise(ends) if stop > start]
            self.own[k], first = slice(first, first + factors[k].width), first + factors[k].width
        self.mask = np.zeros((self.width, self.width), dtype=bool)
        for block in self.blocks:
            self.mask[block, block] = True
        #: The rows and the columns of the free entries.
        self.lower = np.nonzero(np.tril(self.mask))
        self.n_entries = len(self.lower[0])
        #: For each row of G, the number of its factor's levels.
        self.levels = np.array(counts)[self.factor_of]

    @property
    def entries(self) -> list[list[int]]:
        """For each free entry: its factor, and its row and column among that factor's effects."""
        return [
            [int(k), int(a) - self.own[k].start, int(b) - self.own[k].start]
            for k, a, b in zip(self.factor_of[self.lower[0]], *self.lower)
        ]

    def matrix(self, entries: Array) -> Array:
        """The symmetric matrix with these free entries."""
        matrix = np.zeros(self.mask.shape)
        matrix[self.lower] = matrix[self.lower[::-1]] = entries
        return matrix

    def units(self) -> Array:
        """The derivative of G in each free entry."""
        units, each = np.zeros((self.n_entries, *self.mask.shape)), np.arange(self.n_entries)
        units[each, *self.lower] = units[each, *self.lower[::-1]] = 1
        return units

    def by_entries(self, slope: Array) -> Array:
        """The derivatives in the free entries, from the symmetric one in G."""
        return slope[self.lower] * np.where(self.lower[0] == self.lower[1], 1, 2)

    def root(self, covariance: Array, least: float = 0.0) -> Array:
        """A root of G along its eigenvectors, with no column shorter than `least`."""
        vectors, values = np.eye(self.width), covariance.diagonal().copy()
        for block in self.blocks:
            if block.stop - block.start > 1:
                values[block], vectors[block, block] = np.linalg.eigh(covariance[block, block])
        return vectors * np.sqrt(np.maximum(values, least**2))

    def vector(self, parameters: Parameters) -> Array:
        """All parameters in a row."""
        variances = parameters.covariance[self.lower], parameters.theta, [np.log(parameters.sigma)]
        return np.concatenate([*variances, parameters.beta])

    def moved(self, parameters: Parameters, move: Array) -> Parameters:
        """After a move of the vector's leading part."""
        vector, end = self.vector(parameters), self.n_entries + len(parameters.theta)
        vector[: len(move)] += move
        covariance, theta = self.matrix(vector[: self.n_entries]), vector[self.n_entries : end]
        sigma = math.exp(min(max(vector[end], -60), 60))
        return Parameters(covariance, theta, sigma, vector[end + 1 :])


class Overlaps(NamedTuple):
    """How far the parts of a model can stand in for each other."""

    gram: Array  # inner products of the derivatives of V: in the entries of G, then in sigma
    total: Array  # the sum over the levels of Z'Z, in the shape of G
    explained: Array  # the part of that which X spans


class Derivatives(ABC):
    """Of a likelihood, at one point."""

    likelihood: "MixedLikelihood[Any]"
    point: Point
    #: In the leading parameters.
    score: Array
    #: The same in G, as a symmetric matrix.
    slope: Array
    #: The derivatives of log sigma^2 in the entries of G, where sigma is at its best.
    sigma2_slopes: Array | None = None
    #: An orthogonal T, if the information is for the entries of T'GT. A huge variance has a tiny
    #: information, which rounding would drown unless that variance is an entry of its own.
    frame: Array | None = None
    #: Whether `information` gave the exact one, which earlier steps cannot improve.
    is_hessian = False

    @abstractmethod
    def information(self) -> Array:
        """A positive definite stand-in for minus the Hessian."""

    @abstractmethod
    def effect_products(self, block: slice) -> Array:
        """For EM: the sum over the rows of z_a z_b E[v_c v_d | y], for a block's effects Lv."""

    def weighted_beta(self) -> Array | None:
        """For EM: beta by GLS, with the groups' weights E[1/s | y]. None if it needs no step."""
        return None


Own = TypeVar("Own", bound=Derivatives)


class MixedLikelihood(ABC, Generic[Own]):
    """A model with its reduced data."""

    layout: CovarianceLayout
    errors: ErrorModel | None
    n_rows: int

    @property
    @abstractmethod
    def method(self) -> str:
        """What Newton's steps are called with its information, for `solver_`."""

    @property
    def short_step(self) -> float:
        """A step that promises less than this gain is used to correct the information."""
        return 1.0

    @property
    def pilot(self) -> "MixedLikelihood[Any]":
        """The likelihood that finds the start. It sets sigma and beta itself."""
        return self

    def starts(self) -> list[Array]:
        """The values of theta that the structures propose."""
        return [np.zeros(0)] if self.errors is None else self.errors.starts()

    @abstractmethod
    def at(self, parameters: Parameters, hold_beta: bool = False) -> Point:
        """Evaluate. Raises LinAlgError where the likelihood is not defined."""

    @abstractmethod
    def derivatives(self, point: Any) -> Own:
        """At one of its own points."""

    @abstractmethod
    def guess(self, theta: Array) -> Array:
        """A positive definite G to start from."""

    @abstractmethod
    def overlaps(self, theta: Array) -> Overlaps:
        """For the check that the variances are identified."""
