"""What a correlation or a variance structure must provide."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.special import logit
from sklearn.base import BaseEstimator

from .._data import Table, open_labels, store_labels
from .._runtime import Array, require_memory
from ._dense_slopes import Block, DenseSlopes
from ._layout import Layout
from ._slopes import CorrelationSlopes

_STEP = 1e-5  # of central differences: balances truncation and rounding for a theta of order one
_MAX_PAIRS, _MAX_MATRICES = 50_000, 200  # of a mean over pairs of rows
_SCALES: dict[str, Any] = {"log": np.log, "logit": logit, "atanh": np.arctanh, "identity": float}


class Span(NamedTuple):
    """The log deviations that a variance function can give: `offset` plus any of `directions`."""

    offset: Array
    directions: sparse.csr_array


class Markov(Protocol):
    """A correlation under which an error is a share of the one before it, plus fresh noise."""

    def at(self, theta: Array, layout: Layout) -> Self: ...

    def _step(self, gaps: Array) -> tuple[Array, Array]: ...

    def _step_slopes(
        self, theta: Array, layout: Layout, gaps: Array
    ) -> tuple[Array, Array, Array]: ...


class _Structure(BaseEstimator, ABC):
    """Has nested parameters, so that it clones and grid-searches."""

    @classmethod
    @functools.cache
    def _get_param_names(cls) -> list[str]:
        """Cached, because every clone and every report would inspect the signature."""
        return super()._get_param_names()

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        theirs = other.get_params()
        return all(np.array_equal(value, theirs[name]) for name, value in self.get_params().items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __getstate__(self) -> dict[str, Any]:
        """A parameter may have a value for each label."""
        return store_labels(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(open_labels(state))

    def _has_own_slopes(self) -> bool:
        """Whether `_slopes` still holds: no subclass has changed what it differentiates."""
        return self._inherits("at", "matrix", "whiten", "log_sd", "_step", "_rho")

    def _is_unmodified(self) -> bool:
        """Whether a route may bypass the public methods: no subclass has changed any of them."""
        return self._has_own_slopes() and self._inherits("starts")

    def _inherits(self, *methods: str) -> bool:
        """Whether these are still those of the class that wrote the derivatives."""
        own = type(self)
        author = next(cls for cls in own.__mro__ if "_slopes" in vars(cls))
        return all(getattr(own, name, None) is getattr(author, name, None) for name in methods)

    def _reported(self) -> list[tuple[str, float, str]]:
        """Each parameter's name and value, and the scale on which its interval is symmetric."""
        found = []
        for name, value in self.get_params(deep=False).items():
            if name != "column" and np.asarray(value).dtype.kind in "fi":
                labels = (
                    [f"{name}[{i + 1}]" for i in range(np.size(value))]
                    if np.ndim(value)
                    else [name]
                )
                scale = "atanh" if name == "rho" else "identity"
                found += [(label, float(own), scale) for label, own in zip(labels, np.ravel(value))]
        return found

    def _titled(self) -> list[tuple[str, float, str]]:
        """`_reported`, with names such as "AR1: rho"."""
        kind = type(self).__name__
        return [(f"{kind}: {name}", value, scale) for name, value, scale in self._reported()]

    def _stats(self) -> dict[str, Any]:
        """The parameters for a summary; None where one is still to be estimated."""
        return {name: value for name, value in self.get_params().items() if name != "column"}

    def _reported_slopes(self, theta: Array, data: Any) -> Array:
        """Derivatives in `theta` of `_reported`, each on its scale; here central differences.

        It is called on the unfitted structure, with what `at` takes.
        """

        def on_scales(point: Array) -> Array:
            reported = self.at(point, data)._reported()
            return np.array([_SCALES[scale](value) for _, value, scale in reported])

        with np.errstate(all="ignore"):
            steps = _STEP * np.eye(len(theta))
            changes = [on_scales(theta + step) - on_scales(theta - step) for step in steps]
        return np.transpose(changes) / (2 * _STEP)

    @abstractmethod
    def at(self, theta: Array, data: Any, /) -> Self:
        """Return a copy whose parameters are numbers."""

    def _with(self, **attributes: Any) -> Self:
        changed = object.__new__(type(self))  # copy.copy would take the slow way of a pickle
        changed.__dict__.update(vars(self), **attributes)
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
    _ignores_order = False  # of the times, so that any labels serve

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

    def _describe(self, name_of: Callable[[Any], str]) -> str:
        """For a summary."""
        return type(self).__name__

    def _summed_correlation(self, first: Array, second: Array) -> float:
        """Of a fitted copy: over pairs of different rows at these places, or a sample of them."""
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

    def _as_markov(self) -> Markov | None:
        """Itself, if a whitened row combines two rows in a way that only their gap decides."""
        return None

    def _is_identity_plus_constant(self) -> bool:
        """Whether each group's matrix is a I + b 1 1'."""
        return False

    def _has_cheap_slopes(self) -> bool:
        """Whether the derivatives are a few operations on each row, which cannot fail."""
        return False

    def _slopes(self, theta: Array, layout: Layout) -> CorrelationSlopes:
        """Derivatives in `theta`, called on the unfitted structure; here central differences."""
        steps = _STEP * np.eye(len(theta))
        pairs = [(self.at(theta + step, layout), self.at(theta - step, layout)) for step in steps]

        def matrix_slopes(times: Array) -> Array:
            slopes = np.empty((len(theta), len(times), len(times)))
            for slope, (above, below) in zip(slopes, pairs):
                slope[:] = above._whitened_matrix(times) - below._whitened_matrix(times)
            return slopes / (2 * _STEP)

        return self.at(theta, layout)._dense_slopes(matrix_slopes, len(theta), layout)

    def _dense_slopes(
        self, matrix_slopes: Callable[[Array], Array], size: int, layout: Layout
    ) -> DenseSlopes:
        """Of a fitted copy, from the derivatives of `matrix` in `size` parameters."""
        entries = sum(len(times) ** 2 for times, _ in layout.patterns)
        require_memory((size + 2, entries), "Use smaller groups, AR1 or Exchangeable.", copies=3)
        return DenseSlopes(
            Block(members, *self._factors(times), matrix_slopes(times))
            for times, members in layout.patterns
        )

    def _cholesky(self, times: Array) -> Array:
        lower, failed = lapack.dpotrf(self.matrix(times), lower=True)
        if failed:
            raise np.linalg.LinAlgError(f"{self!r} is not positive definite at times {times}.")
        return lower

    def _factors(self, times: Array) -> tuple[Array, Array]:
        """What `whiten` multiplies one group by, and its inverse. It need not be triangular."""
        if type(self).whiten is Correlation.whiten:
            lower = self._cholesky(times)
            return lapack.dtrtri(lower, lower=True)[0], lower
        whitener = self.whiten(np.eye(len(times)), Layout(np.array([len(times)]), times))[0]
        return whitener, np.linalg.inv(whitener)

    def _whitened_matrix(self, times: Array) -> Array:
        """The matrix that `whiten` undoes, which decides the fit if `matrix` says otherwise."""
        if type(self).whiten is Correlation.whiten:
            return self.matrix(times)
        factor = self._factors(times)[1]
        return factor @ factor.T

    def _least_eigenvalue(self, layout: Layout) -> float:
        """Of any group's correlation matrix. It falls to zero at a bound of the parameters."""
        return min(np.linalg.eigvalsh(self.matrix(times))[0] for times, _ in layout.patterns)


class Variance(_Structure):
    """Base class of variance functions of one column of X.

    A new structure defines `starts`, `at` and `log_sd`, with `theta` as for `Correlation`. Its
    column may be ``"(fitted)"``, and ``first * second`` is a `ProductVariance`.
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

    def __mul__(self, other: "Variance") -> "Variance":
        from ._product import ProductVariance  # which is a subclass

        return ProductVariance(self, other) if isinstance(other, Variance) else NotImplemented

    def _inputs(self) -> list[tuple[Any, bool]]:
        """Each column that it reads, and whether as labels."""
        return [(self.column, self.uses_labels)]

    def _gather(self, columns: list[Any]) -> Any:
        """The `values` that the methods take, from the columns of `_inputs`."""
        return columns[0]

    def _describe(self, name_of: Callable[[Any], str]) -> str:
        """For a summary, as in "PowerVariance of size by lab"."""
        columns = " by ".join(name_of(column) for column, _ in self._inputs())
        return f"{type(self).__name__} of {columns}"

    def _tried_starts(self, values: Any) -> list[Array]:
        """Those of `starts` that a fit compares."""
        return self.starts(values)[:1]

    def _span(self, values: Any) -> Span | None:
        """Of the unfitted structure, to tell which others it contains; None if not known."""
        return None

    def _valid_slopes(self, theta: Array, values: Any) -> sparse.csr_array:
        """`_slopes`, or differences if a subclass has changed the function."""
        if self._has_own_slopes():
            return self._slopes(theta, values)
        return Variance._slopes(self, theta, values)

    def _slopes(self, theta: Array, values: Any) -> sparse.csr_array:
        """Derivatives of `log_sd` in `theta`, of shape (n, m), up to a constant in each column.

        It is called on the unfitted structure. These are central differences.
        """
        slopes = np.empty((len(self.at(theta, values).log_sd(values)), len(theta)))
        for slope, step in zip(slopes.T, _STEP * np.eye(len(theta))):
            above, below = self.at(theta + step, values), self.at(theta - step, values)
            slope[:] = (above.log_sd(values) - below.log_sd(values)) / (2 * _STEP)
        return sparse.csr_array(slopes - slopes.mean(axis=0))

    def _mean_slopes(self, theta: Array, values: Any) -> Array:
        """Derivatives of the mean of `log_sd`: the constants that `_slopes` may leave out."""
        changes = [
            self.at(theta + step, values).log_sd(values).mean()
            - self.at(theta - step, values).log_sd(values).mean()
            for step in _STEP * np.eye(len(theta))
        ]
        return np.array(changes) / (2 * _STEP)

    def _row_slopes(self, values: Any, gradients: Array) -> Array:
        """Of a fitted copy: the gradients of `log_sd`, from those of `_reported`."""
        centre = self.log_sd(values)
        slopes = np.zeros((len(centre), gradients.shape[1]))
        for (label, value, scale), gradient in zip(self._reported(), gradients):
            if gradient.any():
                name, _, index = label.rstrip("]").partition("[")
                moved = np.array(getattr(self, name), dtype=np.float64)
                step = _STEP * (abs(value) or 1.0)
                moved.flat[int(index or 1) - 1] += step
                change = self._with(**{name: moved[()]}).log_sd(values) - centre
                on_scale = _SCALES[scale](value + step) - _SCALES[scale](value)
                slopes += np.outer(change / on_scale, gradient)
        return slopes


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
