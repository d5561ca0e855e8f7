"""How the regressors read data: through a formula, and without the incomplete rows."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data import (
    Y_IS_NONE,
    DesignedTable,
    Outline,
    Plan,
    Rows,
    Source,
    Table,
    add_totals,
    complete_rows,
    copies_of_targets,
    default_names,
    designed_rows,
    learn,
    locate,
    locate_all,
    mapped,
    n_dropped,
    nearest,
    require_rows,
    totals_of,
)
from .._runtime import Array, fill_docstring
from ._compat import one_of
from ._estimator import Estimator
from ._persistence import State

READING = {"missing": [one_of("raise", "drop")], "unseen_levels": [one_of("raise", "average")]}
FORMULA = {"formula": [str, None], **READING}
FORMULA_PARAMETERS = """
    formula : str, optional
        Such as ``"y ~ dose * sex + log(age)"``. Text, boolean and categorical columns are factors.
        With a left side, `fit` needs no y.
    missing : {"raise", "drop"}, default="raise"
        ``"drop"`` leaves out rows with a gap in a column in use, and predicts NaN there.
    unseen_levels : {"raise", "average"}, default="raise"
        ``"average"`` predicts a factor's new level by the mean over the known ones.
"""


class FormulaEstimator(Estimator):
    """With a formula, the fit sees a `DesignedTable`, and `_names_` name its columns."""

    fit_intercept: bool
    missing: str
    unseen_levels: str
    _plan_: Plan | None = None
    _n_dropped_ = 0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "{formula}" in (cls.__doc__ or ""):
            fill_docstring(cls, formula=FORMULA_PARAMETERS)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        formulas = self._formulas()
        tags.target_tags.required = not (
            formulas and all(re.match(r"\s*[^~\s][^~]*~", f) for f in formulas)
        )
        tags.input_tags.allow_nan |= self.missing == "drop"
        return tags

    def design_matrix(self, X: ArrayLike) -> pd.DataFrame:
        """Return the columns that the formula makes of X, one for each of `term_names_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        DataFrame
            With the index of X, and without the intercept.
        """
        check_is_fitted(self)
        if self._plan_ is None:
            raise ValueError(
                "design_matrix needs a model with a formula; without one it is X itself."
            )
        table = self._read_new(X)
        values = table.spread(table.finite(allow_nan=self._allows_nan()).astype(np.float64))
        return pd.DataFrame(
            values, X.index if isinstance(X, pd.DataFrame) else None, self.term_names_
        )

    @classmethod
    def _migrate(cls, state: State, version: int) -> State:
        if version == 1 and "n_features_in_" in state:
            state = state | {"_plan_": None, "_n_dropped_": 0}
        return super()._migrate(state, version)

    def _formulas(self) -> list[str]:
        """One for each equation, or none."""
        formula = getattr(self, "formula", None)
        return [formula] if isinstance(formula, str) else []

    def _equation_names(self) -> list[str] | None:
        """What a system calls the targets of its formulas."""
        return None

    def _role_columns(self) -> list[tuple[Any, str]]:
        """The columns that parameters give another role, each with its parameter's name."""
        return []

    def _regressor_columns(self, table: Table) -> list[int]:
        """Without a formula, the positions of all columns that serve as regressors."""
        features = getattr(self, "features", None)
        return (
            list(range(table.n_columns))
            if features is None
            else locate_all(features, table.names, "features")
        )

    def _has_intercept(self) -> bool:
        return (
            bool(self.fit_intercept) if self._plan_ is None else self._plan_.equations[0].intercept
        )

    def _input_names(self) -> list[str]:
        return self._names_ if self._plan_ is None else self._plan_.inputs

    def _check_columns(self, table: Table, reset: bool) -> None:
        """A formula finds its columns by name, in any order."""
        plan = self._plan_
        if plan is None or not table.named or plan.inputs == default_names("x", len(plan.inputs)):
            super()._check_columns(table, reset)
            return
        for name in plan.sources(range(plan.n_fixed)):
            if name not in table.names:
                hint = nearest(name, [other for other in table.names if other not in plan.inputs])
                raise ValueError(f"X lacks the column {name!r}, which the formula uses.{hint}")

    def _read(
        self, X: Any, y: Any, sample_weight: Any = None, *, streaming: bool = False, **per_row: Any
    ) -> Source:
        """With `streaming`, other batches of rows may follow."""
        first = self._names_ is None
        source = self._open(X, y, sample_weight, **per_row)
        formulas, table = self._formulas(), source.example.table
        if not first and formulas != ([] if self._plan_ is None else self._plan_.formulas):
            raise ValueError(
                "The formula differs from that of the earlier rows. Call fit to start afresh."
            )
        if formulas:
            source = self._through_formulas(source, first, streaming)
        else:
            self._refuse(
                "a model without a formula",
                "it has no factors",
                unseen_levels=self.unseen_levels != "raise",
            )
            self._plan_ = None
            if self.missing == "drop":
                used = self._regressor_columns(table) + [
                    table.locate(*role) for role in self._role_columns()
                ]
                source = mapped(source, partial(complete_rows, columns=used))
        return self._accept(source, first)

    def _through_formulas(self, source: Source, first: bool, streaming: bool) -> Source:
        self._refuse(
            "a formula",
            "the formula names the regressors",
            features=getattr(self, "features", None) is not None,
        )
        example, plan = source.example, self._plan_
        roles = [example.table.names[example.table.locate(*role)] for role in self._role_columns()]
        if plan is None:
            reserved = roles + copies_of_targets(example)
            outline = Outline(
                self._formulas(), example.table.names, reserved, bool(self.fit_intercept)
            )
            self._check_random_terms(len(outline.random))
            used, responses = outline.columns(), outline.responses
        else:
            used, responses = plan.columns_read(), [e.responses for e in plan.equations]
        if self.missing == "drop":
            left = [name for side in responses for node in side for name in node.columns()]
            used = used + roles + [name for name in left if name in example.table.names]
            positions = [example.table.locate(name, "The formula") for name in used]
            source = mapped(source, partial(complete_rows, columns=positions))
        if isinstance(source, Rows):
            require_rows(source.n_observations)
        if plan is None:
            plan = learn(outline, source, streaming, self._equation_names())
            self.term_names_ = np.array(plan.columns[: plan.n_fixed], dtype=object)
        self._plan_, self._names_ = plan, plan.names
        return mapped(source, partial(designed_rows, plan=plan))

    def _check_random_terms(self, count: int) -> None:
        if count:
            raise ValueError(
                f"{type(self).__name__} has no random effects, but the formula has a term with a "
                "bar. Use LinearMixedModel."
            )

    def _count_rows(self, source: Source, later: bool = False, sign: int = 1) -> None:
        """After a pass: note the dropped rows, and for a `later` batch the columns' totals."""
        self._n_dropped_ = self._n_dropped_ + sign * n_dropped(source)
        plan = self._plan_
        if later and plan is not None and plan.totals:
            totals = source.reduce(partial(totals_of, names=list(plan.totals)), add_totals)
            self._plan_ = replace(plan, totals=add_totals(plan.totals, totals, sign))

    def _read_new(self, X: Any, also: Iterable[int | None] = ()) -> Table:
        """Under missing="drop", only rows that have the regressors and the columns in `also`."""
        table, plan = super()._read_new(X), self._plan_
        if self.missing == "drop":
            used = [*self._used_columns(), *(j for j in also if j is not None)]
            if plan is not None:
                used = [table.locate(name, "The model") for name in plan.sources(used)]
            table = table.take(table.complete(used))
        return (
            table if plan is None else DesignedTable(plan, table, self.unseen_levels == "average")
        )

    def _used_columns(self) -> Iterable[int]:
        """The positions of the fitted model's regressors."""
        raise NotImplementedError

    def _with_targets(self, rows: Rows) -> Rows:
        """New rows with the targets that y or the left side gives, not yet less any offset."""
        if self._plan_ is None:
            return rows
        self._check_columns(rows.table, reset=False)
        return designed_rows(rows, self._plan_, self.unseen_levels == "average", less_offsets=False)

    def _as_in_fit(self, rows: Rows) -> Rows:
        table, plan = rows.table, self._plan_
        left = (
            []
            if plan is None
            else [c for e in plan.equations for r in e.responses for c in r.columns()]
        )
        if self.missing == "drop":
            if plan is None:
                used = self._regressor_columns(table) + [
                    table.locate(*role) for role in self._role_columns()
                ]
            else:
                roles = [
                    plan.inputs[locate(role, plan.inputs, name)]
                    for role, name in self._role_columns()
                ]
                names = [*plan.columns_read(), *roles, *left]
                used = [j for j, name in enumerate(table.names) if name in names]
            rows = complete_rows(rows, used)
        if (
            plan is not None
            and not rows.targets.n_columns
            and not (left and set(left) <= set(table.names))
        ):
            return Rows(DesignedTable(plan, rows.table), None, rows.sample_weight, **rows.per_row)
        return self._with_targets(rows)

    def _columns_of(self, term: str) -> list[str]:
        plan = self._plan_
        if plan is None:
            return [term]
        found = [j for e in range(len(plan.equations)) for j in plan.terms(e).get(term, [])]
        return [plan.columns[j] for j in dict.fromkeys(found)] or [term]

    def _scored(self, rows: Rows) -> tuple[Array, Array, Array | None]:
        if self.missing != "drop":
            return super()._scored(self._with_targets(rows))
        rows = self._with_targets(complete_rows(rows, []))
        if not rows.targets.n_columns:
            raise ValueError(Y_IS_NONE)
        self._check_targets(rows.targets, strict=False)
        Y = rows.targets.finite(allow_nan=True)
        predicted = (
            np.reshape(self.predict(rows.table.data, **rows.per_row), Y.shape) if len(Y) else Y
        )
        kept = ~np.isnan(Y + predicted).any(axis=1)
        return Y[kept], predicted[kept], None if rows.weights is None else rows.weights[kept]
