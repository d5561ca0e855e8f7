"""What a correlation must provide, and the general way of doing all else with it."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._data import Table
from .._runtime import Array, Optimum, require_memory, warn
from ..exceptions import InferenceWarning
from ._base import STEP, Structure
from ._dense_slopes import DenseSlopes, PatternBlock
from ._layout import Layout
from ._slopes import CorrelationSlopes

_MAX_PAIRS, _MAX_MATRICES = 50_000, 200  # of a mean over pairs of rows
_MAX_DENSE_GROUP = 1000

Loglik = Callable[[Array], float]
Climb = Callable[[Array], Optimum]


class Markov(Protocol):
    """A correlation under which an error is a share of the one before it, plus fresh noise."""

    def at(self, theta: Array, layout: Layout) -> Self: ...

    def _step(self, gaps: Array) -> tuple[Array, Array]: ...

    def _step_slopes(
        self, theta: Array, layout: Layout, gaps: Array
    ) -> tuple[Array, Array, Array]: ...


class VisitMatrix(Protocol):
    """A correlation under which each group has some rows and columns of one small matrix."""

    matrix_: Array

    def at(self, theta: Array, layout: Layout) -> Self: ...

    def _matrix_slopes(self, theta: Array, size: int) -> Array: ...


class Correlation(Structure):
    """Base class of correlations within groups.

    A new structure defines `starts`, `at` and `matrix`. It may override `whiten` with something
    faster. The optimiser works on `theta`, a vector without bounds whose entries are of order one.
    """

    #: Whether two rows of a group may have the same time.
    allows_ties = False
    #: Whether it can mimic a random intercept, so that the two cannot be told apart.
    contains_constant = False
    _ignores_order = False  # of the times, so that any labels serve
    _names_times = False  # in its parameters, so that the layout must know the user's names

    @abstractmethod
    def starts(self, layout: Layout) -> list[Array]:
        """Check the parameters and the layout, and propose values of `theta`; empty if fixed."""

    @abstractmethod
    def at(self, theta: Array, layout: Layout) -> Self:
        """Return a copy whose parameters are numbers."""

    @abstractmethod
    def matrix(self, times: Array) -> Array:
        """Return the correlation matrix of one group, once the parameters are numbers."""

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        """Return rows with uncorrelated errors, group by group, and the log-determinant."""
        white, log_det = np.empty(rows.shape), 0.0
        for times, members in layout.patterns:
            require_memory((len(times),) * 2, "Use smaller groups, AR1 or Exchangeable.", copies=3)
            lower = self._cholesky(times)
            stacked = rows[members.T]
            solved = solve_triangular(lower, stacked.reshape(len(times), -1), lower=True)
            white[members.T] = solved.reshape(stacked.shape)
            log_det += 2 * len(members) * np.log(lower.diagonal()).sum()
        return white, log_det

    # Reading the rows, and describing.

    @property
    def _coordinate_columns(self) -> list[Any]:
        """The columns of X that place a row, if it is not its time that does."""
        return []

    def _distance_metric(self) -> str:
        """How far apart two places are; one of `METRICS`."""
        return "euclidean"

    def _read_coordinates(self, table: Table, columns: list[int]) -> Array:
        """The rows' places, checked, from the positions of `_coordinate_columns`."""
        return table.finite(columns).astype(np.float64)

    def _check_places(self, layout: Layout, row_number: Callable[[int], Any]) -> None:
        """After `starts`: refuse rows by their place. `row_number` gives the user's numbers."""

    def _describe(self, name_of: Callable[[Any], str]) -> str:
        """For a summary."""
        return type(self).__name__

    # The search. These are called on the unfitted structure.

    def _has_several_maxima(self) -> bool:
        """Whether the likelihood is apt to, so that a fit should call `_highest_maximum`."""
        return False

    def _has_kinks(self) -> bool:
        """Whether the likelihood has corners, at which `_highest_maximum` holds a parameter."""
        return False

    def _starts_near(self, layout: Layout) -> bool:
        """Whether steps are dear, and `_surveyed_starts` gives one close to the maximum."""
        return False

    def _surveyed_starts(self, layout: Layout, rows: Array) -> list[Array] | None:
        """Starts chosen from the sorted `[X y]`, or None to keep those of `starts`."""
        return None

    def _highest_maximum(
        self, layout: Layout, starts: list[Array], loglik: Loglik, climb: Climb
    ) -> Optimum:
        """The end of the best climb. A start may go on with a variance function's parameters."""
        return climb(max(starts, key=loglik))

    def _check_estimate(self, theta: Array, layout: Layout) -> None:
        """Warn, or refuse, where the search has ended."""
        if theta.size:
            self.at(theta, layout)._warn_at_bound(layout)

    # Whitening and derivatives during a fit, on the unfitted structure too.

    def _whiten_at(self, theta: Array, rows: Array, layout: Layout) -> tuple[Array, float]:
        """`whiten`, for a layout that `starts` has accepted."""
        return self.at(theta, layout).whiten(rows, layout)

    def _valid_slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes:
        """`_slopes`, or differences if a subclass has changed the structure."""
        if self._has_own_slopes():
            return self._slopes(theta, layout)
        return Correlation._slopes(self, theta, layout)

    def _slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes:
        """Derivatives in `theta`; here central differences."""
        steps = STEP * np.eye(len(theta))
        pairs = [(self.at(theta + step, layout), self.at(theta - step, layout)) for step in steps]

        def matrix_slopes(times: Array) -> Array:
            slopes = np.empty((len(theta), len(times), len(times)))
            for slope, (above, below) in zip(slopes, pairs):
                slope[:] = above._whitened_matrix(times) - below._whitened_matrix(times)
            return slopes / (2 * STEP)

        return self.at(theta, layout)._dense_slopes(matrix_slopes, len(theta), layout)

    def _has_affordable_slopes(self, layout: Layout) -> bool:
        """A structure with a fast `whiten` of its own may have groups too large for a matrix."""
        if self._has_own_slopes() or self._whitens_by_matrix():
            return True
        return bool(layout.sizes.max() <= _MAX_DENSE_GROUP)

    def _has_cheap_slopes(self) -> bool:
        """Whether the derivatives are a few operations on each row, which cannot fail."""
        return False

    def _largest_share(self, theta: Array, layout: Layout) -> float:
        """A bound on |S v|^2 / tr(S S), for a unit vector v and any mix S of the slopes."""
        return 1.0

    # Special forms, for which an estimator has a faster route.

    def _as_markov(self) -> Markov | None:
        """Itself, if a whitened row combines two rows in a way that only their gap decides."""
        return None

    def _as_visit_matrix(self, layout: Layout) -> VisitMatrix | None:
        """Itself, if it is one matrix of visits that the groups largely share."""
        return None

    def _is_identity_plus_constant(self) -> bool:
        """Whether each group's matrix is a I + b 1 1'."""
        return False

    # Of a fitted copy.

    def _warn_at_bound(self, layout: Layout) -> None:
        """If the estimate leaves some group's matrix all but singular."""
        if self._least_eigenvalue(layout) < self._singular_eigenvalue():
            warn(
                f"The estimated {type(self).__name__} correlation is at a bound of its "
                "range, where some combination of a group's rows has no error. Standard errors, "
                "p-values and sigma2_ cannot be trusted. Fix the correlation or choose a simpler "
                "structure; a series may have a unit root, and need differencing.",
                InferenceWarning,
            )

    def _least_eigenvalue(self, layout: Layout) -> float:
        """Of any group's correlation matrix. It falls to zero at a bound of the parameters."""
        return min(np.linalg.eigvalsh(self.matrix(times))[0] for times, _ in layout.patterns)

    def _singular_eigenvalue(self) -> float:
        """An optimiser only approaches a bound, and stops below this eigenvalue."""
        return 1e-6

    def _condition_directly(
        self, layout: Layout, columns: Array, groups: Array, places: Array
    ) -> tuple[Array, Array] | None:
        """`condition` for new rows in these groups and places, if that needs no matrix."""
        return None

    def _cross_matrix(self, old: Array, new: Array) -> Array:
        """The correlations of a group's rows with new ones. `matrix` gets its times in order."""
        distinct, codes = np.unique(new, return_inverse=True)
        times = np.r_[old, distinct]
        order = np.argsort(times, kind="stable")
        positions = np.argsort(order)
        matrix = self.matrix(times[order])
        return matrix[np.ix_(positions[: len(old)], positions[len(old) :][codes])]

    def _summed_correlation(self, first: Array, second: Array) -> float:
        """Over pairs of different rows at these places, or a sample of them."""
        times = np.column_stack([np.minimum(first, second), np.maximum(first, second)])
        if not len(times):
            return 0.0
        sample = times[:: math.ceil(len(times) / _MAX_PAIRS)]
        distinct, counts = np.unique(sample, axis=0, return_counts=True)
        if len(distinct) > _MAX_MATRICES:
            distinct = times[:: math.ceil(len(times) / _MAX_MATRICES)]
            counts = np.ones(len(distinct), dtype=np.intp)
        mean = np.average([self.matrix(pair)[0, 1] for pair in distinct], weights=counts)
        return float(mean * len(times))

    def _dense_slopes(
        self, matrix_slopes: Callable[[Array], Array], size: int, layout: Layout
    ) -> DenseSlopes:
        """From the derivatives of `matrix` in `size` parameters."""
        entries = sum(len(times) ** 2 for times, _ in layout.patterns)
        require_memory((size + 2, entries), "Use smaller groups, AR1 or Exchangeable.", copies=3)
        return DenseSlopes(
            PatternBlock(members, *self._factors(times), matrix_slopes(times))
            for times, members in layout.patterns
        )

    def _cholesky(self, times: Array) -> Array:
        lower, failed = lapack.dpotrf(self.matrix(times), lower=True)
        if failed:
            raise np.linalg.LinAlgError(f"{self!r} is not positive definite at times {times}.")
        return lower

    def _factors(self, times: Array) -> tuple[Array, Array]:
        """What `whiten` multiplies one group by, and its inverse. It need not be triangular."""
        if self._whitens_by_matrix():
            lower = self._cholesky(times)
            return lapack.dtrtri(lower, lower=True)[0], lower
        whitener = self.whiten(np.eye(len(times)), Layout(np.array([len(times)]), times))[0]
        return whitener, np.linalg.inv(whitener)

    def _whitened_matrix(self, times: Array) -> Array:
        """The matrix that `whiten` undoes, which decides the fit if `matrix` says otherwise."""
        if self._whitens_by_matrix():
            return self.matrix(times)
        factor = self._factors(times)[1]
        return factor @ factor.T

    def _whitens_by_matrix(self) -> bool:
        return type(self).whiten is Correlation.whiten


def best_end(ends: list[Optimum]) -> Optimum:
    """The highest end of several climbs. Of those that tie up to rounding, one that converged."""
    return max(ends, key=lambda end: end.value + (1e-6 if end.converged else 0))
