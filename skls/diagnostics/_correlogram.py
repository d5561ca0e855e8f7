"""How the residuals of two rows of a group agree, by their lag or by their distance."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data import Table
from .._runtime import Array, norm
from ..covariance._internal import METRICS, check_coordinates, paired_distances
from ._whitened import Whitened

_MAX_PAIRS = 2_000_000  # of a variogram; more are sampled


class Correlogram(NamedTuple):
    """A table by lag or distance, what its axis measures, and whether whitening changed a row."""

    table: pd.DataFrame
    axis: str
    whitened: bool


def autocorrelations(
    fit: Whitened, time: Any, within: Any, max_lag: int | None, whiten: bool
) -> Correlogram:
    """As nlme's ACF: the mean product of the pairs at each lag, over the mean square."""
    if max_lag is not None and not (isinstance(max_lag, Integral) and max_lag > 0):
        raise ValueError(f"max_lag must be a positive integer or None, not {max_lag!r}.")
    residuals, whitened = _residuals(fit, whiten)
    times, name = _times(fit, time)
    groups = fit.group_codes(within)
    order = np.lexsort([times, groups])
    steps, unit = _steps(times[order], groups[order], name)
    if max_lag is None:
        half_a_group = int(np.bincount(groups).max()) // 2
        max_lag = min(int(10 * np.log10(len(order))), max(half_a_group, 5))
    lags = range(1, int(min(max_lag, steps.max())) + 1)
    # One axis for all groups, on which they lie further apart than any lag.
    clock, lines = steps + groups[order] * (2 * steps.max() + 1), []
    for lag in lags:
        later = np.minimum(np.searchsorted(clock, clock + lag - 1e-3), len(clock) - 1)
        found = np.abs(clock[later] - clock - lag) <= 1e-3
        first, second = order[found], order[later[found]]
        if found.any():
            product = np.mean(residuals[first] * residuals[second]) / np.mean(residuals**2)
            fitted = np.nan if whiten else _fitted_correlation(fit, first, second)
            lines.append((lag, product, fitted, len(first)))
    table = pd.DataFrame(lines, columns=["lag", "autocorrelation", "fitted", "pairs"])
    return Correlogram(table.set_index("lag"), unit, whitened)


def variogram(
    fit: Whitened,
    columns: Any,
    within: Any,
    metric: str | None,
    n_bins: int,
    max_distance: float | None,
    whiten: bool,
) -> Correlogram:
    """Half the mean squared difference of standardised residuals, which is 1 - correlation."""
    if not (isinstance(n_bins, Integral) and n_bins > 0):
        raise ValueError(f"n_bins must be a positive integer, not {n_bins!r}.")
    if max_distance is not None and not (isinstance(max_distance, Real) and max_distance > 0):
        raise ValueError(f"max_distance must be a positive number or None, not {max_distance!r}.")
    residuals, whitened = _residuals(fit, whiten)
    places, names, metric = _places(fit, columns, metric)
    first, second = _pairs(fit.group_codes(within))
    distances = paired_distances(places[first], places[second], metric)
    halves = (residuals[first] - residuals[second]) ** 2 / 2
    bins, lines = _bins(distances, n_bins, max_distance), []
    for own in (bins == label for label in np.unique(bins[bins >= 0])):
        fitted = np.nan if whiten else 1 - _fitted_correlation(fit, first[own], second[own])
        lines.append((distances[own].mean(), halves[own].mean(), fitted, own.sum()))
    table = pd.DataFrame(lines, columns=["distance", "semivariance", "fitted", "pairs"])
    unit = "km" if metric == "haversine" else ", ".join(names)
    return Correlogram(table.set_index("distance"), unit, whitened)


def _residuals(fit: Whitened, whiten: bool) -> tuple[Array, bool]:
    """In units of their deviation. The raw ones are less the random effects."""
    regression, errors = fit.regression, fit.regression.errors
    white = fit.checked().unit_residuals()
    if errors is None:
        raw = regression.whiten(fit.raw[:, None])[np.isin(regression.rows, fit.rows), 0]
    else:
        effects = 0 if regression.random is None else regression.random
        raw = ((fit.raw - effects) * errors.scales)[fit.rows]
    if whiten:
        return white * len(white) ** 0.5, not np.allclose(white, raw / norm(raw))
    if errors is None or (errors.correlation is None and regression.random is None):
        return raw * len(raw) ** 0.5 / norm(raw), False
    # Correlated residuals, and those about a group's own line, vary less than the errors do.
    sigma = norm(fit.residuals) / (len(white) - fit.frame.shape[1]) ** 0.5
    return raw / sigma, False


def _times(fit: Whitened, time: Any) -> tuple[Array, str | None]:
    """Each observation's time and its name; by default the model's, or else the row's number."""
    errors = fit.regression.errors
    if time is not None:
        return fit.column(time, "time"), fit.name_of(time, "time")
    if errors is not None and len(errors.names) > 1:
        raise ValueError(
            f"The model's errors lie in space, in {errors.names}. Name a column with time=, or "
            "use VariogramDisplay."
        )
    if errors is not None and errors.names:
        return errors.positions[fit.rows].ravel(), errors.names[0]
    if fit.view.time_column is not None:
        return _times(fit, fit.view.time_column)
    return fit.rows.astype(np.float64), None


def _steps(times: Array, groups: Array, name: str | None) -> tuple[Array, str]:
    """Sorted times since their group's first, in the usual step if there is one, else in rows."""
    follows, firsts = np.diff(groups) == 0, np.searchsorted(groups, groups)
    gaps = np.diff(times)[follows]
    if not gaps.size:
        raise ValueError("There are no pairs of residuals: no group has more than one row.")
    if name is not None:
        if not gaps.all():
            raise ValueError(
                f"The time {name!r} repeats within a group. Name the column of the groups with "
                "within=, or use VariogramDisplay."
            )
        step = np.sort(gaps)[(len(gaps) - 1) // 2]
        is_usual = np.isclose(gaps, step, rtol=1e-6, atol=0)
        if is_usual.mean() >= 0.5:
            unit = name if np.isclose(step, 1) else f"steps of {step:.4g} in {name}"
            return (times - times[firsts]) / gaps[is_usual].mean(), unit
    rows = (np.arange(len(times)) - firsts).astype(np.float64)
    return rows, "rows" if name is None else f"rows by {name}"


def _places(fit: Whitened, columns: Any, metric: str | None) -> tuple[Array, list[str], str]:
    """Each observation's coordinates, their names and the metric; by default the model's."""
    errors = fit.regression.errors
    if columns is None and errors is not None and errors.names:
        places, names = errors.positions[fit.rows].reshape(len(fit.rows), -1), errors.names
    elif columns is None and fit.view.time_column is None:
        raise ValueError("The model has neither coordinates nor times. Name them with columns=.")
    else:
        given = fit.view.time_column if columns is None else columns
        listed: list[Any] = [given] if np.isscalar(given) else list(given)
        if not listed or not all(map(np.isscalar, listed)):
            raise ValueError("columns must list the columns of X that hold the coordinates.")
        places = np.column_stack([fit.numbers(column, "columns") for column in listed])
        names = [fit.name_of(column, "columns") for column in listed]
    if metric is None:
        structure = errors.correlation if errors is not None and errors.names == names else None
        metric = "euclidean" if structure is None else structure._distance_metric()  # noqa: SLF001
    if metric not in METRICS:
        raise ValueError(f"metric must be one of {METRICS}, not {metric!r}.")
    if metric == "haversine" and len(names) != 2:
        raise ValueError("With metric='haversine', columns must be latitude and longitude.")
    check_coordinates(Table(pd.DataFrame(places, columns=names)), list(range(len(names))), metric)
    return places, names, metric


def _pairs(groups: Array) -> tuple[Array, Array]:
    """The two observations of each pair within a group; the same sample of them if too many."""
    order = np.argsort(groups, kind="stable")
    later = np.cumsum(np.bincount(groups))[groups[order]] - np.arange(len(order)) - 1
    ends = np.cumsum(later)
    if not ends[-1]:
        raise ValueError("There are no pairs of residuals: no group has more than one row.")
    if ends[-1] <= _MAX_PAIRS:
        numbers = np.arange(ends[-1])
    else:
        numbers = np.sort(np.random.default_rng(0).integers(ends[-1], size=_MAX_PAIRS))
    first = np.searchsorted(ends, numbers, side="right")
    return order[first], order[first + ends[first] - numbers]


def _bins(distances: Array, n_bins: int, max_distance: float | None) -> Array:
    """Each pair's bin, or -1. Few distinct distances have one each, and so has zero."""
    longest = distances.max()
    if not longest:
        raise ValueError("The rows of each group are all at one place; name other columns.")
    limit = longest if max_distance is None else min(max_distance, longest)
    if distances.min() > limit:
        raise ValueError(f"max_distance is below the shortest distance, {distances.min():.4g}.")
    distinct, bins = np.unique(np.round(distances / longest, 9), return_inverse=True)
    if np.count_nonzero(distinct <= limit / longest + 1e-9) > n_bins:
        if max_distance is None:  # the farthest pairs are few, and all lie at the edges
            limit = max(longest / 2, np.median(distances))
        bins = np.ceil(n_bins * distances / limit - 1e-9).astype(np.intp)
    return np.where(distances <= limit * (1 + 1e-9), bins, -1)


def _fitted_correlation(fit: Whitened, first: Array, second: Array) -> float:
    """The structure's mean over these pairs of observations; NaN if the model has none."""
    errors = fit.regression.errors
    if errors is None or errors.correlation is None:
        return np.nan
    structure = errors.correlation
    together = slice(None) if fit.groups is None else fit.groups[first] == fit.groups[second]
    here, there = (errors.positions[fit.rows[side[together]]] for side in (first, second))
    return structure._summed_correlation(here, there) / len(first)  # noqa: SLF001
