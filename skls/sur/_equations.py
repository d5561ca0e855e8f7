"""Reading `equations` as one named formula for each equation."""

import re
from collections.abc import Mapping
from typing import Any

from .._data import (
    Rows,
    Table,
    advising_backticks,
    locate,
    locate_all,
    parse_formula,
    variable_name,
)
from ._summaries import by_target


def entries_of(equations: Any) -> list[Any]:
    """What each equation was given: a formula, a column or some columns."""
    if equations is None or isinstance(equations, str):
        return [] if equations is None else [equations]
    return list(equations.values() if isinstance(equations, Mapping) else equations)


def is_formula(entry: Any, names: list[str]) -> bool:
    """A column's name is that column, and a bare word is taken for a misspelt one."""
    if not isinstance(entry, str) or entry in names:
        return False
    return entry.strip() in (".", "0", "1") or bool(re.search(r"[-~+*:/^(`]", entry))


def as_formulas(
    equations: Any, rows: Rows, intercept: bool, always: bool
) -> tuple[list[str], list[str]]:
    """The formulas and the equations' names; unless `always`, none if no entry is a formula."""
    table, y, entries = rows.table, rows.targets, entries_of(equations)
    if not (always or isinstance(equations, str)) and not any(
        is_formula(entry, table.names) for entry in entries
    ):
        return [], []
    if y.n_columns and y.n_columns != len(entries):
        raise ValueError(
            f"equations has {len(entries)} entries but y has {y.n_columns} targets. Give y a "
            "column for each equation, or leave it out if the formulas have left sides."
        )
    keys = None
    if isinstance(equations, Mapping):
        keys = [str(key) for key in equations]
        if y.n_columns and all(not isinstance(key, str) or key in y.names for key in equations):
            keys, entries = y.names, by_target(equations, y.names)
    formulas = []
    for g, entry in enumerate(entries):
        if is_formula(entry, table.names):
            formulas.append(entry)
        else:
            is_response = keys is not None and not y.n_columns and keys[g] in table.names
            left = quoted(keys[g]) if keys and is_response else ""
            formulas.append(f"{left} ~ {_right_side(entry, table.names, intercept)}".strip())
    with advising_backticks(formulas, table.names):
        responses = [_response(formula) for formula in formulas]
    fallback = y.names or [f"y{g}" for g in range(len(entries))]
    names = _unique(keys or [own or other for own, other in zip(responses, fallback)])
    if y.named and sorted(names) != sorted(y.names):
        _check_order(names, responses, y)
    return formulas, names


def _right_side(columns: Any, names: list[str], intercept: bool) -> str:
    terms = [quoted(names[j]) for j in locate_all(columns, names, "equations")]
    return " + ".join(terms) or ("1" if intercept else "0")


def quoted(name: str) -> str:
    """A column's name as a formula takes it."""
    if "`" in name:
        raise ValueError(f"Beside a formula, no column's name may hold a backtick: {name!r}.")
    return f"`{name}`"


def _response(formula: str) -> str | None:
    responses = parse_formula(formula).responses
    if len(responses) > 1:
        raise ValueError(
            f"The formula {formula!r} has {len(responses)} responses. In a system, give each its "
            "own equation."
        )
    return variable_name(responses[0]) if responses else None


def _unique(names: list[str]) -> list[str]:
    """A second Q becomes Q_2."""
    result: list[str] = []
    for name in names:
        candidate, count = name, 1
        while candidate in result or (count > 1 and candidate in names):
            count += 1
            candidate = f"{name}_{count}"
        result.append(candidate)
    return result


def _check_order(names: list[str], responses: list[str | None], y: Table) -> None:
    """Where y is matched by position, its names must not say otherwise."""
    for name, response, given in zip(names, responses, y.names):
        if response is None:
            locate(name, y.names, "equations", "y")
        if given not in (name, response) and (name in y.names or response in y.names):
            raise ValueError(
                f"The equation {name!r} would be fitted to the column {given!r} of y. Put the "
                "columns of y in the order of the equations, or name them as the equations."
            )
