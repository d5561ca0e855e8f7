"""What a fit keeps of its formulas: enough to rebuild the same columns from any frame."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..._runtime import Array, record
from ._expressions import Expression
from ._factors import Factor
from ._gaps import required_columns


@record("formula_variable")
@dataclass(frozen=True)
class Variable:
    """A factor, or numbers in `width` columns; a width of None is a plain vector."""

    name: str
    expression: Expression
    formula: int  # the one that it stands in, for messages
    factor: Factor | None = None
    width: int | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is a numeric column of X as it stands."""
        return self.factor is None and self.expression.kind == "column"

    @property
    def is_made_factor(self) -> bool:
        """Whether it is a factor of an expression, as cut(x, ...) is. A bare comparison is not."""
        if self.factor is None or self.expression.kind != "call":
            return False
        return self.name != self.expression.text or self.factor.levels.dtype != bool

    def size(self, reduced: bool) -> int:
        """The number of its columns."""
        return self.factor.width(reduced) if self.factor else self.width or 1

    def names(self, reduced: bool) -> list[str]:
        """Of its columns."""
        if self.factor:
            return [f"{self.name}[{suffix}]" for suffix in self.factor.names(reduced)]
        return (
            [self.name]
            if self.width is None
            else [f"{self.name}[{j + 1}]" for j in range(self.width)]
        )


@record("formula_block")
@dataclass(frozen=True)
class Block:
    """Adjacent columns: all products of some variables' columns, the first varying fastest."""

    variables: list[int]
    reduced: list[bool]  # whether each drops a level
    start: int
    stop: int


@record("formula_equation")
@dataclass(frozen=True)
class EquationPlan:
    """One formula's fixed part."""

    responses: list[Expression]
    offsets: list[Expression]
    intercept: bool
    terms: list[list[int]]  # the variables of each
    blocks: list[list[int]]  # of each term


@record("formula_random_term")
@dataclass(frozen=True)
class RandomPlan:
    """One random term. Its grouping factor is the interaction of `groups`."""

    name: str
    groups: list[Variable]
    intercept: bool
    slopes: list[int]  # positions in the design
    diagonal: bool


@record("formula_plan")
@dataclass(frozen=True)
class Plan:
    """The design's columns are the fixed terms, `n_fixed` of them, and then the others.

    Those are random slopes or instruments, which a prediction of the mean does not need.
    """

    formulas: list[str]
    inputs: list[str]  # the columns of X at fit
    variables: list[Variable]
    states: dict[str, Any]
    blocks: list[Block]
    columns: list[str]
    n_fixed: int
    equations: list[EquationPlan]
    random: list[RandomPlan]
    targets: list[str] | None  # the equations' names in a system
    totals: dict[str, list[float]]  # the sum and the count of each numeric column, for its mean
    instrument_formulas: list[str] = field(default_factory=list)  # one for each equation, or none
    instruments: list[EquationPlan] = field(default_factory=list)
    #: For each variable that is a factor, the observations so far at each of its levels.
    level_counts: dict[int, Array] = field(default_factory=dict)
    #: For each column that marginal means average over, the fields of a `Seen`.
    distinct: dict[str, list[Any]] = field(default_factory=dict)

    def with_instruments(self) -> "Plan":
        """With the second half of the formulas taken as the instruments of the first."""
        count = len(self.formulas) // 2
        fixed = [j for equation in range(count) for j in self.features(equation)]
        return replace(
            self,
            formulas=self.formulas[:count],
            equations=self.equations[:count],
            n_fixed=max(fixed, default=-1) + 1,
            instrument_formulas=self.formulas[count:],
            instruments=self.equations[count:],
        )

    @cached_property
    def names(self) -> list[str]:
        """Of a designed table: the design, the grouping factors, and the rest of X."""
        made = self.columns + [term.name for term in self.random]
        return list(dict.fromkeys(made + self.inputs))

    def columns_of(self, blocks: Iterable[int]) -> list[int]:
        """The positions of some blocks' columns."""
        return [j for b in blocks for j in range(self.blocks[b].start, self.blocks[b].stop)]

    def features(self, equation: int = 0) -> list[int]:
        """The positions of an equation's regressors."""
        return self.columns_of(b for term in self.equations[equation].blocks for b in term)

    def terms(self, equation: int = 0) -> dict[str, list[int]]:
        """Each term of an equation by name, with the positions of its columns."""
        plan = self.equations[equation]
        names = [":".join(self.variables[v].name for v in term) for term in plan.terms]
        return dict(zip(names, map(self.columns_of, plan.blocks)))

    def factors_in(self, positions: Iterable[int]) -> list[int]:
        """The variables that are factors in some columns of a designed table."""
        wanted = set(positions)
        blocks = [b for b in self.blocks if not wanted.isdisjoint(range(b.start, b.stop))]
        return sorted({v for block in blocks for v in block.variables if self.variables[v].factor})

    def sources(self, positions: Iterable[int], required: bool = False) -> list[str]:
        """The columns of X that some columns of a designed table, and the offsets, are made of.

        With `required`, only those that must not be missing.
        """
        read = required_columns if required else Expression.columns
        wanted, groups = set(positions), {term.name: term.groups for term in self.random}
        found = [name for e in self.equations for offset in e.offsets for name in read(offset)]
        for block in self.blocks:
            if not wanted.isdisjoint(range(block.start, block.stop)):
                found += [c for v in block.variables for c in read(self.variables[v].expression)]
        for name in (self.names[j] for j in sorted(wanted) if j >= len(self.columns)):
            found += (
                [c for v in groups[name] for c in read(v.expression)] if name in groups else [name]
            )
        return list(dict.fromkeys(found))

    def columns_required(self) -> list[str]:
        """All columns of X that the right sides need a value of."""
        groups = [self.names.index(term.name) for term in self.random]
        return self.sources([*range(len(self.columns)), *groups], required=True)

    def too_wide(self) -> str:
        """What to do about a design that does not fit in memory."""
        return advice_on_width(self.variables)


def advice_on_width(variables: list[Variable]) -> str:
    """Name the largest factor."""
    factors = [variable for variable in variables if variable.factor]
    if not factors:
        return "Use fewer terms."
    largest = max(factors, key=lambda variable: variable.size(False))
    column = largest.expression.text
    return (
        f"The factor {largest.name!r} has {largest.size(False)} levels. WeightedLSRegressor can "
        f"absorb it in little memory, as in y ~ x | {column}, with the same estimates of the other "
        f"terms. A random effect, (1 | {column}) in LinearMixedModel, needs little memory too but "
        "is another estimator: it shrinks the levels' effects, and its coefficients are biased if "
        "those effects are correlated with the regressors."
    )
