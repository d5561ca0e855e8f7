"""The product of two variance functions, as nlme's varComb."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._runtime import Array
from ._base import Span, Variance
from ._by_stratum import are_identified, side_by_side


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

    def _factors(self) -> list[Variance]:
        """The functions that are multiplied, none of them a product."""
        found = []
        for name, part in (("first", self.first), ("second", self.second)):
            if not isinstance(part, Variance):
                raise ValueError(
                    f"{name} of ProductVariance must be a variance function, such as "
                    f"PowerVariance('size'), not {part!r}."
                )
            found += part._factors() if isinstance(part, ProductVariance) else [part]
        return found

    def _parts(self, theta: Array, values: Any) -> Iterator[tuple[Variance, Array, Any]]:
        """Each of the two with its share of theta, and its values."""
        size = len(self.first.starts(values[0])[0])
        return zip((self.first, self.second), np.split(theta, [size]), values)

    def _inputs(self) -> list[tuple[Any, bool]]:
        return [column for factor in self._factors() for column in factor._inputs()]

    def _gather(self, columns: list[Any]) -> Any:
        count = len(self.first._inputs())
        return self.first._gather(columns[:count]), self.second._gather(columns[count:])

    def _tried_starts(self, values: Any) -> list[Array]:
        return self.starts(values)

    def _describe(self, name_of: Callable[[Any], str]) -> str:
        return " * ".join(factor._describe(name_of) for factor in self._factors())

    def _stats(self) -> dict[str, Any]:
        return {
            f"{prefix}__{name}": value
            for prefix, part in (("first", self.first), ("second", self.second))
            for name, value in part._stats().items()
        }

    def _reported(self) -> list[tuple[str, float, str]]:
        """Under their factors' names; two of one kind are numbered."""
        factors = self._factors()
        kinds, found = [type(factor).__name__ for factor in factors], []
        for i, (kind, factor) in enumerate(zip(kinds, factors), 1):
            title = kind if kinds.count(kind) == 1 else f"{kind} {kinds[:i].count(kind)}"
            found += [(f"{title}: {name}", *rest) for name, *rest in factor._reported()]
        return found  # type: ignore[return-value]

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

    def _span(self, values: Any) -> Span | None:
        first, second = self.first._span(values[0]), self.second._span(values[1])
        if first is None or second is None or not self._has_own_slopes():
            return None
        directions = side_by_side([first.directions, second.directions], len(first.offset))
        return Span(first.offset + second.offset, directions)
