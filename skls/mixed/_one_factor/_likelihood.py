"""The exact log-likelihood of any family, with its gradient and an approximate curvature."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..._runtime import Array, differences, natural_axes
from .._families import CuspSolver, Family, Marginal, Normal, Parameters, residuals_at
from .._groups import Geometry, Groups, apply, times, transposed

#: The groups, whitened for the residual structures' parameters, and their log-determinant.
Data = Callable[[Array], tuple[Groups, float]]


@dataclass(frozen=True)
class Point:
    """The likelihood at one set of parameters."""

    parameters: Parameters
    groups: Groups
    geometry: Geometry
    marginal: Marginal
    loglik: float
    by_beta: Array
    by_group: Array  # each group's derivative with respect to factor @ factor.T
    by_log_sigma: float

    @property
    def by_covariance(self) -> Array:
        return self.by_group.sum(axis=2)


#: For a point, its family and whether by REML: the structures' score and a way to their curvature.
ThetaScore = Callable[[Point, Family, bool], tuple[Array, Callable[[], Array]]]


class Likelihood:
    """Maps between `Parameters` and the optimiser's vector, and evaluates both.

    With `profiled`, beta is left out of the vector and set to its best value at each evaluation.
    """

    def __init__(
        self,
        data: Data,
        family: Family,
        entries: Array,
        reml: bool = False,
        by_theta: ThetaScore | None = None,
    ) -> None:
        self.by_theta = by_theta
        self.data, self.family, self.reml = data, family, reml
        self.entries = entries  # which entries of the factor are free
        self.is_normal = isinstance(family, Normal)
        self.profiled = reml
        self._cusps = CuspSolver()

    def at(self, parameters: Parameters, hold_beta: bool = False) -> Point:
        """Evaluate."""
        groups, log_det = self.data(parameters.theta)
        groups = groups.pooled if self.is_normal else groups
        geometry, restricted = groups.geometry(parameters.factor), None
        if self.reml or (self.profiled and not hold_beta):
            beta, restricted = self._best_beta(groups, geometry, parameters)
            parameters = parameters._replace(beta=beta)
        residuals, tails = residuals_at(groups, geometry, parameters)
        marginal = self.family.marginal(residuals)
        scores, slope = apply(marginal.precision, residuals.heads), marginal.slope
        by_beta = groups.products(scores, marginal.weights[groups.owners] * tails)
        count = groups.sizes.sum() - (len(parameters.beta) if self.reml else 0)
        loglik = marginal.loglik - count * np.log(parameters.sigma) - log_det / 2
        if self.reml and restricted is not None:  # beta's uncertainty acts as further residuals
            extra = apply(marginal.precision, np.tensordot(restricted.T, groups.heads[:-1], 1))
            slope = slope + times(transposed(extra), extra) / 2
            loglik += np.linalg.slogdet(restricted)[1] + len(restricted) * np.log(2 * np.pi) / 2
        by_log_sigma = (
            np.vdot(scores, residuals.heads) + marginal.weights @ residuals.within - count
        )
        by_group = times(transposed(groups.effects), times(slope, groups.effects))
        by_beta /= parameters.sigma
        return Point(
            parameters, groups, geometry, marginal, float(loglik), by_beta, by_group, by_log_sigma
        )

    def pack(self, parameters: Parameters) -> Array:
        """The optimiser's vector."""
        beta, factor, log_sigma, theta = parameters
        variances = np.concatenate([factor[self.entries], [log_sigma], theta])
        return variances if self.profiled else np.concatenate([beta, variances])

    def unpack(self, x: Array, like: Parameters) -> Parameters:
        """The inverse of `pack`; a profiled beta is taken from `like`."""
        p = 0 if self.profiled else len(like.beta)
        end, factor = p + self.entries.sum(), np.zeros(self.entries.shape)
        factor[self.entries] = x[p:end]
        return Parameters(like.beta if self.profiled else x[:p], factor, x[end], x[end + 1 :])

    def derivatives(self, point: Point) -> tuple[Array, Callable[[], Array]]:
        """The gradient as a vector, and a way to get the curvature.

        Only a user's own correlation needs finite differences.
        """
        parameters, by_theta, second = point.parameters, np.zeros(0), np.zeros(0)
        information_of_theta = None
        if parameters.theta.size and self.by_theta is not None:
            by_theta, information_of_theta = self.by_theta(point, self.family, self.reml)
        elif parameters.theta.size:
            by_theta, second = differences(
                lambda theta: self.at(parameters._replace(theta=theta), hold_beta=True).loglik,
                parameters.theta,
                point.loglik,
            )
        by_factor = 2 * point.by_covariance @ parameters.factor
        gradient = self.pack(Parameters(point.by_beta, by_factor, point.by_log_sigma, by_theta))

        def curvature() -> Array:
            in_theta = np.diag(second) if information_of_theta is None else information_of_theta()
            blocks = [self._variance_curvature(point), in_theta]
            if not self.profiled:
                blocks.insert(0, self.beta_curvature(point))
            return block_diag(*[block for block in blocks if block.size])

        return gradient, curvature

    def beta_curvature(self, point: Point) -> Array:
        """X'V^-1 X with the groups' current weights."""
        marginal = point.marginal
        return (
            point.groups.cross_products(marginal.precision, marginal.weights)
            / point.parameters.sigma**2
        )

    def _variance_curvature(self, point: Point) -> Array:
        """Fisher's information under normality, plus what remains of the Hessian at a zero."""
        factor, (rows, columns) = point.parameters.factor, np.nonzero(self.entries)
        moves = np.eye(len(factor))[rows, :, None] * factor.T[columns, None, :]
        curvature = information(point.groups, point.geometry, moves + moves.transpose(0, 2, 1))
        slope = point.by_covariance
        values, vectors = np.linalg.eigh(slope * (self.entries | self.entries.T))
        sizes = (vectors * np.abs(values)) @ vectors.T
        curvature[:-1, :-1] += 2 * sizes[np.ix_(rows, rows)] * np.equal.outer(columns, columns)
        return curvature

    def _best_beta(
        self, groups: Groups, geometry: Geometry, parameters: Parameters
    ) -> tuple[Array, Array | None]:
        """Also a root of the inverse of X'V^-1 X, if the family is normal."""
        if not self.is_normal:
            return self._cusps(groups, geometry, parameters.beta), None
        residuals, tails = residuals_at(groups, geometry, parameters)
        axes = natural_axes(groups.cross_products(geometry.inverse, np.ones(len(groups.sizes))))
        score = groups.products(apply(geometry.inverse, residuals.heads), tails)
        return parameters.beta + parameters.sigma * axes @ (score @ axes), axes


def unit_moves(entries: Array) -> Array:
    """One symmetric matrix for each free entry of the effects' covariance."""
    rows, columns = np.nonzero(entries)
    moves = np.eye(len(entries))[rows, :, None] * np.eye(len(entries))[columns, None, :]
    return moves + moves.transpose(0, 2, 1)


def information(groups: Groups, geometry: Geometry, moves: Array) -> Array:
    """Fisher's information under normality, for these moves of factor @ factor.T and log sigma."""
    q, count = len(groups.effects), len(moves)
    white = times(geometry.whitener, groups.effects)
    gram = times(transposed(white), white).reshape(q * q, len(groups.sizes))  # Z'V^-1 Z
    pairs = (gram @ gram.T).reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, q * q)
    flat, result = moves.reshape(count, q * q), np.empty((count + 1, count + 1))
    result[:-1, :-1] = flat @ pairs @ flat.T / 2
    result[-1, :-1] = result[:-1, -1] = flat @ gram.sum(axis=1)
    result[-1, -1] = 2 * groups.sizes.sum()
    return result
