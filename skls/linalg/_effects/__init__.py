"""Least squares on the dummies of factors with many levels, which are never formed.

A factor is an array of `codes`: each row's level, from 0 and below its `size`. Levels may be empty.
"""

from ._factors import EffectsBasis, Factors, LevelEffects
from ._graph import Singletons, components, find_singletons, is_nested
from ._tallies import CellTally, LevelSums

__all__ = [
    "CellTally",
    "EffectsBasis",
    "Factors",
    "LevelEffects",
    "LevelSums",
    "Singletons",
    "components",
    "find_singletons",
    "is_nested",
]
