"""How strongly the instruments determine each endogenous regressor."""

from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.special import fdtrc

from .._runtime import Array, column_norms, nonzero
from ..inference._internal import Terms
from ._instrumented import InstrumentedSystem
from ._projection import NEGLIGIBLE

_WEAK = 10  # Staiger and Stock's rule of thumb for F


def first_stage_tests(system: InstrumentedSystem, terms: Terms) -> list[dict[str, Any]]:
    """A row for each regressor that is no combination of its equation's instruments."""
    return [row for g in range(len(system.spans)) for row in _of_equation(system, g, terms)]


def weakness_doubt(tests: list[dict[str, Any]]) -> str:
    """Which regressors have weak instruments, or an empty string."""
    weak = []
    for row in tests:
        where = f"{row['term']!r} in the equation {row['target']!r}"
        if row["f_statistic"] < _WEAK:
            weak.append(f"{where} (first-stage F = {row['f_statistic']:.3g})")
        elif row["conditional_f"] < _WEAK:
            weak.append(
                f"{where}, jointly with the other endogenous regressors "
                f"(conditional F = {row['conditional_f']:.3g})"
            )
    if not weak:
        return ""
    listed = "; ".join(weak[:5]) + ("; and others" if len(weak) > 5 else "")
    return (
        f"The instruments are weak for {listed}. With F below {_WEAK}, estimates lean toward least "
        "squares and their tests and intervals mislead. Find stronger instruments."
    )


def _of_equation(system: InstrumentedSystem, g: int, terms: Terms) -> list[dict[str, Any]]:
    """F = (|P x|^2 / df_num) / (|x - P x|^2 / df_den), for x less the exogenous regressors' part.

    The conditional F (Sanderson and Windmeijer 2016) takes for x what 2SLS on all other regressors
    leaves of it, which is a multiple of its column of X inv(X'PX).
    """
    span, design, regressors = system.spans[g], system.designs[g], system.regressors[g]
    first = int(design.intercept)
    if design.intercept:
        ones = regressors[:, :1] / column_norms(regressors[:, :1])
        regressors = np.hstack([ones, regressors[:, 1:] - ones @ (ones.T @ regressors[:, 1:])])
    regressors = regressors / nonzero(column_norms(regressors))
    is_exogenous = span.contains(regressors) | ~design.basis.any(axis=1)
    if is_exogenous.all():
        return []
    endogenous, own = np.flatnonzero(~is_exogenous), regressors[:, ~is_exogenous]
    included = regressors[:, is_exogenous & design.basis.any(axis=1)]
    included = orth(included, NEGLIGIBLE) if included.size else included
    df_num, df_den = span.rank - included.shape[1], int(system.counts[g]) - span.rank

    def explained_to_left(columns: Array) -> Array:
        explained = span.project(columns)
        with np.errstate(divide="ignore"):
            return (column_norms(explained) / column_norms(columns - explained)) ** 2

    ratios = explained_to_left(own - included @ (included.T @ own))
    given_others = system.structural[:, system.block(g)] @ design.basis[endogenous].T
    conditional = explained_to_left(given_others) * df_den / (span.rank - design.rank + 1)
    return [
        {
            "target": terms.targets[g],
            "term": terms.names[terms.columns[g][j - first]],
            "f_statistic": float(statistic),
            "df_num": df_num,
            "df_den": df_den,
            "p_value": float(fdtrc(df_num, df_den, statistic)),
            "partial_r2": float(ratio / (1 + ratio)),
            "conditional_f": float(given),
        }
        for j, ratio, statistic, given in zip(
            endogenous, ratios, ratios * df_den / df_num, conditional
        )
    ]
