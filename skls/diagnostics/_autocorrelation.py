"""Tests of correlation between residuals that follow each other."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize, sparse, stats

from .._data import Column
from .._runtime import Array, warn
from ..exceptions import InferenceWarning
from ..inference import TestResult
from ..inference._internal import tail
from ._whitened import Whitened, documented, regress

_EXACT_UP_TO = 500


@documented
def durbin_watson_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    alternative: str = "positive",
    target: Column | None = None,
    order: Column | ArrayLike | None = None,
    **fit_params: Any,
) -> TestResult:
    """Test for correlation between consecutive residuals.

    Rows follow each other within the model's groups. The p-value is exact for normal errors up to
    500 rows, and from a normal approximation beyond.

    Parameters
    ----------
    {data}
    alternative : {"positive", "negative", "two-sided"}, default="positive"
        The sign of the correlation.
    {order}
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        Without correlation the statistic is near 2, or ``2 (1 - 1 / n)`` in groups of n rows.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    sequence, n = white.sequence(order), len(white.rows)
    residuals, frame = white.unit_residuals()[sequence], white.frame[sequence]
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    if white.groups is not None:
        steps = steps[np.flatnonzero(np.diff(white.groups[sequence]) == 0)]
    if not steps.shape[0]:
        raise ValueError("The Durbin-Watson test needs a group with more than one row.")
    statistic, form = float(np.sum((steps @ residuals) ** 2)), steps.T @ steps
    below, above = (_exact if n <= _EXACT_UP_TO else _approximate)(statistic, form, frame)
    return TestResult(
        statistic, tail(alternative, positive=below, negative=above), n - frame.shape[1]
    )


@documented
def breusch_godfrey_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    *,
    lags: int = 1,
    order: Column | ArrayLike | None = None,
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Test whether earlier residuals explain a residual, beyond the regressors.

    Unlike Durbin-Watson's, it holds when earlier values of y are regressors. Lags count rows, and
    are zero before the first row of each of the model's groups.

    Parameters
    ----------
    {data}
    lags : int, default=1
        How many earlier residuals to use.
    {order}
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        A chi-square test of n R².
    """
    if isinstance(lags, bool) or not isinstance(lags, Integral) or lags < 1:
        raise ValueError(f"lags must be a whole number of at least 1, not {lags!r}.")
    white = Whitened(estimator, X, y, target, fit_params).checked()
    sequence, n = white.sequence(order), len(white.rows)
    residuals, frame = white.unit_residuals()[sequence], white.frame[sequence]
    groups = np.zeros(n, np.intp) if white.groups is None else white.groups[sequence]
    most = min(np.unique(groups, return_counts=True)[1].max(), n - frame.shape[1]) - 1
    if lags > most:
        raise ValueError(f"These rows and groups allow at most {most} lags, not lags={lags}.")
    # Fitting alone correlates neighbours by minus this over n, and the test allows 1 / sqrt(n).
    follows = groups[1:] == groups[:-1]
    if np.vdot(frame[1:][follows], frame[:-1][follows]) > np.sqrt(n):
        warn(
            "So many regressors, such as dummies of short groups, correlate the residuals by "
            "themselves, and the test rejects too often.",
            InferenceWarning,
        )
    # On new rows, or after a fit that is not least squares, the regressors explain a part.
    residuals = residuals - frame @ (residuals @ frame)
    earlier = np.zeros((n, lags))
    for lag in range(1, lags + 1):
        earlier[lag:, lag - 1] = np.where(groups[lag:] == groups[:-lag], residuals[:-lag], 0)
    fit = regress(np.hstack([frame, earlier]), residuals, intercept=False)
    statistic = float(n * max(1 - fit.residual_squares / np.sum(residuals**2), 0))
    df = fit.rank - frame.shape[1]
    return TestResult(statistic, float(stats.chi2.sf(statistic, df)), df)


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
