"""Correlations of a series in time, in time and memory linear in the rows."""

from ._ar1 import AR1
from ._arma import ARMA

__all__ = ["AR1", "ARMA"]
