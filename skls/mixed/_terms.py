"""A mixed model's random terms, whether a formula or the parameters give them."""

from typing import NamedTuple

from ..inference._internal import INTERCEPT
from ._standardize import EffectBasis, Summaries


class EffectTerm(NamedTuple):
    """Effects that vary between the levels of one factor."""

    factor: str
    group: int | None  # the factor's column; None if its labels come as the argument `groups`
    intercept: bool
    slopes: list[int]
    diagonal: bool
    parts: frozenset[str] = frozenset()  # the variables whose interaction the factor is


class GroupingFactor(NamedTuple):
    """All terms on one factor. Its effects are independent between `blocks`, the terms' sizes."""

    name: str
    group: int | None
    basis: EffectBasis
    blocks: list[int]

    @property
    def width(self) -> int:
        """The number of its effects."""
        return sum(self.blocks)

    @property
    def n_entries(self) -> int:
        """The number of its effects' variances and covariances."""
        return sum(size * (size + 1) // 2 for size in self.blocks)


def factors_of(terms: list[EffectTerm], summaries: Summaries) -> list[GroupingFactor]:
    """The terms by factor, with standardised columns. Without terms, a factor without effects."""
    by_factor: dict[frozenset[str], list[EffectTerm]] = {}
    for term in terms or [EffectTerm("row", None, False, [], False)]:
        by_factor.setdefault(term.parts, []).append(term)
    factors = []
    for same in by_factor.values():
        same.sort(key=lambda term: not term.intercept)
        basis = EffectBasis.joined(
            [EffectBasis.of(summaries, t.slopes, t.intercept, t.diagonal) for t in same]
        )
        names = basis.names(summaries.source.example.table.names) + [
            INTERCEPT for t in same[1:] if t.intercept
        ]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"The model is not identified: two terms give {same[0].factor!r} the random effect "
                f"{twice!r}. Write a further term as (0 + x | {same[0].factor})."
            )
        sizes = [len(term.slopes) + int(term.intercept) for term in same]
        blocks = [size for t, q in zip(same, sizes) for size in ([1] * q if t.diagonal else [q])]
        factors.append(GroupingFactor(same[0].factor, same[0].group, basis, blocks))
    return factors


def spelt_outermost(terms: list[EffectTerm]) -> str | None:
    """The factor that the formula nests all others in, as a in a/b, if there is one."""
    return next((t.factor for t in terms if all(t.parts <= other.parts for other in terms)), None)


def choose_tails(tails: str, family: str, terms: list[EffectTerm]) -> str | None:
    """None for the families that offer no choice."""
    if family not in ("laplace", "t"):
        return None
    if tails != "auto":
        return tails
    return "groups" if not terms or spelt_outermost(terms) is not None else "rows"
