"""Anderson's extrapolation of a fixed-point iteration."""

import numpy as np

from ._arrays import Array
from ._optimize import natural_axes


class Anderson:
    """Proposes the mix of the last steps whose change is least."""

    def __init__(self, memory: int = 6) -> None:
        """`memory` counts the earlier steps that a proposal combines with the last."""
        self.memory = memory
        self.targets: list[Array] = []
        self.changes: list[Array] = []

    def proposals(self, target: Array, change: Array) -> list[Array]:
        """The extrapolated point if there is one, and the plain one."""
        self.targets, self.changes = (
            [*self.targets[-self.memory :], target],
            [*self.changes[-self.memory :], change],
        )
        if len(self.targets) < 2:
            return [target]
        differences = np.diff(self.changes, axis=0)
        axes = natural_axes(differences @ differences.T)
        return [
            target - (axes @ (differences @ change @ axes)) @ np.diff(self.targets, axis=0),
            target,
        ]

    def restart(self) -> None:
        """Forget all but the last step."""
        self.targets, self.changes = self.targets[-1:], self.changes[-1:]
