"""Meats of scores that follow each other in time: Newey and West's, and its two forms for panels.

Each is sum_ij max(1 - |t_i - t_j| / (L + 1), 0) s_i s_j', over the pairs within a series.
"""

from dataclasses import replace

import numpy as np

from ..._runtime import Array, row_blocks
from ...linalg._internal import semidefinite_root
from ._meat import Meat


def series_meat(scores: Array, times: Array | None, max_lag: int | None, name: str) -> Meat:
    """Of one series, whose lags count rows. The times, in the column `name`, only order them."""
    n, warnings = len(scores), []
    lag = min(int(4 * (n / 100) ** (2 / 9)), n - 1) if max_lag is None else max_lag
    if lag >= n:
        raise ValueError(
            f"max_lag={lag} must be less than the number of observed rows, {n}. Lower it: "
            f"{n} sample(s) show at most {n - 1} lag(s)."
        )
    order = np.arange(n) if times is None else np.argsort(times, kind="stable")
    if times is not None and not np.diff(times[order]).all():
        warnings.append(
            f"The time column {name!r} has equal times, whose rows cov_type='HAC' takes in their "
            "given order. For a panel, use cov_type='cluster'. WeightedLSRegressor also takes the "
            "unit as group_column, or cov_type='driscoll-kraay'."
        )
    root = semidefinite_root(_bartlett_products(scores[order], np.ones(n - 1), lag))
    return Meat(root, warnings=tuple(warnings))


def panel_meat(
    scores: Array, times: Array | None, units: Array, max_lag: int | None, name: str
) -> Meat:
    """Of a series for each unit, times T / (T - 1). Lags count steps of time, or else rows."""
    order = np.argsort(units, kind="stable") if times is None else np.lexsort([times, units])
    units = units[order]
    times = np.arange(len(units)) - np.searchsorted(units, units) if times is None else times[order]
    gaps = np.where(np.diff(units) == 0, np.diff(times), np.inf)
    if not gaps.all():
        raise ValueError(
            f"The time column {name!r} repeats a time within a unit of group_column, so lags are "
            "not defined. Name a finer unit, or use cov_type='cluster' or 'driscoll-kraay'."
        )
    n_times = len(np.unique(times))
    if n_times < 2:
        raise ValueError(
            "A covariance over time needs at least two times, but each series is 1 sample long. "
            "For independent rows, use cov_type='HC1'."
        )
    lag = int(n_times**0.25) if max_lag is None else max_lag
    if units[0] == units[-1] and lag > np.ptp(times):  # all scores together add up to zero
        raise ValueError(
            f"max_lag={lag} exceeds the {np.ptp(times):g} steps from the first time to the last. "
            "Lower it, or count the times in shorter steps."
        )
    products = _bartlett_products(scores[order], gaps, lag) * (n_times / (n_times - 1))
    warnings = _unsuited_steps(gaps[np.isfinite(gaps)], lag, name)
    return Meat(semidefinite_root(products), n_times=n_times, max_lag=lag, warnings=warnings)


def driscoll_kraay_meat(sums: Array, times: Array, max_lag: int | None, name: str) -> Meat:
    """From a row of summed scores for each time. The times act as clusters, which are dependent."""
    meat = panel_meat(sums, times, np.zeros(len(sums), dtype=np.intp), max_lag, name)
    return replace(meat, counts=(len(sums),))


def _bartlett_products(series: Array, gaps: Array, lag: int) -> Array:
    """The mean cross-product of the sum in a window of L + 1 steps, which slides along the time.

    Two rows share the window for as long as their weight says. Its sum changes only where a row
    enters or leaves, so the cost depends on neither the lag nor the gaps. It overwrites `series`.
    """
    width, (n, k) = lag + 1.0, series.shape
    enters = np.r_[0, np.cumsum(np.minimum(gaps, width))]
    changes = np.r_[enters, enters + width]
    order = np.argsort(changes, kind="stable")
    lengths, entered = np.diff(changes[order]), np.cumsum(order < n)
    lasting = np.flatnonzero(lengths)
    totals, products = np.cumsum(series, axis=0, out=series), np.zeros((k, k))
    for at in row_blocks(len(lasting), k, at_least=256):
        own = lasting[at]
        left = own + 1 - entered[own]
        sums = totals[entered[own] - 1] - totals[left - 1] * (left > 0)[:, None]
        sums *= np.sqrt(lengths[own] / width)[:, None]
        products += sums.T @ sums
    return products


def _unsuited_steps(gaps: Array, lag: int, name: str) -> tuple[str, ...]:
    """Warn where a step is far from the distance between neighbours, as in a census."""
    if lag and gaps.min(initial=np.inf) >= lag + 1:
        if not gaps.size:
            return ("No unit of group_column has two rows, so the errors count as independent.",)
        found = f"are at least {gaps.min():g} steps apart, so max_lag={lag} reaches no earlier row"
    elif gaps.size and (typical := np.median(gaps)) < 0.75:
        found = f"are typically {typical:g} steps apart, so each lag covers several of them"
    else:
        return ()
    return (f"The times in {name!r} {found}. Number the periods 1, 2, 3 in time_column.",)
