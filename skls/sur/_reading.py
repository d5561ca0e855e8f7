"""How a system reads its equations and instruments, and reduces the rows."""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from .._base import migrate_fingerprint
from .._data import Source, Table, locate_all
from .._runtime import Array, warn
from ..linalg._internal import removal_doubt
from ._equations import as_formulas, entries_of
from ._fingerprint import refusal
from ._fitted import FittedSystem
from ._instruments import (
    Instruments,
    has_terms,
    instrument_formulas,
    instruments_of_columns,
    instruments_of_plan,
    listed_columns,
)
from ._reduce import Layout, Summaries, has_ones, merge_summaries, suggesting_missing_use


class SystemReader(FittedSystem):
    """From the parameters and the data to a layout and summaries."""

    equations: Any
    instruments: Any
    solver: str
    _summaries_: Summaries | None = None
    _formulas_: list[str] | None = None

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "n_features_in_" in state:
            state = state | {"_formulas_": [], "_equation_names_": []}
            state["_settings_"] = state["_settings_"] | {"instruments": "None"}
        if version == 2 and "coef_" in state:
            has_instruments = state.get("_instrumented_") is not None
            state = migrate_fingerprint(
                state,
                refusal=refusal(has_instruments, state["sigma"] is not None, state["shrinkage"]),
                sigma_structure=state["sigma_structure"],
                autoregression=(state["ar_order"], state["ar_structure"]),
            )
        return super()._migrate(state, version)

    def _open(self, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> Source:
        """Only the columns' names tell a formula from a column."""
        self._require_unchanged("fit_intercept", "equations", "ar_order", "instruments")
        source = super()._open(X, y, sample_weight, **per_row)
        if self._formulas_ is None:
            terms = has_terms(self.instruments, source.example.table.names)
            self._formulas_, self._equation_names_ = as_formulas(
                self.equations, source.example, bool(self.fit_intercept), always=terms
            )
        return source

    def _formulas(self) -> list[str]:
        if self._formulas_ is not None:
            return self._formulas_
        # Before a fit the tags ask, and the parameter is not yet validated.
        entries = entries_of(self.equations) if np.iterable(self.equations) else []
        return [entry if isinstance(entry, str) else "" for entry in entries]

    def _equation_names(self) -> list[str]:
        return self._equation_names_

    def _instrument_formulas(self, names: list[str]) -> list[str]:
        if self.instruments is None:
            return []
        return instrument_formulas(self.instruments, names, self._equation_names_)

    def _instruments(self) -> list[Instruments]:
        """Each equation's, or none."""
        if self.instruments is None:
            return []
        if self._plan_ is not None:
            return instruments_of_plan(self._plan_)
        return instruments_of_columns(
            self.instruments, self._names_, self._target_names_, bool(self.fit_intercept)
        )

    def _regressor_columns(self, table: Table) -> list[int]:
        """With the instruments, in which a gap costs a row too."""
        if self.equations is None:
            return super()._regressor_columns(table)
        entries = entries_of(self.equations)
        regressors = {j for own in entries for j in locate_all(own, table.names, "equations")}
        return sorted({*regressors, *listed_columns(self.instruments, table.names)})

    def _linear_part(self, table: Table) -> Array:
        with suggesting_missing_use():
            return super()._linear_part(table)

    def _summarize(self, source: Source, sign: int = 1) -> tuple[Layout, Summaries]:
        """Of rows that are added, or with a `sign` of -1 of rows that leave."""
        if source is not source.example:
            self._refuse("Dask input", "lags cross the partitions", ar_order=self.ar_order > 0)
        plan = self._plan_
        if plan is None and self.equations is None and self._role_columns():
            common = self._regressor_columns(source.example.table)
            layout = Layout.of_positions([common] * len(self._target_names_))
        elif plan is None:
            layout = Layout.of(self.equations, self._names_, self._target_names_)
        else:
            layout = Layout.of_positions([plan.features(g) for g in range(len(plan.equations))])
        if instruments := self._instruments():
            layout = layout.including(j for own in instruments for j in own.columns)
        method = "householder" if self.solver in ("qr", "gqr") or sign < 0 else "auto"
        options = has_ones(self._summaries_ or {}), self._allows_nan(), self.ar_order, method
        summaries = source.reduce(lambda rows: layout.summarize(rows, *options), merge_summaries)
        if not summaries:
            raise ValueError(
                "There is nothing to fit: in every row the sample weight is zero, all equations "
                "have a missing value, or the lags are lacking."
            )
        self._count_rows(source, later=self._summaries_ is not None, sign=sign)
        return layout, summaries

    def _without(self, layout: Layout, leaving: Summaries) -> Summaries:
        """The summaries so far, less those of some complete rows."""
        assert self._summaries_ is not None
        ((equations, summary),) = self._summaries_.items()
        rest = summary.remove(leaving[equations])
        names = [self._names_[j] for j in layout.used] + self._target_names_
        if doubt := removal_doubt(rest, names):
            warn(doubt, LinAlgWarning)
        return {equations: rest}
