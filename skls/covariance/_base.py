"""What correlations and variance functions share: parameters, their reports, and subclassing.

A subclass of one of our structures may change any public method. So derivatives in closed form hold
only under `_has_own_slopes`, and a route that bypasses the public methods under `_is_unmodified`.
"""

import functools
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.special import logit
from sklearn.base import BaseEstimator

from .._data import open_labels, store_labels
from .._runtime import Array

STEP = 1e-5  # of central differences: balances truncation and rounding for a theta of order one
SCALES: dict[str, Any] = {"log": np.log, "logit": logit, "atanh": np.arctanh, "identity": float}


class Structure(BaseEstimator, ABC):
    """Has nested parameters, so that it clones and grid-searches."""

    @classmethod
    @functools.cache
    def _get_param_names(cls) -> list[str]:
        """Cached, because every clone and every report would inspect the signature."""
        return super()._get_param_names()

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        theirs = other.get_params()
        return all(np.array_equal(value, theirs[name]) for name, value in self.get_params().items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __getstate__(self) -> dict[str, Any]:
        """A parameter may have a value for each label."""
        return store_labels(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(open_labels(state))

    @classmethod
    @functools.cache
    def _own_class(cls) -> type:
        """This class, or the nearest of ours from which it derives."""
        return next(base for base in cls.__mro__ if base.__module__.startswith("skls.covariance"))

    def _has_own_slopes(self) -> bool:
        """Whether `_slopes` is in closed form, and no subclass has changed what it rests on."""
        return all(
            getattr(type(self), name, None) is getattr(self._own_class(), name, None)
            for name in ("at", "matrix", "whiten", "log_sd", "_step", "_rho")
        )

    def _is_unmodified(self) -> bool:
        """Whether it is one of our structures, and no user's subclass of one."""
        return type(self) is self._own_class()

    def _reported(self) -> list[tuple[str, float, str]]:
        """Each parameter's name and value, and the scale on which its interval is symmetric."""
        found = []
        for name, value in self.get_params(deep=False).items():
            if name != "column" and np.asarray(value).dtype.kind in "fi":
                labels = (
                    [f"{name}[{i + 1}]" for i in range(np.size(value))]
                    if np.ndim(value)
                    else [name]
                )
                scale = "atanh" if name == "rho" else "identity"
                found += [(label, float(own), scale) for label, own in zip(labels, np.ravel(value))]
        return found

    def _titled(self) -> list[tuple[str, float, str]]:
        """`_reported`, with names such as "AR1: rho"."""
        kind = type(self).__name__
        return [(f"{kind}: {name}", value, scale) for name, value, scale in self._reported()]

    def _stats(self) -> dict[str, Any]:
        """The parameters for a summary; None where one is still to be estimated."""
        return {name: value for name, value in self.get_params().items() if name != "column"}

    def _reported_slopes(self, theta: Array, data: Any) -> Array:
        """Derivatives in `theta` of `_reported`, each on its scale; here central differences.

        It is called on the unfitted structure, with what `at` takes.
        """

        def on_scales(point: Array) -> Array:
            reported = self.at(point, data)._reported()
            return np.array([SCALES[scale](value) for _, value, scale in reported])

        with np.errstate(all="ignore"):
            steps = STEP * np.eye(len(theta))
            changes = [on_scales(theta + step) - on_scales(theta - step) for step in steps]
        return np.transpose(changes) / (2 * STEP)

    @abstractmethod
    def at(self, theta: Array, data: Any, /) -> Self:
        """Return a copy whose parameters are numbers."""

    def _with(self, **attributes: Any) -> Self:
        changed = object.__new__(type(self))  # copy.copy would take the slow way of a pickle
        changed.__dict__.update(vars(self), **attributes)
        return changed


def check_number(
    structure: Structure, name: str, low: float = -np.inf, high: float = np.inf
) -> None:
    """A fixed parameter must lie strictly between its bounds."""
    value = getattr(structure, name)
    if not (isinstance(value, int | float | np.number) and low < value < high):
        raise ValueError(
            f"{name} of {type(structure).__name__} must be None or a number strictly between "
            f"{low:g} and {high:g}, not {value!r}."
        )
