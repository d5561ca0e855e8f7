"""Formulas bound to the names of a table's columns, before any row is read."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from ..._runtime import warn
from ...exceptions import RankWarning
from ._algebra import Term, expand
from ._evaluate import resolve_names, unknown_column
from ._expressions import Expression
from ._factors import FactorOptions, split_factor
from ._gaps import required_columns
from ._instrumented import equation_and_instruments
from ._plan import Variable
from ._syntax import NO_INSTRUMENTS, Bar, Formula, Node, parse_formula, variables_of
from ._tokens import advising_backticks, formula_error


class _Random(NamedTuple):
    groups: list[Variable]
    intercept: bool
    terms: list[Term]
    diagonal: bool


class Outline:
    """The variables and the terms of some formulas.

    The dot stands for columns not in `reserved`. For `absorbs`, see `parse_formula`. If
    `instrumented`, the texts are one formula twice: for its equation and for its instruments.
    """

    def __init__(
        self,
        texts: list[str],
        names: list[str],
        reserved: Iterable[str],
        fit_intercept: bool,
        absorbs: bool = False,
        instrumented: bool = False,
    ) -> None:
        self.texts, self.names = texts, names
        self.variables: list[Variable] = []
        self.options: list[FactorOptions | None] = []
        self._numbers: dict[str, int] = {}
        with advising_backticks(texts, names):
            formulas = [parse_formula(text, absorbs) for text in texts]
            if instrumented:
                both = equation_and_instruments(formulas[0])
                self._bind(both, reserved, fit_intercept)
                self._check_instruments(formulas[0])
            elif parts := formulas[0].instrumented:
                raise formula_error(texts[0], parts[0].at, NO_INSTRUMENTS)
            else:
                self._bind(formulas, reserved, fit_intercept)

    def _bind(self, formulas: list[Formula], reserved: Iterable[str], fit_intercept: bool) -> None:
        names = self.names
        self.responses = [[resolve_names(r, names) for r in f.responses] for f in formulas]
        self.offsets = [[self._known(o, i) for o in f.offsets] for i, f in enumerate(formulas)]
        self.intercepts = [_has_intercept(formula, fit_intercept) for formula in formulas]
        self.random = [
            term for i, f in enumerate(formulas) for bar in f.bars for term in self._random(bar, i)
        ]
        others = [e for part in (*self.responses, *self.offsets) for e in part]
        others += [variable.expression for term in self.random for variable in term.groups]
        others += [
            self._known(split_factor(variable, formulas[0].text)[0], 0)
            for part in formulas[0].instrumented
            for variable in variables_of(part)
        ]
        taken = {*reserved, *(name for expression in others for name in expression.columns())}
        self._dot = [name for name in names if name not in taken]
        self.terms = [self._terms(formula.fixed.terms, i) for i, formula in enumerate(formulas)]
        self._refuse_responses_on_the_right()

    @cached_property
    def used(self) -> list[int]:
        """The variables that remain in some term."""
        every = [*self.terms, *(term.terms for term in self.random)]
        return sorted({v for terms in every for term in terms for v in term})

    def right_sides(self) -> list[Expression]:
        """The expressions of all terms, offsets and grouping factors."""
        expressions = [self.variables[v].expression for v in self.used]
        expressions += [offset for offsets in self.offsets for offset in offsets]
        expressions += [variable.expression for term in self.random for variable in term.groups]
        return expressions

    def columns(self) -> list[str]:
        """The columns of X that the right sides read."""
        return list(dict.fromkeys(name for e in self.right_sides() for name in e.columns()))

    def columns_required(self) -> list[str]:
        """Those of them that must not be missing."""
        return list(dict.fromkeys(name for e in self.right_sides() for name in required_columns(e)))

    def _terms(self, node: Node | None, formula: int) -> list[Term]:
        def numbers_of(leaf: Node) -> list[int]:
            if leaf.kind == "variable":
                return [self._number(leaf.value, formula)]
            return [
                self._number(Expression("column", name, name, leaf.at), formula)
                for name in self._dot
            ]

        return expand(node, numbers_of, self.texts[formula])

    def _number(self, node: Expression, formula: int) -> int:
        name = variable_name(node)
        inner, options = split_factor(node, self.texts[formula])
        inner = self._known(inner, formula)
        key = f"{node.kind == 'call'} {name}"
        if key not in self._numbers:
            self._numbers[key] = len(self.variables)
            self.variables.append(Variable(name, inner, formula))
            self.options.append(options)
        return self._numbers[key]

    def _known(self, node: Expression, formula: int) -> Expression:
        """With its names resolved, all of which must be columns."""
        resolved = resolve_names(node, self._name_set)
        if resolved.kind == "constant" and node.kind == "name":
            resolved = replace(node, kind="column")
        for part in resolved.walk():
            if part.kind == "column" and part.value not in self._name_set:
                raise unknown_column(part, self.names, self.texts[formula])
        return resolved

    @cached_property
    def _name_set(self) -> set[str]:
        return set(self.names)

    def _random(self, bar: Bar, formula: int) -> Iterator[_Random]:
        terms, intercept = (
            self._terms(bar.effects.terms, formula),
            bar.effects.intercept is not False,
        )
        factors = self._terms(bar.groups, formula)
        if not (factors and (terms or intercept)):
            raise formula_error(self.texts[formula], bar.groups.at, "This random term is empty.")
        for factor in factors:
            yield _Random([self.variables[v] for v in factor], intercept, terms, bar.diagonal)

    def _check_instruments(self, formula: Formula) -> None:
        """A term that stands in two of the three parts would silently count as exogenous."""
        exogenous, endogenous, excluded = (
            {frozenset(term): term for term in self._terms(node, 0)}
            for node in (formula.fixed.terms, *formula.instrumented)
        )
        for key, term in (endogenous | excluded).items():
            name = ":".join(self.variables[v].name for v in term)
            if key in endogenous and (key in exogenous or key in excluded):
                raise ValueError(
                    f"{name!r} is endogenous, so it cannot also be exogenous or an instrument. In "
                    "y ~ w | x ~ z, write it only in the place of x."
                )
            if key in exogenous:
                warn(
                    f"{name!r} is dropped from the excluded instruments: it is an exogenous "
                    "regressor, and so its own instrument already.",
                    RankWarning,
                )

    def _refuse_responses_on_the_right(self) -> None:
        for text, responses, terms in zip(self.texts, self.responses, self.terms):
            names = {variable_name(response) for response in responses}
            for variable in (self.variables[v] for term in terms for v in term):
                if variable.name in names:
                    message = f"The response {variable.name!r} is on the right side too."
                    raise formula_error(text, variable.expression.at, message)


def absorbed_in(text: str, names: list[str]) -> list[list[str]]:
    """The columns of each factor after a formula's bar."""
    with advising_backticks([text], names):
        factors = parse_formula(text, True).absorbed
    for column in (column for factor in factors for column in factor):
        if column.value not in names:
            raise unknown_column(column, names, text)
    return [[column.value for column in factor] for factor in factors]


def variable_name(node: Expression) -> str:
    """As tables show it: a column's name has no backticks."""
    return node.value if node.kind == "column" and node.text.startswith("`") else node.text


def _has_intercept(formula: Formula, fit_intercept: bool) -> bool:
    if formula.fixed.intercept and not fit_intercept:
        raise ValueError(f"fit_intercept=False contradicts the 1 in the formula {formula.text!r}.")
    return fit_intercept and formula.fixed.intercept is not False
