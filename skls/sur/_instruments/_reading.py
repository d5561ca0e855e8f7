"""Reading the `instruments` parameter."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ..._data import Plan, advising_backticks, locate, locate_all, parse_formula
from ..._runtime import warn
from ...exceptions import InputWarning
from .._equations import is_formula, quoted


class Instruments(NamedTuple):
    """One equation's."""

    columns: tuple[int, ...]  # positions in X, or in the formulas' design
    intercept: bool


def has_terms(instruments: Any, names: list[str]) -> bool:
    """Whether some instrument is written as in a formula."""
    entries = instruments.values() if isinstance(instruments, Mapping) else [instruments]
    return any(is_formula(item, names) for entry in entries for item in _items(entry))


def listed_columns(instruments: Any, names: list[str]) -> list[int]:
    """Without formulas, the positions of all columns that serve as instruments."""
    if instruments is None:
        return []
    entries = instruments.values() if isinstance(instruments, Mapping) else [instruments]
    return [j for entry in entries for j in locate_all(entry, names, "instruments")]


def instrument_formulas(instruments: Any, names: list[str], equations: list[str]) -> list[str]:
    """A right side for each equation."""
    return [_as_formula(entry, names) for entry in _by_equation(instruments, equations)]


def instruments_of_columns(
    instruments: Any, names: list[str], equations: list[str], intercept: bool
) -> list[Instruments]:
    """For a model without formulas."""

    def located(entry: Any) -> Instruments:
        return Instruments(tuple(sorted(locate_all(entry, names, "instruments"))), intercept)

    if isinstance(instruments, Mapping):
        return [located(entry) for entry in _by_equation(instruments, equations)]
    return [located(instruments)] * len(equations)


def instruments_of_plan(plan: Plan) -> list[Instruments]:
    """For a model with formulas."""
    found = []
    for text, own, equation in zip(plan.instrument_formulas, plan.instruments, plan.equations):
        if equation.intercept and not own.intercept:
            raise ValueError(
                f"instruments={text!r} drops the intercept, which its equation has. An intercept "
                "is its own instrument: keep it in both, or drop it from the equation too."
            )
        columns = plan.columns_of(block for term in own.blocks for block in term)
        found.append(Instruments(tuple(sorted(columns)), own.intercept))
    return found


def warn_of_dot(plan: Plan) -> None:
    """For a fit without an endogenous regressor, which a dot may have taken in unnoticed."""
    sides = [parse_formula(text).fixed.terms for text in plan.instrument_formulas]
    if any(side is not None and side.has_dot() for side in sides):
        warn(
            "The dot in instruments includes every regressor, so none is endogenous and the fit is "
            "least squares. Take the endogenous ones out, as in '. - price'.",
            InputWarning,
        )


def _by_equation(instruments: Any, equations: list[str]) -> list[Any]:
    if not isinstance(instruments, Mapping):
        return [instruments] * len(equations)
    found = {
        locate(key, equations, "instruments", "the system"): entry
        for key, entry in instruments.items()
    }
    if len(found) < len(instruments):
        raise ValueError("instruments names an equation twice, by name and by position.")
    for g, name in enumerate(equations):
        if found.get(g) is None:
            raise ValueError(
                f"instruments has no entry for the equation {name!r}. If all its regressors are "
                "exogenous, list them."
            )
    return [found[g] for g in range(len(equations))]


def _items(entry: Any) -> list[Any]:
    if entry is None:
        return []
    items = [entry] if isinstance(entry, str) or not isinstance(entry, Iterable) else list(entry)
    is_nested = any(isinstance(item, Iterable) and not isinstance(item, str) for item in items)
    if is_nested or hasattr(entry, "columns"):
        raise ValueError(
            "instruments takes the names or positions of columns of X, or terms, and not their "
            "values or nested lists. For instruments that differ, give a dict by equation."
        )
    return items


def _as_formula(entry: Any, names: list[str]) -> str:
    terms = [
        item.strip().removeprefix("~").strip()
        if is_formula(item, names)
        else quoted(names[locate(item, names, "instruments")])
        for item in _items(entry)
    ]
    text = " + ".join(terms) or "1"
    with advising_backticks([text], names):
        formula = parse_formula(text)
    if formula.responses or formula.offsets:
        raise ValueError(
            f"instruments={entry!r} has a left side or an offset. Give terms alone, as in "
            "'~ rain + log(income)'."
        )
    return f"~ {text}"
