"""The Durbin-Watson test."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize, sparse, stats

from .._data import Column
from .._runtime import Array
from ..inference import TestResult
from ..inference._internal import tail
from ._whitened import Whitened, documented

_EXACT_UP_TO = 500


@documented
def durbin_watson_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    alternative: str = "positive",
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Test for correlation between consecutive residuals.

    Rows follow each other in the order of X, or by the model's groups and times. The p-value is
    exact for normal errors up to 500 rows, and from a normal approximation beyond.

    Parameters
    ----------
    {data}
    alternative : {"positive", "negative", "two-sided"}, default="positive"
        The sign of the correlation.
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        Without correlation the statistic is near 2, or ``2 (1 - 1 / n)`` in groups of n rows.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    residuals, frame, n = white.unit_residuals(), white.frame, len(white.rows)
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    if white.groups is not None:
        steps = steps[np.flatnonzero(np.diff(white.groups) == 0)]
    if not steps.shape[0]:
        raise ValueError("The Durbin-Watson test needs a group with more than one row.")
    statistic, form = float(np.sum((steps @ residuals) ** 2)), steps.T @ steps
    below, above = (_exact if n <= _EXACT_UP_TO else _approximate)(statistic, form, frame)
    return TestResult(
        statistic, tail(alternative, positive=below, negative=above), n - frame.shape[1]
    )


def _approximate(statistic: float, form: Any, frame: Array) -> tuple[float, float]:
    """Both tails of r'Ar / r'r, from its mean and variance."""
    df, applied = len(frame) - frame.shape[1], form @ frame
    inner = frame.T @ applied
    mean = (form.trace() - inner.trace()) / df
    square = np.sum(form.data**2) - 2 * np.sum(applied**2) + np.sum(inner**2)
    normal = stats.norm(mean, np.sqrt(2 * (square / df - mean**2) / (df + 2)))
    return normal.cdf(statistic), normal.sf(statistic)


def _exact(statistic: float, form: Any, frame: Array) -> tuple[float, float]:
    """Both tails of r'Ar / r'r, which are those of a weighted sum of chi-squares at zero."""
    rest = np.linalg.qr(frame, mode="complete")[0][:, frame.shape[1] :]
    weights = np.linalg.eigvalsh(rest.T @ (form @ rest)) - statistic
    if weights.sum() > 0:
        return (below := _above_zero(-weights)), 1 - below
    return 1 - (above := _above_zero(weights)), above


def _above_zero(weights: Array) -> float:
    """Invert the moment generating function through its saddlepoint, to keep small tails exact."""
    if weights.max() <= 1e-12:
        return 0.0

    def exponent(s: complex) -> Any:
        return -np.log(1 - 2 * s * weights).sum() / 2 - np.log(s)

    pole = 0.5 / weights.max()
    saddle = pole * optimize.minimize_scalar(lambda t: exponent(t * pole), bounds=(0, 1)).x
    peak = exponent(saddle)
    area = integrate.quad(
        lambda t: np.exp(exponent(saddle * (1 + 1j * t)) - peak).real, 0, np.inf, limit=200
    )
    return float(np.exp(peak) * saddle * area[0] / np.pi)
