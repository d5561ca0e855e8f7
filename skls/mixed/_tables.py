"""A fitted mixed model's tables: outliers, random effects, variance components, and notes."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._data import shown_labels
from .._runtime import Array, column_norms
from ..inference._internal import VarianceEstimates, VarianceRow
from ._families import Family
from ._uncertainty import RandomPart

_FEW_GROUPS = 15


def factor_position(random: RandomPart, name: str | None) -> int:
    """By default the first. The parts of an interaction may come in any order."""
    names = random.names
    for k, known in enumerate(names):
        if name is None or sorted(known.split(":")) == sorted(str(name).split(":")):
            return k
    raise ValueError(f"factor must be one of {names}, not {name!r}.")


def level_index(random: RandomPart, k: int, rows: Array | None = None) -> pd.Index:
    """A factor's levels. Without groups they are the rows, at the positions `rows` if given."""
    labels, names = random.labels[k], random.names
    if labels is not None:
        return pd.Index(shown_labels(labels), name="group" if len(names) == 1 else names[k])
    index = pd.RangeIndex(len(random.effects[k].sizes) - 1) if rows is None else pd.Index(rows)
    return index.rename("row")


def outlying_groups(
    random: RandomPart, k: int, outer_weights: Array, index: pd.Index
) -> pd.DataFrame:
    """One factor's levels, farthest first."""
    sizes, (between, within) = random.effects[k].sizes[:-1], random.effects[k].distances
    weights = np.ones(len(sizes))
    if random.outer is not None:
        weights = outer_weights if random.parents is None else outer_weights[random.parents[k]]
    columns = {
        "n_rows": sizes,
        "distance": between + within,
        "random_effects": between,
        "within_group": within,
        "weight": weights,
    }
    table = pd.DataFrame(columns, index=index)
    return table.iloc[np.argsort(-(between + within) / sizes, kind="stable")]


def outlying_rows(residuals: Array, weights: Array | None) -> pd.DataFrame:
    """The rows, lightest first."""
    columns = {"residual": residuals, "distance": residuals**2, "weight": weights}
    table = pd.DataFrame(columns).rename_axis("row").dropna()
    return table.sort_values("weight", kind="stable")


def effects_with_errors(random: RandomPart, k: int, family: Family) -> tuple[Array, Array, Array]:
    """One factor's effects in the data's units, their scales and their standard errors."""
    values, scales = random.effects[k].raw()
    spread = family.sd_per_scale(random.scale_sizes(k))[:, None]
    return values, scales, np.multiply(scales, spread, out=scales.copy(), where=scales > 0)


def effects_table(
    random: RandomPart, k: int, family: Family, level: float, index: pd.Index, names: list[str]
) -> pd.DataFrame:
    """One factor's effects by level, with their intervals."""
    values, scales, errors = effects_with_errors(random, k, family)
    half = scales * family.quantile(level, random.scale_sizes(k))[:, None]
    columns = {
        "estimate": values,
        "std_error": errors,
        "ci_low": values - half,
        "ci_high": values + half,
    }
    levels = [index, pd.Index(random.effects[k].basis.names(names), name="effect")]
    flat = {name: column.ravel() for name, column in columns.items()}
    return pd.DataFrame(flat, index=pd.MultiIndex.from_product(levels))


def effect_rows(
    random: RandomPart, variances: VarianceEstimates, columns: list[str]
) -> list[VarianceRow]:
    """The deviations and correlations of the effects, for `covariance_table`."""
    entries, size, rows = variances.entries, len(variances.covariance), []
    for k, (factor, effects) in enumerate(zip(random.names, random.effects)):
        names, units = effects.basis.names(columns), column_norms(effects.basis.to_raw.T)
        to_raw = effects.basis.to_raw / units[:, None]
        moves = np.zeros((size, len(names), len(names)))
        for j, (own, a, b) in enumerate(entries, 1):
            if own == k:
                moves[j, a, b] = moves[j, b, a] = 1
        covariance, moves = to_raw @ effects.spreads[-1] @ to_raw.T, to_raw @ moves @ to_raw.T
        sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
        with np.errstate(all="ignore"):
            by_log_sd = moves.diagonal(axis1=1, axis2=2) / (2 * sd**2)
            rows += [
                VarianceRow(
                    f"{factor}: sd {name}",
                    sd[a] * units[a] * effects.sd,
                    "log",
                    by_log_sd[:, a],
                )
                for a, name in enumerate(names)
            ]
            for a, b in combinations(range(len(names)), 2):
                if moves[:, a, b].any():
                    r = float(np.clip(covariance[a, b] / sd[a] / sd[b], -1, 1))
                    slope = moves[:, a, b] / sd[a] / sd[b] - r * (by_log_sd[:, a] + by_log_sd[:, b])
                    slope /= 1 - r**2 if abs(r) < 1 - 1e-9 else np.nan
                    rows.append(
                        VarianceRow(f"{factor}: corr {names[a]}, {names[b]}", r, "atanh", slope)
                    )
    return rows


def variance_components(
    covariances: dict[str, pd.DataFrame], sigma2: float, df: float | None, by_rows: bool
) -> pd.DataFrame:
    """Each factor's variances and correlations, above the errors' variance."""
    tables = []
    for factor, covariance in covariances.items():
        sd = np.sqrt(np.diag(covariance))
        table = pd.DataFrame({"variance": np.diag(covariance), "sd": sd}, index=covariance.index)
        for j, name in enumerate(covariance.index[:-1]):
            with np.errstate(invalid="ignore", divide="ignore"):
                table[f"corr {name}"] = covariance[name] / sd / sd[j]
        tables.append(table.add_prefix(f"{factor}: ", axis=0) if len(covariances) > 1 else table)
    tables.append(pd.DataFrame({"variance": sigma2, "sd": sigma2**0.5}, index=["(residual)"]))
    table = pd.concat(tables)
    return table if df is None else _with_scales(table, df, by_rows)


def _with_scales(table: pd.DataFrame, df: float, by_rows: bool) -> pd.DataFrame:
    """A t family's parameters are scales. With tails by rows, the effects are normal."""
    is_t = np.r_[np.full(len(table) - 1, not by_rows), True]
    scales, factor = table["sd"], df / (df - 2) if df > 2 else np.inf
    variances = table["variance"].mask(is_t & (scales > 0), lambda squares: squares * factor)
    return table.assign(variance=variances, sd=np.sqrt(variances), scale=scales.where(is_t))


def shown_stats(shown: dict[str, Any], factors: list[str], by_rows: bool) -> dict[str, Any]:
    """The statistics under the names that the summary prints."""
    if len(factors) == 1 and not isinstance(shown["n_groups"], dict):
        shown["n_groups"] = {factors[0]: shown["n_groups"]}
    if by_rows:
        shown["Likelihood"] = "a lower bound, also in AIC and BIC"
    if shown.pop("effects_held", False):
        shown["Effects' variances"] = "from pseudo-observations"
    return {"Family's df" if key == "df" else key: value for key, value in shown.items()}


def doubts(stats: dict[str, Any], random: RandomPart) -> list[str]:
    """What the summary says of intervals that may be too narrow."""
    family, cov_type = stats["family"], stats.get("cov_type")
    outer = random.effects[random.outer or 0]
    sizes, has_effects = outer.sizes[:-1], outer.means.shape[1] > 0
    fewest = min(len(effects.sizes) - 1 for effects in random.effects)
    notes = []
    if has_effects and fewest < _FEW_GROUPS:
        if family == "normal" and stats["method"] == "ml" and cov_type == "classical":
            notes.append(
                f"With {fewest} groups, ML gives too small variances and intervals. Report the "
                "fit by method='reml'."
            )
        elif cov_type in ("sandwich", "pooled sandwich"):
            notes.append(
                f"With {fewest} groups, the standard errors rely on the random terms as written: "
                "they do not make up for a missing random slope."
            )
    if stats.get("tails") == "rows" and has_effects:
        return notes
    if family == "laplace" and cov_type == "cluster" and np.mean(sizes == 2) > 0.5:
        notes.append("cov_type='cluster' gives too narrow intervals for Laplace pairs; use 'auto'.")
    if family == "laplace" and sizes.max() == 1:
        others = np.count_nonzero(outer.distances.sum(axis=0) > 1e-8)
        if others < max(10, len(sizes) / 2):
            notes.append(
                f"Only {others} residuals are not zero, so the intervals assume Laplace errors."
            )
    if family == "t" and stats["df"] <= 1:
        notes.append("With df of 1 or less the likelihood can have several maxima. Try df=3.")
    return notes
