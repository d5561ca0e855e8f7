"""The pickle format: a version, and a state of arrays, builtins and public classes."""

from collections.abc import Callable, Mapping
from typing import Any

from .._data import open_labels, store_labels
from .._runtime import flatten, restore

State = dict[str, Any]

FORMAT_VERSION = 3


def to_stored(state: State) -> State:
    """An estimator's attributes as they go into a pickle."""
    return {**store_labels(flatten(state)), "_skls_format": FORMAT_VERSION}


def from_stored(stored: State, migrate: Callable[[State, int], State]) -> State:
    """The attributes of an estimator pickled by this release or any earlier one.

    `migrate(state, v)` rewrites a flattened state of version v as one of version v + 1.
    """
    state = dict(stored)
    version = state.pop("_skls_format")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This estimator was stored in format {version} by a newer skls, and this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade skls."
        )
    for step in range(version, FORMAT_VERSION):
        state = _with_learned(migrate(state, step), before=state)
    return restore(open_labels(state))


def _with_learned(state: State, before: State) -> State:
    """What a migration adds to a fitted state is learnt too, and so is dropped by the next fit."""
    if "_learned_" not in state:
        return state
    added = {name for name in state.keys() - before.keys() if name.endswith("_")}
    return state | {"_learned_": sorted(added | (state.keys() & set(state["_learned_"])))}


def as_builtins(setting: Any) -> Any:
    """A parameter as lists, dicts and Python's scalars, whose text no library's upgrade changes."""
    if hasattr(setting, "tolist"):
        setting = setting.tolist()
    if isinstance(setting, Mapping):
        return {as_builtins(key): as_builtins(value) for key, value in setting.items()}
    return list(map(as_builtins, setting)) if isinstance(setting, list | tuple | range) else setting
