"""What a correlation or a variance structure must provide."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack, solve_triangular
from sklearn.base import BaseEstimator

from .._runtime import Array, require_memory
from ._layout import Layout


class _Structure(BaseEstimator, ABC):
    """Has nested parameters, so that it clones and grid-searches."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        theirs = other.get_params()
        return all(np.array_equal(value, theirs[name]) for name, value in self.get_params().items())

    def __hash__(self) -> int:
        return hash(type(self))

    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(attributes)
        return changed


class Correlation(_Structure):
    """Base class of correlations within groups.

    A new structure defines `starts`, `at` and `matrix`. It may override `whiten` with something
    faster. The optimiser works on `theta`, a vector without bounds whose entries are of order one.
    """

    #: Whether two rows of a group may have the same time.
    allows_ties = False
    #: Whether it can mimic a random intercept, so that the two cannot be told apart.
    contains_constant = False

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
            lower, failed = lapack.dpotrf(self.matrix(times), lower=True)
            if failed:
                raise np.linalg.LinAlgError(f"{self!r} is not positive definite at times {times}.")
            stacked = rows[members.T]
            solved = solve_triangular(lower, stacked.reshape(len(times), -1), lower=True)
            white[members.T] = solved.reshape(stacked.shape)
            log_det += 2 * len(members) * np.log(lower.diagonal()).sum()
        return white, log_det

    def _least_eigenvalue(self, layout: Layout) -> float:
        """Of any group's correlation matrix. It falls to zero at a bound of the parameters."""
        return min(np.linalg.eigvalsh(self.matrix(times))[0] for times, _ in layout.patterns)


class Variance(_Structure):
    """Base class of variance functions of one column of X.

    A new structure defines `starts`, `at` and `log_sd`, with `theta` as for `Correlation`.
    """

    column: str | int
    #: Whether the column holds labels. It then comes as a pandas Categorical, and is no regressor.
    uses_labels = False

    @abstractmethod
    def starts(self, values: Any) -> list[Array]:
        """Check the parameters and the column, and propose values of `theta`; empty if fixed."""

    @abstractmethod
    def at(self, theta: Array, values: Any) -> Self:
        """Return a copy whose parameters are numbers."""

    @abstractmethod
    def log_sd(self, values: Any) -> Array:
        """Return the logarithm of each row's standard deviation, relative to sigma."""


def check_number(
    structure: _Structure, name: str, low: float = -np.inf, high: float = np.inf
) -> None:
    """A fixed parameter must lie strictly between its bounds."""
    value = getattr(structure, name)
    if not (isinstance(value, int | float | np.number) and low < value < high):
        raise ValueError(
            f"{name} of {type(structure).__name__} must be None or a number strictly between "
            f"{low:g} and {high:g}, not {value!r}."
        )
