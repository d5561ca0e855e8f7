"""What a variance function must provide, and the product of two, which `*` builds."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from ..._runtime import Array, nonzero, warn
from ...exceptions import InferenceWarning
from .._base import SCALES, STEP, Structure

_COLLAPSE = 1000  # a ratio of deviations


class Variance(Structure):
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

    def _multiplied(self) -> list["Variance"]:
        """The functions of which it is the product, none of them a product itself."""
        return [self]

    def _is_closed_form(self) -> bool:
        """Whether `log_sd` is one of our formulas, in every factor."""
        return self._has_own_slopes()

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
        for slope, step in zip(slopes.T, STEP * np.eye(len(theta))):
            above, below = self.at(theta + step, values), self.at(theta - step, values)
            slope[:] = (above.log_sd(values) - below.log_sd(values)) / (2 * STEP)
        return sparse.csr_array(slopes - slopes.mean(axis=0))

    def _mean_slopes(self, theta: Array, values: Any) -> Array:
        """Derivatives of the mean of `log_sd`: the constants that `_slopes` may leave out."""
        changes = [
            self.at(theta + step, values).log_sd(values).mean()
            - self.at(theta - step, values).log_sd(values).mean()
            for step in STEP * np.eye(len(theta))
        ]
        return np.array(changes) / (2 * STEP)

    def _row_slopes(self, values: Any, gradients: Array) -> Array:
        """Of a fitted copy: the gradients of `log_sd`, from those of `_reported`."""
        centre = self.log_sd(values)
        slopes = np.zeros((len(centre), gradients.shape[1]))
        for (label, value, scale), gradient in zip(self._reported(), gradients):
            if gradient.any():
                name, _, index = label.rstrip("]").partition("[")
                moved = np.array(getattr(self, name), dtype=np.float64)
                step = STEP * (abs(value) or 1.0)
                moved.flat[int(index or 1) - 1] += step
                change = self._with(**{name: moved[()]}).log_sd(values) - centre
                on_scale = SCALES[scale](value + step) - SCALES[scale](value)
                slopes += np.outer(change / on_scale, gradient)
        return slopes

    def _warn_if_collapsed(self, values: Any, n_exact: int) -> None:
        """Of a fitted copy: if it has given a few rows no error at all.

        The likelihood grows as the deviation of rows that the model fits exactly goes to zero, and
        it can fit `n_exact` rows so.
        """
        log_sd = self.log_sd(values)
        if np.ptp(log_sd) < np.log(_COLLAPSE):
            return
        ordered = np.sort(log_sd)[: min(n_exact, len(log_sd) // 2) + 1]
        jumps = np.diff(ordered)
        if jumps.max(initial=0) > np.log(_COLLAPSE):
            warn(
                f"The estimated {type(self).__name__} gives {jumps.argmax() + 1} row(s) a "
                f"deviation of {np.exp(-jumps.max()):.1g} times the others'. The fit passes "
                "through them, and its standard errors and p-values cannot be trusted. Merge a "
                "small stratum with another, or fix the function's parameters.",
                InferenceWarning,
            )


class ProductVariance(Variance):
    """The product of two variance functions' deviations; also written ``first * second``.

    Parameters
    ----------
    first, second : skls.covariance.Variance
        Either may be a product itself. The methods take a pair, with the values of each.

    Examples
    --------
    >>> import numpy as np
    >>> from skls.covariance import PowerVariance, StratifiedVariance
    >>> both = PowerVariance("size", 0.5) * StratifiedVariance("lab", {"a": 1.0, "b": 2.0})
    >>> np.exp(both.log_sd(([4, 9], ["a", "b"]))).round(12)
    array([2., 6.])
    """

    def __init__(self, first: Variance, second: Variance) -> None:
        self.first = first
        self.second = second

    def starts(self, values: Any) -> list[Array]:
        firsts, seconds = self.first._tried_starts(values[0]), self.second._tried_starts(values[1])
        starts = [np.r_[first, second] for first in firsts for second in seconds]
        # Not at the start itself, where a user's function may be flat in a parameter.
        if not are_identified(self._slopes(starts[0] + 0.1, values)):
            raise ValueError(
                f"{self!r} cannot be estimated: one factor can do what the other does. Fix the "
                "parameters of one, or leave it out."
            )
        return starts

    def at(self, theta: Array, values: Any) -> Self:
        first, second = (part.at(own, data) for part, own, data in self._parts(theta, values))
        return self._with(first=first, second=second)

    def log_sd(self, values: Any) -> Array:
        return self.first.log_sd(values[0]) + self.second.log_sd(values[1])

    def _multiplied(self) -> list[Variance]:
        found = []
        for name, part in (("first", self.first), ("second", self.second)):
            if not isinstance(part, Variance):
                raise ValueError(
                    f"{name} of ProductVariance must be a variance function, such as "
                    f"PowerVariance('size'), not {part!r}."
                )
            found += part._multiplied()
        return found

    def _is_closed_form(self) -> bool:
        parts = self.first, self.second
        return self._has_own_slopes() and all(part._is_closed_form() for part in parts)

    def _parts(self, theta: Array, values: Any) -> Iterator[tuple[Variance, Array, Any]]:
        """Each of the two with its share of theta, and its values."""
        size = len(self.first.starts(values[0])[0])
        return zip((self.first, self.second), np.split(theta, [size]), values)

    def _inputs(self) -> list[tuple[Any, bool]]:
        return [column for factor in self._multiplied() for column in factor._inputs()]

    def _gather(self, columns: list[Any]) -> Any:
        count = len(self.first._inputs())
        return self.first._gather(columns[:count]), self.second._gather(columns[count:])

    def _tried_starts(self, values: Any) -> list[Array]:
        return self.starts(values)

    def _describe(self, name_of: Callable[[Any], str]) -> str:
        return " * ".join(factor._describe(name_of) for factor in self._multiplied())

    def _stats(self) -> dict[str, Any]:
        return {
            f"{prefix}__{name}": value
            for prefix, part in (("first", self.first), ("second", self.second))
            for name, value in part._stats().items()
        }

    def _reported(self) -> list[tuple[str, float, str]]:
        """Under their factors' names; two of one kind are numbered."""
        factors = self._multiplied()
        kinds, found = [type(factor).__name__ for factor in factors], []
        for i, (kind, factor) in enumerate(zip(kinds, factors), 1):
            title = kind if kinds.count(kind) == 1 else f"{kind} {kinds[:i].count(kind)}"
            found += [(f"{title}: {name}", value, on) for name, value, on in factor._reported()]
        return found

    def _titled(self) -> list[tuple[str, float, str]]:
        return self._reported()

    def _reported_slopes(self, theta: Array, values: Any) -> Array:
        blocks = [
            part._reported_slopes(own, data)
            if own.size
            else np.zeros((len(part.at(own, data)._reported()), 0))
            for part, own, data in self._parts(theta, values)
        ]
        return block_diag(*blocks)

    def _slopes(self, theta: Array, values: Any) -> sparse.csr_array:
        parts = [part._valid_slopes(own, data) for part, own, data in self._parts(theta, values)]
        return side_by_side(parts, parts[0].shape[0])

    def _mean_slopes(self, theta: Array, values: Any) -> Array:
        parts = self._parts(theta, values)
        means = [part._mean_slopes(own, data) for part, own, data in parts if own.size]
        return np.concatenate([np.zeros(0), *means])

    def _row_slopes(self, values: Any, gradients: Array) -> Array:
        firsts, seconds = np.split(gradients, [len(self.first._reported())])
        return self.first._row_slopes(values[0], firsts) + self.second._row_slopes(
            values[1], seconds
        )


def side_by_side(parts: list[sparse.csr_array], n_rows: int) -> sparse.csr_array:
    """Sparse columns joined, of which there may be none."""
    parts = [part for part in parts if part.shape[1]]
    if len(parts) > 1:
        return sparse.csr_array(sparse.hstack(parts, format="csr"))
    return parts[0] if parts else sparse.csr_array((n_rows, 0))


def are_identified(slopes: sparse.csr_array) -> bool:
    """Whether the log deviations' slopes are independent of each other and of sigma's."""
    if not slopes.shape[1]:
        return True
    sums, gram = slopes.sum(axis=0), (slopes.T @ slopes).toarray()
    norms = nonzero(np.sqrt(gram.diagonal()))
    centred = (gram - np.outer(sums, sums) / slopes.shape[0]) / norms / norms[:, None]
    return bool(np.linalg.eigvalsh(centred)[0] > 1e-12)
