"""Several models' coefficients side by side."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._numbers import cells, numbers
from ._render import Column, Page, Report, Section
from ._summary import LABELS, Summary, label_columns

_STATISTICS = [
    *("n_obs", "n_groups", "n_levels", "n_clusters", "sigma"),
    *("r2", "r2_adjusted", "r2_within", "mcelroy_r2", "r2_marginal", "r2_conditional"),
    *("loglik", "aic", "bic", "family", "estimator", "method", "cov_type"),
]


def compare(models: Mapping[Any, Any]) -> "Comparison":
    """Set models side by side: each term's estimate over its standard error, then the fits.

    Parameters
    ----------
    models : dict
        From a column's heading to a fitted regressor, or to its summary.

    Returns
    -------
    report
        Print it, show it in a notebook, or call its `to_latex()` or `to_markdown()`. Its
        `summaries` hold each model's numbers.

    Examples
    --------
    >>> import skls
    >>> data = skls.datasets.load_grunfeld().frame
    >>> formulas = {"short": "invest ~ value", "long": "invest ~ value + capital"}
    >>> fits = {k: skls.WeightedLSRegressor(formula=f).fit(data) for k, f in formulas.items()}
    >>> "capital" in skls.inference.compare(fits).to_latex()
    True
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('compare takes a dict of fitted models, such as {"first": model}.')
    summaries = {}
    for name, model in models.items():
        summary = model.summary() if callable(getattr(model, "summary", None)) else model
        if not isinstance(summary, Summary):
            raise ValueError(
                f"{name!r} is a {type(model).__name__}, which has no summary of skls. Pass a "
                "fitted regressor: of a Pipeline its last step, of a search its best_estimator_."
            )
        summaries[name] = summary
    return Comparison(summaries)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """What `compare` returns."""

    summaries: dict[Any, Summary]

    def _page(self) -> Page:
        summaries = list(self.summaries.values())
        by_target = any(summary.table.index.nlevels > 1 for summary in summaries)
        terms = [_term_cells(summary, by_target) for summary in summaries]
        keys = list(dict.fromkeys(key for own in terms for key in own))
        targets = list(dict.fromkeys(key[0] for key in keys))
        keys.sort(key=lambda key: targets.index(key[0]))
        fits = [_fit_cells(summary) for summary in summaries]
        statistics = sorted(
            dict.fromkeys(key for own in fits for key in own), key=lambda k: _STATISTICS.index(k[0])
        )
        rows = [key[:2] if by_target else key[1:2] for key in keys]
        columns = [
            Column("", [text for cell in column.cells for text in (cell, "")], False)
            for column in label_columns(pd.MultiIndex.from_tuples(rows))
        ]
        for column in columns[:-1]:
            column.cells.extend([""] * len(statistics))
        columns[-1].cells.extend(label for _, label in statistics)
        for name, own, fit in zip(self.summaries, terms, fits):
            above = [text for key in keys for text in own.get(key, ("", ""))]
            columns.append(Column(str(name), above + [fit.get(key, "") for key in statistics]))
        lines = [
            f"Model {name}: {'; '.join(summary._formulas) or summary.title}"
            for name, summary in self.summaries.items()
        ]
        section = Section("", columns, rule=2 * len(keys))
        return Page("Comparison of models", lines, [section], self._notes())

    def _notes(self) -> list[str]:
        summaries, notes = self.summaries.values(), ["Standard errors are in parentheses."]
        data = {
            (tuple(s._targets), str(np.ravel(s.stats.get("n_obs", 0)) * 1.0)) for s in summaries
        }
        is_reml = {s.stats.get("method") == "reml" for s in summaries}
        n_designs = len({frozenset(s.table.index) for s in summaries})
        if len(data) > 1:
            notes.append("The targets or the rows differ, so the likelihoods do not compare.")
        elif True in is_reml and (False in is_reml or n_designs > 1):
            notes.append(
                "A REML likelihood, with its AIC and BIC, compares only with those of REML fits "
                "with the same terms."
            )
        return notes + [f"Model {k}: {note}" for k, s in self.summaries.items() for note in s.notes]


def _term_cells(summary: Summary, by_target: bool) -> dict[tuple[Any, Any, int], tuple[str, str]]:
    """Estimates and errors by target, term and, since names may repeat, occurrence."""
    errors = summary.table["std_error"].tolist()
    texts = numbers([*summary.table["estimate"], *errors], errors * 2)
    target = "".join(summary._targets[:1]) if by_target else ""
    seen: Counter[Any] = Counter()
    found = {}
    for term, estimate, error in zip(summary.table.index, texts, texts[len(errors) :]):
        owner, name = term if summary.table.index.nlevels > 1 else (target, term)
        seen[term] += 1
        found[owner, name, seen[term]] = (estimate, f"({error})" if error else "")
    return found


def _fit_cells(summary: Summary) -> dict[tuple[str, str], str]:
    """By each statistic's key and label."""
    found: dict[tuple[str, str], str] = {}
    for key, value in summary._shown().items():
        if key not in _STATISTICS:
            continue
        if np.ndim(value):
            value = dict(zip(summary._targets, value))
        if isinstance(value, Mapping):
            found |= {(key, f"{LABELS[key]}: {k}"): cells(key, [v])[0] for k, v in value.items()}
        else:
            found[key, LABELS[key]] = cells(key, [value])[0]
    return found
