"""Absorbed factors: taking their effects out of the rows, and adding them to predictions."""

from ._absorb import Absorption, absorb
from ._effects import AbsorbedEffects
from ._within import WithinTable

__all__ = ["AbsorbedEffects", "Absorption", "WithinTable", "absorb"]
