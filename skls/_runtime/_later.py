"""Reports that are computed when they are first read. A pickle holds the finished report."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ._jit import SMALL

_Value = TypeVar("_Value")


def may_wait(n_entries: int) -> bool:
    """The one rule for a report that needs rows: it waits if they are few, and holds a copy.

    A report that needs only summaries always waits.
    """
    return n_entries <= SMALL


class Later(Generic[_Value]):
    """A computation that runs once. It must not warn, or read what the user can still change."""

    def __init__(self, compute: Callable[[], _Value], wait: bool = True) -> None:
        """Unless `wait`, it runs now."""
        self._compute: Callable[[], _Value] | None = compute
        if not wait:
            self.get()

    def get(self) -> _Value:
        """The value. Two threads may both compute it, which does no harm."""
        compute = self._compute
        if compute is not None:
            self._value = compute()
            self._compute = None  # frees the data that it holds
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_compute": None, "_value": self.get()}


class OnDemand(Generic[_Value]):
    """An attribute that may be set to a `Later`, and then reads as its value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> _Value:
        if instance is None or self._name not in vars(instance):
            raise AttributeError(f"{self._name} is set by a fit.")
        value = vars(instance)[self._name]
        return value.get() if isinstance(value, Later) else value

    def __set__(self, instance: Any, value: _Value | Later[Any]) -> None:
        vars(instance)[self._name] = value

    def __delete__(self, instance: Any) -> None:
        del vars(instance)[self._name]
