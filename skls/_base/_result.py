"""What the `solve` of every regressor hands back, and what is said of any such fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._data import AbsorbedEffects, describe_empty_levels
from .._runtime import Later, warn
from ..inference._internal import Estimates, Terms, list_terms
from ._fingerprint import FitFingerprint
from ._schema import Schema


class Likelihood(NamedTuple):
    """The maximum, and the counts of the information criteria."""

    value: Any  # a number, or one for each target
    n_parameters: float
    n_obs: float
    n_bic: float | None = None  # the count in BIC's penalty, where it is not `n_obs`

    @property
    def aic(self) -> Any:
        """Akaike's criterion."""
        return -2 * self.value + 2 * self.n_parameters

    @property
    def bic(self) -> Any:
        """Schwarz's criterion."""
        count = self.n_obs if self.n_bic is None else self.n_bic
        return -2 * self.value + np.log(max(count, 1)) * self.n_parameters


@dataclass(frozen=True, kw_only=True)
class LinearFit:
    """A solved linear model. Each estimator's result adds its own fields."""

    estimates: Estimates
    #: The same with their final degrees of freedom, where those are worth putting off.
    inference: Later[Estimates] | None = None
    rank: int
    df_resid: Any
    solver: str
    likelihood: Likelihood
    fingerprint: FitFingerprint | Later[FitFingerprint]  # for the test of nesting
    stats: dict[str, Any] | Later[dict[str, Any]]  # for the summary to show
    notes: Sequence[str] = ()  # likewise
    warnings: Sequence[tuple[str, type[Warning]]] = ()
    absorbed: AbsorbedEffects | None = None  # then the estimates have no intercept


class Description(NamedTuple):
    """What a summary shows of one kind of model, beside the coefficients."""

    stats: dict[str, Any]
    notes: list[str]
    tables: dict[str, pd.DataFrame]


def terms_of(schema: Schema, estimates: Estimates) -> Terms:
    """The names of the parameters."""
    columns = [equation.columns for equation in estimates.equations]
    return Terms(schema.names, schema.targets, columns, [e.intercept for e in estimates.equations])


def rank_warning(schema: Schema, estimates: Estimates) -> str:
    """Which terms are aliased and why, or an empty string."""
    sets, first = [], 0
    searched = set()  # targets with a common design share one search
    for equation in estimates.equations:
        if equation.estimability is not None and id(equation.estimability) not in searched:
            searched.add(id(equation.estimability))
            sets.append(first + equation.estimability.smallest_dependent_set())
        first += len(equation.values)
    if not sets:
        return ""
    terms = terms_of(schema, estimates).index()
    smallest, aliased = terms[min(sets, key=len)], terms[~estimates.estimable()]
    empty_levels = "" if schema.plan is None else describe_empty_levels(schema.plan)
    cause = empty_levels or (
        f"The smallest set of dependent columns found is {list_terms(smallest)}: drop one of "
        "these, or add rows."
    )
    if schema.absorbed and not empty_levels:
        cause = (
            f"The absorbed effects span {list_terms(smallest)}: drop it, or absorb less."
            if len(smallest) == 1
            else f"Beside the absorbed effects, {list_terms(smallest)} are dependent: drop one."
        )
    return (
        f"The design is rank deficient. {cause} coef_ is the minimum-norm solution, and these "
        f"terms get no standard errors: {list_terms(aliased)}."
    )


def warn_unless(converged: bool, name: str, n_iter: int, max_iter: int) -> None:
    """Say that a fit did not converge, and what may help."""
    if not converged:
        remedy = "Raise max_iter or tol."
        if n_iter < max_iter:
            remedy = "The likelihood may have no maximum for these data; try a simpler model."
        warn(f"{name} did not converge in {n_iter} iterations. {remedy}", ConvergenceWarning)


def notes_on(
    estimates: Estimates, errors: pd.Series, df: pd.Series, converged: bool, singular: bool
) -> list[str]:
    """The summary's notes on the standard errors, and on how the search ended."""
    notes = []
    if (df < 2).any():
        notes.append(
            f"Fewer than 2 degrees of freedom are left for {list_terms(df.index[df < 2])}: the "
            "data say little of their errors."
        )
    if reason := estimates.why_no_errors():
        notes.append(f"There are no standard errors or tests: {reason}.")
    elif errors.isna().any():
        untested = list_terms(errors.index[errors.isna()])
        notes.append(f"The data determine no standard error for {untested}.")
    if not converged:
        notes.append("The fit did not converge, so these may not be the best estimates.")
    if singular:
        notes.append("The fit is singular: some random effect, or a combination, has no variance.")
    return notes
