"""Instruments: reading them, and the system that uses them."""

from ._reading import (
    Instruments,
    has_terms,
    instrument_formulas,
    instruments_of_columns,
    instruments_of_plan,
    listed_columns,
    warn_of_dot,
)
from ._system import InstrumentedSystem, InstrumentReport

__all__ = [
    "InstrumentReport",
    "InstrumentedSystem",
    "Instruments",
    "has_terms",
    "instrument_formulas",
    "instruments_of_columns",
    "instruments_of_plan",
    "listed_columns",
    "warn_of_dot",
]
