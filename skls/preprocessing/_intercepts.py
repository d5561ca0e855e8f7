"""Crossed random intercepts for any factors, also those that a mixed model would refuse.

A factor is a vector of codes that count its levels from zero.
"""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._runtime import Array, holding_warnings, warn
from ..mixed import LinearMixedModel

#: Levels outside the largest factor. They make a dense matrix, which each step factors and inverts.
_MOST_CROSSED = 10_000
#: The size of the errors that are given to a y without any, in its standard deviations.
_LEAST_ERROR = 1e-3


def level_effects(factors: list[Array], y: Array, names: list[str]) -> list[Array]:
    """Each factor's predicted effects, by code; zero for a code that has no row.

    Factors that group the rows alike share their effect equally. One whose variance cannot be told
    from the mean, the errors and the earlier factors has none.
    """
    effects = [np.zeros(codes.max() + 1) for codes in factors]
    if y.min() == y.max():
        return effects
    # Numbered by first appearance, equal partitions of the rows have equal codes.
    partitions, levels = zip(*map(pd.factorize, factors))
    copies: dict[bytes, list[int]] = {}
    for j, codes in enumerate(partitions):
        copies.setdefault(codes.tobytes(), []).append(j)
    distinct = list(copies.values())
    kept = [distinct[k] for k in _identified([partitions[j] for j, *_ in distinct], len(y))]
    if kept:
        columns = {f"{names[j]} (column {j})": partitions[j] for j, *_ in kept}
        _check_size(columns)
        for alike, found in zip(kept, _fit(pd.DataFrame(columns), y)):
            for j in alike:
                effects[j][levels[j]] = found / len(alike)
    return effects


def _identified(factors: list[Array], n_rows: int) -> list[int]:
    """The factors whose covariance PZZ'P is no combination of the errors' and the earlier ones'.

    P centres the rows, so a constant has the covariance zero. Distinct ids have that of the errors.
    """
    factors = [np.arange(n_rows), *factors]
    gram = np.empty((len(factors), len(factors)))
    for a, b in combinations_with_replacement(range(len(factors)), 2):
        gram[a, b] = gram[b, a] = _overlap(factors[a], factors[b])
    kept, least = [], 1e-9 * np.maximum(gram.diagonal(), 1)
    for k, codes in enumerate(factors):
        if codes.any() and gram[k, k] > least[k]:
            kept.append(k - 1)
            gram -= np.outer(gram[k], gram[k] / gram[k, k])
    return kept[1:]


def _overlap(first: Array, second: Array) -> float:
    """The sum of the squares of Z1'PZ2, which is the table of counts less its expectation."""
    cells = np.bincount(pd.factorize(first * len(first) + second)[0]).astype(float)
    a, b = np.bincount(first).astype(float), np.bincount(second).astype(float)
    n = len(first)
    return float(cells @ cells - 2 * (a[first] @ b[second]) / n + (a @ a) * (b @ b) / n**2)


def _check_size(columns: dict[str, Array]) -> None:
    """A level with one row, and a factor that the largest is nested in, cost next to nothing."""
    largest = max(columns, key=lambda name: columns[name].max())
    first_rows = np.unique(columns[largest], return_index=True)[1][columns[largest]]
    crossed = {
        name: np.count_nonzero(np.bincount(codes) > 1)
        for name, codes in columns.items()
        if (codes != codes[first_rows]).any()
    }
    if (total := sum(crossed.values())) > _MOST_CROSSED:
        raise ValueError(
            f"X has too many levels to fit together: {total:,} are crossed with {largest}, most of "
            f"them in {max(crossed, key=crossed.__getitem__)}, and the limit is {_MOST_CROSSED:,}. "
            "Give the large columns an encoder each, in a ColumnTransformer, or merge rare levels."
        )


def _fit(factors: pd.DataFrame, y: Array) -> list[Array]:
    """The effects by REML. The model's warnings about inference do not concern them."""
    model = LinearMixedModel(group_column=list(factors))
    with holding_warnings():
        try:
            model.fit(factors, y)
        except ValueError:
            # If the levels explain y exactly, the likelihood has no maximum, but the effects have
            # a limit as the errors vanish. Two copies of each row, just above and below it, come
            # close to that. Any other error is raised again.
            error = _LEAST_ERROR * y.std()
            model.fit(pd.concat([factors, factors]), np.r_[y - error, y + error])
    if not model.converged_:
        warn(
            "The variances of the columns' effects did not converge, so the levels may be shrunk "
            "too much or too little. Drop columns that nearly repeat others.",
            ConvergenceWarning,
        )
    found = model.random_effects_
    return [found[name][:, 0] for name in factors] if isinstance(found, dict) else [found[:, 0]]
