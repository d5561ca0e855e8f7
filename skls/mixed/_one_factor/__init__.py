"""The back end for one grouping factor, or none, on a small triangle for each group."""

from ._solution import solve_one_factor, suits_one_factor

__all__ = ["solve_one_factor", "suits_one_factor"]
