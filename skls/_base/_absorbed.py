"""Absorbed effects in a regressor: its parameter, its refusals, and their part in its result."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._data import Absorption, Column, absorb, parse_formula
from .._runtime import Array, column_norms
from ..linalg import RowSummary
from ._fingerprint import FitFingerprint
from ._parameters import COLUMNS, Constraints, refuse
from ._reader import Batch
from ._result import LinearFit

_Fit = TypeVar("_Fit", bound=LinearFit)

ABSORB: Constraints = {"absorb": COLUMNS}


def listed_factors(model: Any) -> list[Any]:
    """The parameter `absorb` as a list."""
    if model.absorb is None:
        return []
    return [model.absorb] if isinstance(model.absorb, str) else list(model.absorb)


def absorbs(model: Any) -> bool:
    """Whether the parameters, or an earlier fit, have absorbed factors."""
    if not hasattr(model, "absorb"):
        return False
    if listed_factors(model) or model._absorbed_ is not None:
        return True
    try:
        return any(parse_formula(text, True).absorbed for text in model._formulas())
    except ValueError:  # fit reports it, with advice that needs the columns' names
        return False


def needing_errors(action: str) -> ValueError:
    """The refusal of what depends on how well the effects are known."""
    return ValueError(
        f"{action} needs the standard errors of the effects, and absorbed ones have none. Fit them "
        "as terms, as in y ~ x + factor(g), or as random effects with LinearMixedModel. contrast "
        "and pairwise give differences between the other terms."
    )


def refuse_absorbed(model: Any, action: str) -> None:
    """For `only_if`, on such a method."""
    if absorbs(model):
        raise needing_errors(action)


def refuse_batches(model: Any, action: str) -> None:
    """For `only_if`, on a method that has only the summary of the earlier rows."""
    if absorbs(model):
        raise ValueError(
            f"Absorbed effects cannot be used with {action}: they need all rows. Call fit, which "
            "takes Dask input too."
        )
    reason = "it needs a second pass over all rows, so call fit"
    refuse(model, action, reason, cov_type=model.cov_type != "classical")


def absorbed_effects(model: Any) -> dict[str, Any]:
    """Each absorbed factor's effects."""
    if model._absorbed_ is None:
        raise AttributeError("absorbed_effects_ is set by a fit with absorbed factors.")
    tables: dict[str, Any] = model._absorbed_.tables(
        model._schema_.targets, model._schema_.single_target
    )
    return tables


def absorbed_from(batch: Batch, columns: list[int], clusters: list[Column]) -> Absorption:
    """Take the effects of the batch's absorbed factors out of these columns and the targets."""
    table = batch.source.example.table
    factors = [[table.locate(name, "absorb") for name in own] for own in batch.schema.absorbed]
    positions = [table.locate(column, "cluster_column") for column in clusters]
    return absorb(batch.source, factors, columns, positions, batch.frequencies)


def with_effects(fit: _Fit, absorption: Absorption, slopes: Array) -> _Fit:
    """A fit of the within parts, with the effects that go with its slopes."""
    warnings = absorption.warnings()
    return replace(
        fit,
        absorbed=absorption.effects(slopes),
        notes=[*(message for message, _ in warnings), *fit.notes],
        warnings=[*warnings, *fit.warnings],
    )


@dataclass(frozen=True)
class Overall:
    """What reports need beside the summary of the within parts. It holds no rows."""

    counts: dict[str, Any]
    means: Array  # of each target
    norms: Array  # of each, weighted and centred

    @classmethod
    def of(cls, absorption: Absorption) -> "Overall":
        """The targets are the last columns."""
        fitted, p = absorption.fitted, len(absorption.request.columns)
        return cls(absorption.stats(), fitted.centre[p:], fitted.norms[p:])

    def r2(self, within: Array, residual_norm: Array, n_obs: float, df: float) -> dict[str, Array]:
        """R2 as the fit with dummies has it, beside that of the within parts."""
        with np.errstate(divide="ignore", invalid="ignore"):
            left = (residual_norm / self.norms) ** 2
        adjusted = 1 - left * (n_obs - 1) / (df if df > 0 else np.nan)
        return {"r2": 1 - left, "r2_adjusted": adjusted, "r2_within": within}

    def fingerprint(self, within: FitFingerprint, summary: RowSummary) -> FitFingerprint:
        """With the one target as it was given, so that fits with other effects compare."""
        size = float(np.hypot(self.means[0], self.norms[0] / summary.sum_weights**0.5))
        left = float(column_norms(summary.triangle)[-1] / (self.norms[0] or 1.0))
        return replace(within, equations=[replace(within.equations[0], target=size)], within=left)
