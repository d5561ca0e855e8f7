"""The display of an event study."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations, product
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import Regressor, view_of
from .._data import Column, EquationPlan, Plan, listing
from .._runtime import Array
from ._display import GUIDE, Axes, Display, name_ticks, styled, text, whole_ticks


@dataclass(eq=False)
class EventStudyDisplay(Display):
    """A factor's coefficients along its levels, with their intervals and the reference at zero.

    Parameters
    ----------
    table : DataFrame
        A row for each level, with the columns of `contrast`.
    reference : label
        The level from which the others are measured.
    target : str
    level : float, default=0.95
    """

    table: pd.DataFrame
    reference: Any
    target: str
    level: float = 0.95

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        factor: str,
        *,
        level: float = 0.95,
        target: Column | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw each level's difference from the reference. One that is not estimable is left out.

        Parameters
        ----------
        estimator : fitted regressor with a formula
        factor : str
            The periods, such as ``"period"`` for the term ``C(period, Treatment(-1))``. If they
            interact with a number or a factor of two levels, ``"period:treated"`` draws that
            term, and so does ``"period"`` if it is in no other. Numbers and dates are sorted;
            other levels keep the factor's order.
        level : float, default=0.95
        target : str or int, optional
            Which target, if there are several.
        ax : matplotlib Axes, optional

        Returns
        -------
        EventStudyDisplay
        """
        view, _ = view_of(estimator, None, Regressor, "WLS, GLS, SUR or mixed")
        chosen = view.choose_target(target)
        if view.plan is None:
            raise ValueError(
                "An event study needs a model with a formula that has the periods as a factor, "
                "such as 'y ~ C(period, Treatment(-1))'."
            )
        plan, name = view.plan, view.targets[chosen]
        equation = plan.equations[chosen if len(plan.equations) > 1 else 0]
        term, periods = _find_term(plan, equation, factor)
        columns = [plan.columns[j] for j in plan.columns_of(equation.blocks[term])]
        weights = np.hstack([_differences(plan, b, periods) for b in equation.blocks[term]])
        labels, reference = _labels(plan, periods)
        others = np.delete(np.arange(len(labels)), reference)
        contrasts = [
            ({(name, column): w for column, w in zip(columns, row) if w}, 0.0)
            for row in weights[others]
        ]
        table = view.model.contrast(contrasts, level).set_axis(labels[others]).reindex(labels)
        if table["estimate"].isna().all():
            raise ValueError(
                f"The data determine no difference between the levels of {factor!r}: other terms "
                "or absorbed effects span them. Add units that are never treated, or merge the "
                "outer levels. For an interaction, name it, as in 'period:treated'."
            )
        table.loc[labels == labels[reference], ["estimate", "ci_low", "ci_high"]] = 0.0
        if labels.dtype.kind in "iufmM" or isinstance(labels, pd.PeriodIndex):
            table = table.sort_index()
        return cls(table, labels[reference], name, level).plot(ax)

    def _draw(self, ax: Axes, style: dict[str, Any]) -> None:
        table = self.table[self.table["estimate"].notna()]
        index = table.index
        if index.dtype.kind in "iuf":
            places = index.to_numpy(float)
        else:
            places = np.flatnonzero(self.table["estimate"].notna()).astype(float)
            is_date = isinstance(index, pd.DatetimeIndex)
            name_ticks(ax.xaxis, self.table.index.astype(str) if is_date else self.table.index)
        look = styled(style, marker="o", markersize=5, linestyle="")
        (line,) = ax.plot(places, table["estimate"], **look)
        colour = line.get_color()
        ax.vlines(places, table["ci_low"], table["ci_high"], color=colour, linewidth=1.2)
        at = places[index.get_loc(self.reference)]
        look.update(color=colour, markerfacecolor="white", label=None)
        ax.plot(at, 0, **look)
        ax.axhline(0, **GUIDE)
        ax.axvline(at, **GUIDE)
        if index.dtype.kind in "iuf" and not (places % 1).any():
            whole_ticks(ax.xaxis)
        ax.set_xlabel(text(index.name))
        ax.set_ylabel(f"Effect on {text(self.target)}, with its {100 * self.level:g}% interval")


def _find_term(plan: Plan, equation: EquationPlan, wanted: str) -> tuple[int, int]:
    """The position of the term that is named, and its variable with the most levels."""
    named, containing, known = [], [], []
    for position, term in enumerate(equation.terms):
        periods = max(term, key=lambda v: _n_levels(plan, v))
        if not _n_levels(plan, periods):
            continue
        known.append(":".join(plan.variables[v].name for v in term))
        spellings = product(*(_spellings(plan, v) for v in term))
        if any(_bare(wanted) == ":".join(p) for own in spellings for p in permutations(own)):
            named.append((position, periods))
        containing += [
            (position, v)
            for v in term
            if _n_levels(plan, v) and _bare(wanted) in _spellings(plan, v)
        ]
    if len(found := named or containing) != 1:
        raise ValueError(
            f"factor must name one term that has a factor, and {wanted!r} names {len(found)}. The "
            f"formula has {listing(known) or 'none'}; a number needs C(period, Treatment(-1))."
        )
    return found[0]


def _n_levels(plan: Plan, v: int) -> int:
    factor = plan.variables[v].factor
    return len(factor.levels) if factor else 0


def _spellings(plan: Plan, v: int) -> set[str]:
    """A variable goes by its name, and by that of its only column."""
    variable = plan.variables[v]
    columns = set(variable.expression.columns())
    return {_bare(name) for name in [variable.name, *(columns if len(columns) == 1 else [])]}


def _bare(name: Any) -> str:
    return "".join(str(name).replace('"', "'").replace("`", "").split())


def _differences(plan: Plan, b: int, periods: int) -> Array:
    """A block's columns at each level less those at the reference, for one unit of treatment.

    These are the coefficients under treatment coding, and estimable under any other.
    """
    block = plan.blocks[b]
    rows = np.full((_n_levels(plan, periods), 1), float(periods in block.variables))
    for v, reduced in zip(block.variables, block.reduced):
        variable, own = plan.variables[v], np.ones((1, 1))
        if variable.factor:
            coded = variable.factor.coded(np.arange(_n_levels(plan, v)), reduced)
            own = coded - coded[variable.factor.reference]
            own = own if v == periods else np.delete(own, variable.factor.reference, axis=0)
        if v != periods and (len(own) != 1 or (variable.width or 1) > 1):
            raise ValueError(
                f"The periods interact with {variable.name!r}, which is neither one number nor a "
                "factor of two levels. Use CoefficientsDisplay."
            )
        rows = (own[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)
    return rows


def _labels(plan: Plan, periods: int) -> tuple[pd.Index, int]:
    """The levels, as numbers if their text is that of numbers, and the reference's position."""
    variable = plan.variables[periods]
    assert variable.factor is not None
    labels = pd.Index(variable.factor.labels or list(variable.factor.levels), tupleize_cols=False)
    if labels.inferred_type == "string":
        with suppress(ValueError):
            numbers = pd.Index(pd.to_numeric(labels))
            labels = numbers if numbers.is_unique and not numbers.hasnans else labels
    columns = set(variable.expression.columns())
    name = columns.pop() if len(columns) == 1 else variable.name
    return labels.rename(name), variable.factor.reference
