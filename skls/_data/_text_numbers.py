"""Columns of numbers that arrived as text, and the cells that made them so."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._runtime import Array, warn
from ..exceptions import InputWarning
from ._spellings import plain_text
from ._table import Table

#: As people type them, after `plain_text`: with any dash, currency, grouping or exponent.
_NUMBER = re.compile(
    r"\(?[-+\u2010-\u2015\u2212$€£¥]{0,2}[.,]?\d[\d.,'\u2019]*(e[-+\u2212]?\d+)?[-%‰$€£¥*]?\)?"
)
_LIMIT = re.compile(r"[<>≤≥⩽⩾~≈]=?.+")
_NO_VALUE = re.compile(
    r"[-\u2010-\u2015\u2212.?*]*|n[./]?[ad]|nan|null|none|missing|b?l?lo[dq]|b[dl][lq]"
)
#: In any language: #DIV/0!, #NAME?, #N/A, #WERT!, a column too narrow, and LibreOffice's codes.
_SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/]*[!?]|#[¡¿].+|#n/?[abdv]|#{3,}|err:\d{3}")
_MOST_LABELS = 1000  # that are looked at to tell numbers from words


def check_text_factor(
    name: str, term: str, labels: Array, counts: Array, table: Table, is_categorical: bool
) -> None:
    """One stray word or a decimal comma turns a column of numbers into a factor.

    `term` is the column as a formula spells it, and `counts` are the rows of each label. A
    categorical column is meant as a factor, unless it holds a spreadsheet's error.
    """
    if not _look_like_numbers(labels[:: len(labels) // _MOST_LABELS + 1].tolist()):
        return
    strays = labels[pd.isna(pd.to_numeric(labels.astype(object), errors="coerce"))].tolist()
    errors = [cell for cell in strays if _SPREADSHEET_ERROR.fullmatch(plain_text(str(cell)))]
    if is_categorical and not errors:
        return
    cause = f"such as {labels.tolist()[0]!r}"
    remedy = "Convert it if it holds numbers"
    if strays:
        cell = (errors or strays)[0]
        cause = f"since {_place_of(cell, name, table)} holds {cell!r}"
        remedy = f"If it holds numbers, {_advice_on(str(cell))} and convert it"
    message = (
        f"The column {name!r} is text, {cause}, so it is a factor of {len(labels)} levels. "
        f"{remedy}. Write factor({term}) if it holds labels."
    )
    # With a level for nearly every row the fit would be exact, and fail far from the cause.
    if errors or (strays and len(labels) > max(0.9 * counts.sum(), 10)):
        raise ValueError(message)
    warn(message, InputWarning)


def _look_like_numbers(labels: list[Any]) -> bool:
    """Limits and marks for missing values count neither for nor against."""
    texts = [plain_text(str(label)) for label in labels]
    neutral = (_LIMIT, _NO_VALUE, _SPREADSHEET_ERROR)
    others = [text for text in texts if not any(kind.fullmatch(text) for kind in neutral)]
    n_numbers = sum(bool(_NUMBER.fullmatch(text)) for text in others)
    has_text = any(isinstance(label, str) for label in labels)
    return has_text and n_numbers >= 0.75 * max(len(others), 1)


def _place_of(cell: Any, name: str, table: Table) -> str:
    """Dask's rows are not at hand, and an expression is no column."""
    if name not in table.names or not table.n_rows:
        return "a row"
    cells = np.asarray(table.column(table.names.index(name)), dtype=object)
    return f"row {table.row_number(int(pd.Series(cells).isin([cell]).argmax()))}"


def _advice_on(cell: str) -> str:
    text = plain_text(cell)
    if _LIMIT.fullmatch(text):
        return "choose a value for such limits"
    if not _NUMBER.fullmatch(text):
        return "mend such cells or make them NaN (na_values in pandas.read_csv)"
    if re.search(r"[\u2010-\u2015\u2212]", text):
        return "replace the typographic minus by '-'"
    return "remove any units and separators (decimal and thousands in pandas.read_csv)"
