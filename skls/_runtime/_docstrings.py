"""Sections that several docstrings share."""

import inspect
from typing import Any


def fill_docstring(documented: Any, **sections: str) -> None:
    """Replace each `{name}` by its section. Both lose their margins first.

    Python strips a docstring's margin from 3.13 on, so an indented section would not fit there.
    """
    if documented.__doc__:
        text = inspect.cleandoc(documented.__doc__)
        for name, section in sections.items():
            text = text.replace(f"{{{name}}}", inspect.cleandoc(section))
        documented.__doc__ = text
