"""Small public data sets for examples and tests. Each loader's `DESCR` gives credit and terms."""

from ._loaders import load_castle, load_grunfeld, load_longley, load_orthodont, load_tecator

__all__ = ["load_castle", "load_grunfeld", "load_longley", "load_orthodont", "load_tecator"]
