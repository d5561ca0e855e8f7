"""A fitted model's report: which tables it has, and what they are called."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ._numbers import cells, counts, fixed, numbers, p_values
from ._render import Column, Page, Report, Section

LABELS = {
    "n_obs": "Observations",
    "n_dropped": "Rows dropped",
    "n_groups": "Groups",
    "n_clusters": "Clusters",
    "n_times": "Times",
    "max_lag": "Lags",
    "n_levels": "Absorbed",
    "n_singletons": "Singletons",
    "df": "df",
    "edf": "Effective df",
    "n_iter": "Iterations",
    "df_resid": "Residual df",
    "df_method": "df method",
    "sigma": "Residual SD",
    "sd": "SD",
    "rmse": "RMSE",
    "rmsecv": "RMSECV",
    "n_components": "Components",
    "n_folds": "Folds",
    "r2": "R²",
    "r2_adjusted": "Adjusted R²",
    "r2_within": "Within R²",
    "r2_marginal": "Marginal R²",
    "r2_conditional": "Conditional R²",
    "mcelroy_r2": "McElroy's R²",
    "partial_r2": "Partial R²",
    "conditional_f": "Conditional F",
    "df_num": "Numerator df",
    "df_den": "Denominator df",
    "icc": "ICC",
    "f_statistic": "F",
    "f_p_value": "p of F",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "cov_type": "Standard errors",
    "family": "Family",
    "estimator": "Estimator",
    "method": "Method",
}


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Report):
    """What a regressor's `summary` returns. Print it, or show it in a notebook.

    Attributes
    ----------
    title : str
    table : DataFrame
        Columns `estimate`, `std_error`, `statistic`, `p_value`, `ci_low` and `ci_high`, indexed by
        term, or by target and term. Terms that are not estimable have NaN for all but the first.
    stats : dict
        Statistics of the fit.
    details : dict of str to DataFrame
        Further tables, such as variance components.
    level : float
        Confidence level of the intervals.
    df : Series
        The degrees of freedom of each term's test, indexed like `table`.
    notes : list of str
        What a reader should know before trusting the table.
    """

    title: str
    table: pd.DataFrame
    stats: dict[str, Any]
    details: dict[str, pd.DataFrame] = field(default_factory=dict)
    level: float = 0.95
    df: pd.Series | None = None
    notes: list[str] = field(default_factory=list)
    _formulas: list[str] = field(default_factory=list)
    _targets: list[str] = field(default_factory=list)
    _described: dict[str, Any] | None = None  # `stats` as they are shown

    def _shown(self) -> dict[str, Any]:
        return self.stats if self._described is None else self._described

    def _page(self) -> Page:
        by_target = {
            key: value
            for key, value in self._shown().items()
            if np.ndim(value) == 1 and len(value) == len(self._targets)
        }
        shared = {key: value for key, value in self._shown().items() if key not in by_target}
        sections = [_facts(shared)]
        if by_target:
            fits = pd.DataFrame(by_target, self._targets)
            columns = [Column("", [_label(key) for key in fits], False)]
            texts = np.array([cells(key, fits[key].tolist()) for key in fits])
            columns += [Column(name, own.tolist()) for name, own in zip(self._targets, texts.T)]
            is_narrow = len(fits) <= 5
            sections.append(Section("Targets", columns) if is_narrow else _detail("Targets", fits))
        sections.append(self._coefficients())
        sections += [_detail(heading, frame) for heading, frame in self.details.items()]
        lines = [f"Formula: {formula}" for formula in self._formulas]
        return Page(self.title, lines, sections, self.notes)

    def _coefficients(self) -> Section:
        table, errors = self.table, self.table["std_error"]
        columns = [
            *label_columns(table.index),
            Column("Estimate", numbers(table["estimate"], errors)),
            Column("Std. error", numbers(errors, errors)),
            *([] if self.df is None else [Column("df", counts(self.df))]),
            Column("t", fixed(table["statistic"], 2)),
            Column("p", p_values(table["p_value"])),
            Column("Lower", numbers(table["ci_low"], errors)),
            Column("Upper", numbers(table["ci_high"], errors)),
        ]
        if errors.isna().all():
            return Section("Coefficients", columns[: table.index.nlevels + 1])
        return Section(f"Coefficients, with {100 * self.level:g}% intervals", columns)


def label_columns(index: pd.Index) -> list[Column]:
    """One for each level. An outer label is given only where it changes."""
    columns = []
    for level in range(index.nlevels):
        names = [str(name) for name in index.get_level_values(level)]
        if level < index.nlevels - 1:
            names = ["" if name == last else name for name, last in zip(names, ["", *names])]
        columns.append(Column("", names, False))
    return columns


def _label(key: Any) -> str:
    name = str(key)
    if name.startswith("corr "):
        return "Corr. " + name.removeprefix("corr ")
    return LABELS.get(name, name[:1].upper() + name[1:].replace("_", " "))


def _facts(stats: dict[str, Any]) -> Section:
    """Numbers on the left, and words on the right."""
    figures: list[tuple[str, str]] = []
    words: list[tuple[str, str]] = []
    for key, value in stats.items():
        if np.ndim(value):
            value = dict(enumerate(np.ravel(value).tolist(), 1))
        parts = value.items() if isinstance(value, Mapping) else [(None, value)]
        for part, own in parts:
            label = _label(key) if part is None else f"{_label(key)}: {part}"
            text = cells(key, [own])[0]
            if text:
                (words if isinstance(own, str | bool | np.bool_) else figures).append((label, text))
    columns, height = [], max(len(figures), len(words))
    for side in filter(None, [figures, words]):
        labels, texts = zip(*side, *[("", "")] * (height - len(side)))
        columns += [Column("", list(labels), False), Column("", list(texts), side is figures)]
    return Section("", columns or [Column("", [], False)])


def _detail(heading: str, frame: pd.DataFrame) -> Section:
    """A square table is one of correlations, whose columns have users' names."""
    columns = label_columns(frame.index)
    for name, values in frame.items():
        if frame.columns.equals(frame.index):
            columns.append(Column(str(name), fixed(values, 3)))
        else:
            columns.append(Column(_label(name), cells(name, values.tolist())))
    return Section(heading, columns)
