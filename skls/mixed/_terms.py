"""A mixed model's random terms, whether a formula or the parameters give them."""

from typing import NamedTuple


class EffectTerm(NamedTuple):
    """Effects that vary between the levels of one factor."""

    factor: str
    group: int | None  # the factor's column; None if its labels come as the argument `groups`
    intercept: bool
    slopes: list[int]
    diagonal: bool
