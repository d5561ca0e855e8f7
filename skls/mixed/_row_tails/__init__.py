"""Heavy tails in each row's error, beside normal random effects."""

from ._fit import solve_row_tails

__all__ = ["solve_row_tails"]
