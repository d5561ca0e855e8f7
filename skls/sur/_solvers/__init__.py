"""Generalized least-squares steps on a reduced system, and their iteration with sigma."""

from ._iteration import SAFE_CONDITION, SOLVERS, Iterate, Iteration

__all__ = ["SAFE_CONDITION", "SOLVERS", "Iterate", "Iteration"]
