"""The errors' scale and the t family's degrees of freedom, given the rows' expected squares."""

import numpy as np
from scipy.special import betaln, digamma, polygamma

from ..._runtime import Array
from .._families import ScaleFamily, StudentT

_DF_RANGE = (1.0, 1e6)


def best_scale(
    squares: Array, family: ScaleFamily, last: ScaleFamily | None
) -> tuple[float, ScaleFamily]:
    """Maximise the family's log-density. After a `last` fit the scale is near one."""
    if not isinstance(family, StudentT):
        return float(2 * np.sqrt(squares).mean() ** 2), family
    scale = 1.0 if last else 2 * float(np.median(squares)) + 1e-300
    df = 5.0 if family.n_parameters else family.df
    df = last.df if isinstance(last, StudentT) else df
    for _ in range(50):
        step = _newton_step(squares / scale, df, bool(family.n_parameters))
        step /= max(1.0, abs(step[0]) / 1.5, abs(step[1]) / 0.15)
        if np.abs(step).sum() > 1e-3:  # a long step can overshoot, and then cycle
            level = _log_density(squares, scale, df)
            while step @ step > 1e-8 and _log_density(squares, *_moved(scale, df, step)) < level:
                step /= 2
        scale, df = _moved(scale, df, step)
        if np.abs(step).sum() < 1e-5:  # the next step would be its square
            break
    return scale, StudentT(df)


def _moved(scale: float, df: float, step: Array) -> tuple[float, float]:
    if step[1]:
        df = float(np.clip(1 / max(1 / df + step[1], 1e-300), *_DF_RANGE))
    return scale * float(np.exp(step[0])), df


def _log_density(squares: Array, scale: float, df: float) -> float:
    """A row's mean."""
    constant = -betaln(df / 2, 0.5) - np.log(df * scale) / 2
    return float(constant - (df + 1) / 2 * np.log1p(squares / (scale * df)).mean())


def _newton_step(squares: Array, df: float, free: bool) -> Array:
    """In the log scale and in 1 / df, which unlike df has a regular likelihood at normality.

    With u = m / (df + m), a row's log-density has the slope ((df + 1) u - 1) / 2 in the log scale.
    """
    shares = squares / (df + squares)
    first, second = float(shares.mean()), float(shares @ shares) / len(shares)
    by_scale, curvature = ((df + 1) * first - 1) / 2, (df + 1) * (first - second) / 2
    alone = np.array([by_scale / max(curvature, 1e-3), 0.0])
    if not free:
        return alone
    if df > 1e3:  # the terms below cancel, and the expansion about the normal takes over
        powers = [float(np.mean((df * shares) ** k)) for k in (1, 2, 3)]
        by_tail = (powers[1] - 2 * powers[0] - 1) / 4 + (powers[2] / 6) / df
        mixed, by_tails = (powers[1] - powers[0]) / 2, 3.5
    else:
        own = digamma((df + 1) / 2) - digamma(df / 2) - 1 / df
        by_df = (own - np.log1p(squares / df).mean() + (df + 1) * first / df) / 2
        own = (polygamma(1, (df + 1) / 2) - polygamma(1, df / 2)) / 2 + 1 / df**2
        by_dfs = (own + ((df + 1) * second - 2 * first) / df**2) / 2
        by_tail, by_tails = -(df**2) * by_df, -(df**4) * by_dfs - 2 * df**3 * by_df
        mixed = df**2 * (first - (df + 1) * (first - second) / df) / 2
    rest = max(float(by_tails - mixed**2 / max(curvature, 1e-3)), 0.2)
    move = (by_tail - mixed * alone[0]) / rest
    move = float(np.clip(1 / df + move, 1 / _DF_RANGE[1], 1 / _DF_RANGE[0])) - 1 / df
    return np.array([alone[0] - mixed * move / max(curvature, 1e-3), move])


def scale_variance(squares: Array, family: ScaleFamily, is_free: bool) -> float:
    """The log scale's variance over that under normality, from the scores' squares and products."""
    weights = family.density(squares, np.ones(len(squares), dtype=np.intp))[1]
    by_scale = (weights * squares - 1) / 2
    information: float = by_scale.var()
    if is_free and isinstance(family, StudentT) and family.df < _DF_RANGE[1]:
        by_df = weights * squares / family.df - np.log1p(squares / family.df)
        information *= 1 - float(np.corrcoef(by_scale, by_df)[0, 1]) ** 2
    return max(0.5 / max(information, 1e-3), 1.0)
