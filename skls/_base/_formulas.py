"""How the regressors read data: through a formula, and without the incomplete rows."""

import copy
import re
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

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
    complete_in,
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
    rows_where,
    with_batch,
)
from .._runtime import Array, fill_docstring
from ._compat import one_of
from ._estimator import Estimator, Scored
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
    _skips_new_levels = False  # true only in the copy from `_for_training_rows`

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

    def fit_transform(self, X: ArrayLike, y: ArrayLike | None = None, **fit_params: Any) -> Array:
        """Fit, and then transform the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets), optional
            Not needed if the formula has a left side.
        **fit_params
            Passed to `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_targets)
            NaN where a factor has a level that occurs only in rows that the fit left out.
        """
        fitted = self.fit(X, **fit_params) if y is None else self.fit(X, y, **fit_params)
        return fitted._for_training_rows().transform(X)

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

    def _instrument_formulas(self, names: list[str]) -> list[str]:
        """One right side for each formula, or none."""
        return []

    def _equation_names(self) -> list[str] | None:
        """What a system calls the targets of its formulas."""
        return None

    def _has_frequencies(self) -> bool:
        """Whether a weight counts equal rows."""
        return False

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
                source = mapped(source, partial(complete_rows, columns=self._needed(table)))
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
            instruments = self._instrument_formulas(example.table.names)
            outline = Outline(
                self._formulas() + instruments,
                example.table.names,
                reserved,
                bool(self.fit_intercept),
            )
            self._check_random_terms(len(outline.random))
            used, responses = outline.columns(), outline.responses
        else:
            used, responses = plan.columns_read(), [e.responses for e in plan.equations]
        if self.missing == "drop":
            left = [name for name in _columns_in(responses) if name in example.table.names]
            used = used + roles + left
            positions = [example.table.locate(name, "The formula") for name in used]
            source = mapped(source, partial(complete_rows, columns=positions))
        if plan is None:
            if isinstance(source, Rows):
                require_rows(source.n_observations)
            plan = learn(
                outline, source, streaming, self._equation_names(), self._has_frequencies()
            )
            if instruments:
                plan = plan.with_instruments()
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
        """After a pass: note the dropped rows, and for a `later` batch what the plan counts."""
        self._n_dropped_ = self._n_dropped_ + sign * n_dropped(source)
        if later and self._plan_ is not None:
            self._plan_ = with_batch(self._plan_, source, self._has_frequencies(), sign)

    def _skips_batch(self, source: Source, sign: int = 1) -> bool:
        """Whether all rows of a later batch were dropped; if so, they are counted here."""
        if not isinstance(source, Rows) or source.table.n_rows or not hasattr(self, "coef_"):
            return False
        self._count_rows(source, sign=sign)
        return True

    def _read_new(
        self, X: Any, also: Iterable[int | None] = (), per_row: Iterable[Any] = ()
    ) -> Table:
        """Under missing="drop", only rows with the regressors, the columns `also` and `per_row`."""
        table, plan = super()._read_new(X), self._plan_
        also = [j for j in also if j is not None]
        if self.missing == "drop":
            used = [*self._used_columns(), *also]
            if plan is not None:
                used = [table.locate(name, "The model") for name in plan.sources(used)]
            table = table.take(table.complete(used) & complete_in(per_row, table.n_rows))
        if plan is None:
            return table
        designed = DesignedTable(plan, table, self.unseen_levels == "average")
        if self._skips_new_levels:
            return designed.with_known_levels([*self._used_columns(), *also])
        return designed

    def _for_training_rows(self) -> Self:
        """The model, giving NaN for a level that only dropped rows or those of weight zero have.

        A copy carries that setting, so that it holds for a lazy result and for no later call.
        """
        may_lack_levels = self._plan_ is not None and (self._n_dropped_ or self._weighted_)
        if not may_lack_levels or self.unseen_levels == "average":
            return self
        model = copy.copy(self)
        model._skips_new_levels = True
        return model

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
        if self.missing == "drop":
            rows = complete_rows(rows, self._needed(rows.table))
        if self._plan_ is None or rows.targets.n_columns:
            return self._with_targets(rows)
        left = self._left_columns()
        if left and set(left) <= set(rows.table.names):
            return self._with_targets(rows)
        table = DesignedTable(self._plan_, rows.table, self._excused(rows))
        return Rows(table, None, rows.sample_weight, **rows.per_row)

    def _excused(self, rows: Rows) -> Array | bool:
        """The rows that may have a level which the fit did not see."""
        if self.unseen_levels == "average":
            return True
        return False if rows.weights is None else rows.weights == 0

    def _needed(self, table: Table) -> list[int]:
        """The positions of the columns in which a gap costs the fit a row."""
        plan, roles = self._plan_, self._role_columns()
        if plan is None:
            return self._regressor_columns(table) + [table.locate(*role) for role in roles]
        names = [*plan.columns_read(), *self._left_columns()]
        names += [plan.inputs[locate(column, plan.inputs, role)] for column, role in roles]
        return [j for j, name in enumerate(table.names) if name in names]

    def _left_columns(self) -> list[str]:
        """The columns that the formulas' left sides read."""
        equations = [] if self._plan_ is None else self._plan_.equations
        return _columns_in(equation.responses for equation in equations)

    def _columns_of(self, term: str) -> list[str]:
        plan = self._plan_
        if plan is None:
            return [term]
        found = [j for e in range(len(plan.equations)) for j in plan.terms(e).get(term, [])]
        return [plan.columns[j] for j in dict.fromkeys(found)] or [term]

    def _scored(self, rows: Rows) -> list[Scored]:
        if self.missing == "drop":
            self._check_columns(rows.table, reset=False)
            rows = complete_rows(rows, self._needed(rows.table))
        if self._plan_ is not None and rows.weights is not None:
            rows = rows_where(rows, rows.weights > 0)  # the others may have unseen levels
        rows = self._with_targets(rows)
        if self.missing == "raise" and rows.table.n_rows:
            return super()._scored(rows)
        if not rows.targets.n_columns:
            raise ValueError(Y_IS_NONE)
        self._check_targets(rows.targets, strict=False)
        Y = rows.targets.finite(allow_nan=True)
        predicted = np.reshape(self._predict_rows(rows), Y.shape) if len(Y) else Y
        if self.missing != "use":
            return [_observed(Y, predicted, rows.weights)]
        return [_observed(Y[:, [j]], predicted[:, [j]], rows.weights) for j in range(Y.shape[1])]


def _observed(Y: Array, predicted: Array, weights: Array | None) -> Scored:
    """The rows of positive weight that have all these targets and their predictions."""
    kept = ~np.isnan(Y + predicted).any(axis=1)
    if weights is None:
        return Y[kept], predicted[kept], None
    kept &= weights > 0
    return Y[kept], predicted[kept], weights[kept]


def _columns_in(sides: Iterable[Iterable[Any]]) -> list[str]:
    """The columns that the expressions of some left sides read."""
    return [name for side in sides for expression in side for name in expression.columns()]
