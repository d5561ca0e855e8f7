"""The mixed models' parameters: which go together, and the random terms that they describe."""

from collections.abc import Sequence

import numpy as np

from .._base import COLUMN, COLUMNS, DF_METHOD, FORMULA, ITERATION, one_of
from .._data import Column, Rows, Source, Table, locate_all, parse_formula
from ..covariance import Correlation, Variance
from ._fitted import FittedMixedModel
from ._search import SOLVERS
from ._terms import EffectTerm, choose_tails


class MixedOptions(FittedMixedModel):
    """Subclasses hold the values."""

    random_slopes: Sequence[Column] | None
    random_intercept: bool
    features: Sequence[Column] | None
    family: str
    df: float | None
    tails: str
    effects_structure: str
    method: str
    solver: str
    cov_type: str
    max_iter: int
    tol: float
    verbose: bool
    _parameter_constraints = {
        "group_column": [*COLUMN, list, tuple],
        "random_slopes": COLUMNS,
        "random_intercept": ["boolean"],
        "features": COLUMNS,
        "effects_structure": [one_of("unstructured", "diagonal")],
        "correlation": [Correlation, None],
        "variance": [Variance, None],
        "time_column": COLUMN,
        "method": [one_of("ml", "reml")],
        "solver": [one_of(*SOLVERS)],
        "fit_intercept": ["boolean"],
        "cov_type": [one_of("auto", "classical", "cluster", "CR2")],
        **ITERATION,
        **DF_METHOD,
        **FORMULA,
    }

    def _check_options(self, source: Source, terms: list[EffectTerm]) -> None:
        self._refuse(
            f"family={self.family!r}",
            "REML is for the normal family, and df for the t family",
            method=self.method == "reml" and self.family != "normal",
            df=self.df is not None and self.family != "t",
        )
        if self.df_method == "kenward-roger":
            self._refuse(
                "df_method='kenward-roger'",
                "it adjusts the classical covariance of a normal REML fit",
                family=self.family != "normal",
                method=self.method != "reml",
                cov_type=self.cov_type not in ("classical", "auto"),
            )
        if self.cov_type == "CR2":
            self._refuse(
                "cov_type='CR2'",
                "it is for the normal family, and has its own degrees of freedom",
                family=self.family != "normal",
                df_method=self.df_method != "satterthwaite",
            )
            self._refuse("Dask input", "use 'cluster'", cov_type=not isinstance(source, Rows))
            self._refuse("a fit without groups", "give group_column or groups", cov_type=not terms)
        if len({term.parts for term in terms}) > 1:
            self._refuse(
                "several grouping factors",
                "use 'laplace' or 't'",
                family=self.family == "laplace-effects",
            )
        if not terms:
            self._refuse(
                "a fit without groups",
                "give group_column or groups",
                random_slopes=self.random_slopes is not None and np.size(self.random_slopes) > 0,
                correlation=self.correlation is not None,
            )
        example = self._in_memory(source, "correlation", "variance")
        if example is not source and not terms:
            raise ValueError(
                "Dask input needs group_column or groups: without them every row is a group, and "
                "gathering the groups would collect X."
            )

    def _check_tails(self, source: Source, terms: list[EffectTerm]) -> None:
        tails = choose_tails(self.tails, self.family, terms)
        if tails is None:
            reason = "it is for the 'laplace' and 't' families"
            self._refuse(f"family={self.family!r}", reason, tails=self.tails != "auto")
        if tails != "rows" or not terms:
            return
        name = "tails='rows'" + (", which these factors get" if self.tails == "auto" else "")
        remedy = "Use family='normal', or tails='groups' if the factors are nested"
        if not isinstance(source, Rows):
            raise ValueError(
                f"Dask input cannot be used with {name}: each step weighs every row. {remedy}."
            )
        self._refuse(
            name,
            f"a row with a scale of its own is independent of the others. {remedy}",
            correlation=self.correlation is not None,
        )
        self._refuse(name, "it has a variational EM of its own", solver=self.solver != "auto")

    def _check_random_terms(self, count: int) -> None:
        """Bars leave nothing for the parameters that describe random effects to say."""
        self._refuse(
            "a formula",
            "write the random effects in it, as in (x | g) or (x || g)",
            random_slopes=self.random_slopes is not None,
            random_intercept=count > 0 and not self.random_intercept,
            effects_structure=count > 0 and self.effects_structure != "unstructured",
            group_column=count > 0 and self.group_column is not None,
        )

    def _regressor_columns(self, table: Table) -> list[int]:
        return super()._regressor_columns(table) + self._slopes(table)

    def _slopes(self, table: Table) -> list[int]:
        listed = self.random_slopes
        return [] if listed is None else locate_all(listed, table.names, "random_slopes")

    def _can_use_groups(self) -> bool:
        try:
            return not any(parse_formula(text).bars for text in self._formulas())
        except ValueError:  # fit reports it, with advice that needs the columns' names
            return False

    def _random_terms(self, table: Table, has_groups: bool) -> list[EffectTerm]:
        plan = self._plan_
        if plan is not None and plan.random:
            self._refuse("a formula that names the groups", "leave it out", groups=has_groups)
            return [
                EffectTerm(
                    t.name, table.names.index(t.name), t.intercept, t.slopes, t.diagonal,
                    frozenset(variable.name for variable in t.groups),
                )
                for t in plan.random
            ]  # fmt: skip
        columns = [
            table.locate(*role) for role in self._role_columns() if role[1] == "group_column"
        ]
        slopes, diagonal = self._slopes(table), self.effects_structure == "diagonal"
        if set(columns) & set(slopes):
            raise ValueError(f"random_slopes lists the group column {self.group_column!r}.")
        if len(columns) > 1:
            self._refuse("several group columns", "leave it out", groups=has_groups)
            if not (slopes or self.random_intercept):
                raise ValueError(
                    "With random_intercept=False, several group columns need random_slopes."
                )
        named: list[tuple[str, int | None]] = [(table.names[j], j) for j in columns]
        return [
            EffectTerm(name, j, bool(self.random_intercept), slopes, diagonal, frozenset([name]))
            for name, j in named or ([("group", None)] if has_groups else [])
        ]
