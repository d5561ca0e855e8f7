"""The back end for one grouping factor, or none, on a small triangle for each group."""

from ._data import varies_within
from ._identification import check_levels, warn_of_spanned
from ._solve import solve_single, suits_single

__all__ = ["check_levels", "solve_single", "suits_single", "varies_within", "warn_of_spanned"]
