"""Warnings that point at the caller's code."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
Held = list[tuple[str, type[Warning]]]
_HELD: ContextVar[Held | None] = ContextVar("held", default=None)


@contextmanager
def holding_warnings() -> Iterator[Held]:
    """Collect this thread's warnings instead of showing them, to pass them on or to drop them."""
    held: Held = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside this package."""
    held = _HELD.get()
    if held is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
