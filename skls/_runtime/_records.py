"""Keep private names out of pickles, so that stored models survive refactoring."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from ._later import Later

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def record(tag: str) -> Callable[[_Class], _Class]:
    """Let a private dataclass be stored as a plain dict. Its tag and fields are file format."""

    def register(cls: _Class) -> _Class:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def flatten(value: Any) -> Any:
    """Replace records by tagged dicts, through lists, tuples and dicts."""
    if type(value) is Later:
        return flatten(value.get())
    if type(value) in _TAGS:
        fields = {f.name: flatten(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"__record__": _TAGS[type(value)], **fields}
    if type(value) is dict:
        return {key: flatten(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(flatten, value))
    return value


def restore(value: Any) -> Any:
    """Undo `flatten`."""
    if type(value) is dict:
        fields = {key: restore(item) for key, item in value.items()}
        tag = fields.pop("__record__", None)
        return fields if tag is None else _CLASSES[tag](**fields)
    if type(value) in (list, tuple):
        return type(value)(map(restore, value))
    return value


def name_publicly(namespace: dict[str, Any], home: str | None = None) -> None:
    """Name a package's public classes after it, or after `home`. Pickles then hold that name."""
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            namespace[name].__module__ = home or namespace["__name__"]
