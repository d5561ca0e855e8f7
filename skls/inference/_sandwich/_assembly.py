"""From bread and meat to the reported covariance: its correction, degrees of freedom and doubts."""

from dataclasses import dataclass, replace

import numpy as np

from ..._runtime import Array, column_norms
from .._estimates import Equation, Estimates
from .._restrictions import Terms, list_terms
from ._meat import Meat

_FEW_CLUSTERS = 15


@dataclass(frozen=True)
class Bread:
    """The inverse Hessian, which takes the scores' total to the parameters' errors."""

    blocks: list[Array]  # each equation's rows
    n_obs: float
    n_parameters: float  # all that the residuals were fitted with
    diagonal: bool = False  # whether each block acts only on its own equation's scores

    def times(self, root: Array) -> list[Array]:
        """Each equation's rows of the product."""
        count = len(self.blocks)
        parts = np.split(root, count) if self.diagonal else [root] * count
        return [block @ part for block, part in zip(self.blocks, parts)]


@dataclass(frozen=True)
class Doubt:
    """Why some parameters' standard errors cannot be trusted."""

    message: str  # with a place for their names
    parameters: Array  # a mask


@dataclass(frozen=True)
class Sandwich:
    """Estimates with a robust covariance, and what their reader should be told."""

    estimates: Estimates
    n_clusters: int | None
    max_lag: int | None
    cautions: tuple[str, ...]  # about the choice of covariance
    doubts: tuple[Doubt, ...]

    def notes(self, terms: Terms) -> list[str]:
        """For the summary: the rows of its table that cannot be trusted."""
        return [
            doubt.message.format(terms=list_terms(terms.index()[doubt.parameters]))
            for doubt in self.doubts
        ]

    def warnings(self, terms: Terms) -> list[str]:
        """For the fit to raise."""
        return [*self.cautions, *self.notes(terms)]


def assemble(
    classical: Estimates, cov_type: str, bread: Bread, meat: Meat, corrected: bool = True
) -> Sandwich:
    """`classical`, with the covariance `bread @ meat @ bread.T`.

    Unless `corrected`, the parameters count only as far as the classical degrees of freedom do.
    """
    if cov_type == "CR2" and not len(meat.root):  # no bias to reduce, and no contrast to match
        estimates = classical
    else:
        factor = _correction(cov_type, bread.n_obs, bread.n_parameters) if corrected else 1.0
        root = meat.root if meat.root.shape[1] else np.zeros((len(meat.root), 1))
        roots = bread.times(root * np.sqrt(factor))
        equations = [_with_root(*pair) for pair in zip(classical.equations, roots)]
        estimates = _with_df(replace(classical, equations=equations), meat, corrected)
    doubts = []
    if meat.n_clusters is not None:
        doubts.append(_vanishing_errors(classical, estimates))
    if meat.exact_rows is not None and bread.n_obs > bread.n_parameters:
        doubts.append(_leverage_one(cov_type, bread, meat.exact_rows))
    return Sandwich(
        estimates,
        meat.n_clusters,
        meat.max_lag,
        (*_few_clusters(cov_type, meat.n_clusters), *meat.warnings),
        tuple(doubt for doubt in doubts if doubt.parameters.any()),
    )


def _correction(cov_type: str, n_obs: float, n_parameters: float) -> float:
    """The factor for residuals being smaller than errors. HC2, HC3 and CR2 adjust each score."""
    if cov_type not in ("HC1", "HAC", "cluster"):
        return 1.0
    if n_obs <= n_parameters:
        return np.nan
    return (n_obs - 1 if cov_type == "cluster" else n_obs) / (n_obs - n_parameters)


def _with_root(classical: Equation, root: Array) -> Equation:
    """An equation without residuals has no classical errors, and gets no robust ones."""
    loading = np.nan if np.isnan(classical.loading).any() else 1.0
    return replace(classical, root=root, loading=np.array([loading]), freedom=None)


def _with_df(estimates: Estimates, meat: Meat, corrected: bool) -> Estimates:
    """CR2 brings its own. G clusters leave G - 1, and otherwise the classical ones hold."""
    if meat.freedom is not None:  # the equations share their design, and so their df
        df = estimates.equations[0].with_freedom(meat.freedom).df
        equations = [replace(e, freedom=meat.freedom, df=df) for e in estimates.equations]
        return replace(estimates, equations=equations)
    if meat.n_clusters is None:
        return estimates
    left, equations = meat.n_clusters - 1.0, []
    for equation in estimates.equations:
        df = np.minimum(equation.df, left)
        if corrected and np.isfinite(equation.loading).all():
            df = np.full(len(df), left)
        equations.append(replace(equation, df=df))
    return Estimates(equations, None if estimates.system_df is None else left)


def _few_clusters(cov_type: str, count: int | None) -> list[str]:
    if cov_type != "cluster" or count is None or count >= _FEW_CLUSTERS:
        return []
    return [
        f"With only {count} clusters, cov_type='cluster' tends to give standard errors that "
        "are too small. cov_type='CR2' corrects that, for one cluster column and a single "
        "equation with normal errors."
    ]


def _vanishing_errors(classical: Estimates, robust: Estimates) -> Doubt:
    vanishing = []
    for plain, clustered in zip(classical.equations, robust.equations):
        errors = plain.std_errors()
        is_exact_fit = (np.abs(plain.values) * 1e-10 > errors)[errors > 0].any()
        vanishing.append((clustered.std_errors() < 1e-6 * errors) & (not is_exact_fit))
    return Doubt(
        "The clustered standard errors of {terms} are zero but for rounding, so their tests and "
        "intervals mean nothing. That happens where single clusters determine a coefficient, as "
        "with a dummy for each. To test these terms, use cov_type='classical'.",
        np.concatenate(vanishing) & classical.estimable(),
    )


def _leverage_one(cov_type: str, bread: Bread, exact_rows: Array) -> Doubt:
    moved = [
        column_norms(exact_rows @ block.T) > 1e-5 * column_norms(block.T) for block in bread.blocks
    ]
    return Doubt(
        f"A row has leverage one, so it has no residual from which {cov_type} could learn its "
        "variance. The standard errors of {terms} are too small. Drop the row and the column that "
        "singles it out, or use cov_type='classical'.",
        np.concatenate(moved),
    )
