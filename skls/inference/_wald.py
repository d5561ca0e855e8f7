"""The result of a test, and Wald tests."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._runtime import Array, nonzero
from ..linalg._internal import thin_svd, upper_triangle
from ._estimates import Estimates
from ._numbers import counts, p_values


class TestResult(NamedTuple):
    """The outcome of a hypothesis test."""

    #: The test statistic.
    statistic: float
    #: The probability, under the null hypothesis, of a statistic at least as extreme.
    p_value: float
    #: Degrees of freedom; of the numerator and the denominator for an F test.
    df: float | tuple[float, float]

    def __str__(self) -> str:
        """Rounded as in a summary; `repr` keeps every digit."""
        df = " and ".join(counts([value])[0] or "nan" for value in np.ravel(self.df))
        p_value = p_values([self.p_value])[0] or "nan"
        relation = f"< {p_value[1:]}" if p_value.startswith("<") else f"= {p_value}"
        return f"statistic = {self.statistic:.5g}, df = {df}, p {relation}"


TestResult.__test__ = False  # type: ignore[attr-defined]  # for pytest, which goes by the name


def wald_test(estimates: Estimates, weights: Array, values: Array) -> TestResult:
    """F test of `weights @ parameters = values`, for independent rows of weights."""
    parts = [(equation, part) for equation, part in estimates.split(weights) if part.any()]
    if not parts:
        raise ValueError("A test needs at least one term with a weight other than zero.")
    if not all(equation.estimable(part).all() for equation, part in parts):
        raise ValueError(
            "A restriction is not estimable: the design is rank deficient, and the data do not "
            "determine that combination of terms."
        )
    df = min(e.df[part.any(axis=0)].min(initial=np.inf) for e, part in parts)
    if len(parts) > 1 and estimates.system_df is not None:
        df = estimates.system_df
    gap = sum(part @ e.values for e, part in parts) - values
    root = estimates.root_of(weights)
    if not (df > 0 and np.isfinite(root).all()):
        raise ValueError("A test needs residual degrees of freedom, and this fit has none.")
    # Measured against the terms' own errors, what a restriction fixed is at rounding level.
    sizes = nonzero(np.sum([np.abs(part) @ e.std_errors() for e, part in parts], axis=0))
    root /= sizes[:, None]
    if root.shape[1] > len(root):  # a square root of the same covariance is quicker to decompose
        root = upper_triangle(root.T).T
    left, spread, _ = thin_svd(root)
    if len(spread) < len(gap) or spread[-1] < 1e-13:
        raise ValueError(
            "A tested combination of terms has no variance: the model's own restrictions, a "
            "singular covariance or an exact fit determine it. Leave it out of the test."
        )
    statistic = float(np.mean((left.T @ (gap / sizes) / spread) ** 2))
    equation, part = parts[0]
    if equation.freedom is not None and len(parts) == 1:
        factor, df = equation.freedom.of_test(part)
        statistic *= factor
    return TestResult(statistic, float(fdtrc(len(gap), df, statistic)), (len(gap), float(df)))


def tail(alternative: str, **one_sided: float) -> float:
    """The p-value of one of the named alternatives, or of the two-sided one."""
    choices = one_sided | {"two-sided": min(2 * min(one_sided.values()), 1.0)}
    if alternative not in choices:
        raise ValueError(f"alternative must be one of {list(choices)}, not {alternative!r}.")
    return float(choices[alternative])
