"""What a fit with instruments keeps of them, for its summary and its tests."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._runtime import Array, record
from ..inference._internal import Terms
from ._instrumented import InstrumentedSystem
from ._restricted import Restricted
from ._sargan import Sargan, equation_tests, system_test
from ._strength import first_stage_tests, weakness_doubt

_DIFFERING = (
    "The equations have different instruments. 3SLS is then biased, however many the rows, if one "
    "equation's instruments help to predict another's regressors or errors. Give all equations the "
    "same instruments, or use 2SLS: sigma_structure='diagonal'."
)


@record("sur_instruments")
@dataclass(frozen=True)
class InstrumentReport:
    """The first stages, Sargan's tests, and what to warn of."""

    first_stages: list[dict[str, Any]]
    by_equation: list[Sargan]
    overall: Sargan
    is_diagonal: bool  # whether sigma is, which makes the fit 2SLS
    doubts: list[str]

    @classmethod
    def of(
        cls,
        system: InstrumentedSystem,
        terms: Terms,
        restricted: Restricted,
        sigma_root: Array,
        sigma_is_known: bool,
    ) -> "InstrumentReport":
        """From a solved system, and the root of the sigma that it used."""
        first_stages, linked = first_stage_tests(system, terms), sigma_root @ sigma_root.T != 0
        is_diagonal = bool(linked.sum() == linked.diagonal().sum())
        doubts = [weakness_doubt(first_stages)]
        if first_stages and not is_diagonal and not system.shares_instruments:
            doubts.append(_DIFFERING)
        overall = system_test(system, restricted, sigma_root if sigma_is_known else None)
        doubts = [doubt for doubt in doubts if doubt]
        return cls(first_stages, equation_tests(system), overall, is_diagonal, doubts)

    def tables(self, names: list[str]) -> dict[str, pd.DataFrame]:
        """For the summary."""
        tables = {}
        if self.first_stages:
            tables["First stage"] = pd.DataFrame(self.first_stages).set_index(["target", "term"])
        tests = pd.DataFrame(
            [*self.by_equation, self.overall], [*names, "(system)"], ["statistic", "p_value", "df"]
        )
        if tests["df"].any():
            tables["Sargan tests"] = tests.loc[tests["df"] > 0, ["statistic", "df", "p_value"]]
        return tables
