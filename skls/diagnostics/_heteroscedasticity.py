"""Tests of whether the errors' variance is what the model assumes."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._data import Column
from .._runtime import Array, require_memory
from ..inference import TestResult
from ..inference._internal import tail
from ._whitened import Whitened, documented, regress


@documented
def spearman_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    column: Column | ArrayLike | None = None,
    *,
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Test for a rank correlation between the residuals' size and a column.

    Parameters
    ----------
    {data}
    {column}
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        Spearman's correlation, with the p-value of its two-sided t test.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    result = stats.spearmanr(np.abs(white.unit_residuals()), white.column(column))
    return TestResult(float(result.statistic), float(result.pvalue), len(white.rows) - 2)


@documented
def glejser_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    column: Column | ArrayLike | None = None,
    *,
    power: float = 1.0,
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Regress the residuals' size on a power of a column, and test the slope.

    Parameters
    ----------
    {data}
    {column}
    power : float, default=1.0
        Usually 1, 0.5 or -1.
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        A two-sided t test.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    sizes, values, df = np.abs(white.unit_residuals()), white.column(column), len(white.rows) - 2
    with np.errstate(all="ignore"):
        values = (values / np.abs(values).max()) ** power
    if not (np.isfinite(values).all() and np.ptp(values) > 0):
        raise ValueError(f"The column to the power {power} is undefined in some row, or constant.")
    line = stats.linregress(values, sizes)
    return TestResult(float(line.slope / line.stderr), float(line.pvalue), df)


@documented
def goldfeld_quandt_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    column: Column | ArrayLike | None = None,
    *,
    drop: float = 0.0,
    alternative: str = "increasing",
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Fit the rows with low and with high values of a column apart, and compare their variances.

    Parameters
    ----------
    {data}
    {column}
    drop : float, default=0.0
        The share of rows in the middle to leave out. A fifth often gives more power.
    alternative : {"increasing", "decreasing", "two-sided"}, default="increasing"
        How the variance may change with the column.
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        An F test of the high rows' variance over the low rows'.
    """
    if not (isinstance(drop, Real) and 0 <= drop < 1):
        raise ValueError(f"drop must be a share from 0 to below 1, not {drop!r}.")
    white = Whitened(estimator, X, y, target, fit_params).checked()
    residuals, order = white.unit_residuals(), np.argsort(white.column(column), kind="stable")
    low, high = (1 - drop) / 2 * len(order), (1 + drop) / 2 * len(order)
    variances, dfs = [], []
    for rows in (order[int(high + 1e-9) :], order[: int(low + 1e-9)]):
        if len(rows) <= white.frame.shape[1]:
            raise ValueError(f"A part has only {len(rows)} rows, too few to refit; lower drop.")
        part = regress(white.design[rows], residuals[rows], intercept=False)
        dfs.append(len(rows) - part.rank)
        variances.append(np.float64(part.residual_squares) / dfs[-1])
    statistic = float(variances[0] / variances[1])
    above, below = stats.f.sf(statistic, *dfs), stats.f.cdf(statistic, *dfs)
    return TestResult(
        statistic, tail(alternative, increasing=above, decreasing=below), (dfs[0], dfs[1])
    )


@documented
def breusch_pagan_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    columns: Sequence[Column] | ArrayLike | None = None,
    *,
    studentize: bool = True,
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Test whether some columns explain the squared residuals.

    `SURRegressor.breusch_pagan_test` is another test, of correlation between equations.

    Parameters
    ----------
    {data}
    {columns}
    studentize : bool, default=True
        Use Koenker's form, which does not assume normal errors.
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        A chi-square test.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    return _explain_squares(white, white.columns(columns), studentize, "The Breusch-Pagan test")


@documented
def white_test(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike | None = None,
    columns: Sequence[Column] | ArrayLike | None = None,
    *,
    target: Column | None = None,
    **fit_params: Any,
) -> TestResult:
    """Test whether some columns, their squares and their products explain the squared residuals.

    Parameters
    ----------
    {data}
    {columns}
    {keywords}

    Returns
    -------
    skls.inference.TestResult
        A chi-square test of n R². Redundant products, such as an indicator's square, do not count.
    """
    white = Whitened(estimator, X, y, target, fit_params).checked()
    values = white.columns(columns).astype(np.float64)
    # Measured from a middle row, no offset costs digits, and products of indicators stay exact.
    values = values - np.sort(values, axis=0)[len(values) // 2]
    values = values[:, values.any(axis=0)]
    values /= np.abs(values).max(axis=0)
    first, second = np.triu_indices(values.shape[1])
    require_memory((len(values), len(first)), "Name fewer columns.", copies=4)
    products = np.hstack([values, values[:, first] * values[:, second]])
    return _explain_squares(white, products, True, "White's test")


def _explain_squares(white: Whitened, values: Array, studentize: bool, name: str) -> TestResult:
    """Regress the squares, scaled to mean one: n R², or half the explained sum of squares."""
    squares = white.unit_residuals() ** 2 * len(white.rows)
    fit, total = regress(values, squares, intercept=True), np.sum((squares - 1) ** 2)
    if fit.rank < 2:
        raise ValueError(f"{name} needs a column that is not constant.")
    if studentize and fit.rank >= len(squares):
        raise ValueError(f"{name} has as many terms as rows here; name fewer columns.")
    explained = max(total - fit.residual_squares, 0.0)
    statistic = float(explained / (total / len(squares) if studentize else 2))
    return TestResult(statistic, float(stats.chi2.sf(statistic, fit.rank - 1)), fit.rank - 1)
