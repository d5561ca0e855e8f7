"""The likelihood-ratio test of two fingerprints.

Each check raises if it shows that the fits are not nested, and else returns what it could not
tell. Moments show that two columns differ, but not that one is no combination of others.
"""

from typing import NoReturn

import numpy as np
from scipy.special import chdtrc

from .._runtime import Array, column_norms, nonzero
from ..inference import TestResult
from ._fingerprint import EFFECTS, MATRIX, Component, FitFingerprint, Moments

_TOLERANCE = 1e-9
_OTHER_DATA = (
    "they were fitted on different targets or rows, or their weights or offsets differ. "
    "wald_test tests a coefficient's value"
)
_REML = (
    "REML likelihoods are nested only in each other, for equal fixed effects in equal units; "
    "use 'ml'"
)
_UNKNOWN = "a fit from Dask input, partial_fit or an older release keeps too little to tell"
_ROBUST = (
    "A likelihood-ratio test trusts the model's own variances and independence, whatever cov_type "
    "is. wald_test and anova use the robust covariance."
)


def likelihood_ratio(first: FitFingerprint, second: FitFingerprint) -> tuple[TestResult, list[str]]:
    """The test of the fit with fewer parameters against the other, and the warnings it needs."""
    if refusal := first.refusal or second.refusal:
        raise ValueError(refusal)
    if bool(first.sigma_structure) != bool(second.sigma_structure):
        raise ValueError("A likelihood-ratio test compares a system only with another system.")
    small, large = sorted([first, second], key=lambda fit: fit.n_parameters)
    pairs = _check_data(small, large)
    _check_likelihoods(small, large)
    doubts = _check_nesting(small, large, pairs)
    gain, df = large.loglik - small.loglik, large.n_parameters - small.n_parameters
    if gain < -5e-5:
        _refuse("the larger fits worse, so they are not nested or one is not at its maximum")
    warnings = [f"Make sure that the models are nested: {'; '.join(doubts)}."] if doubts else []
    if small.robust or large.robust:
        warnings.append(_ROBUST)
    statistic = max(2 * gain, 0.0)
    return TestResult(statistic, float(chdtrc(df, statistic)), df), warnings


def _check_data(small: FitFingerprint, large: FitFingerprint) -> list[int] | None:
    """For each equation of the smaller, the larger's; None if their moments cannot be compared."""
    if small.n_obs != large.n_obs:
        _refuse(_OTHER_DATA)
    if small.frequencies != large.frequencies:
        _refuse("only one of them reads its weights as frequencies")
    if not (small.equations and large.equations):
        return None
    if not _close(small.equations[0].weights, large.equations[0].weights, _TOLERANCE):
        if small.components is None or large.components is None:
            return None
        if any(own.groups is None for own in small.components + large.components):
            return None  # a variance function may make up for the difference
        _not_nested("their weights or variances differ")
    if len(small.equations) != len(large.equations):
        _refuse(_OTHER_DATA)
    pairs: list[int] = []
    for ours in small.equations:
        missing = {  # standardised targets are told apart by their regressors
            g: np.count_nonzero(_locate(ours.columns, theirs.columns) < 0)
            for g, theirs in enumerate(large.equations)
            if g not in pairs and _close(ours.target, theirs.target)
        }
        if not missing:
            _refuse(_OTHER_DATA)
        pairs.append(min(missing, key=missing.__getitem__))
    return pairs


def _check_likelihoods(small: FitFingerprint, large: FitFingerprint) -> None:
    """What the counts and the options alone rule out."""
    if small.reml != large.reml or (small.reml and small.rank != large.rank):
        _refuse(_REML)
    families = [small.family, large.family]
    if small.family != large.family and families != ["normal", "t"]:
        _refuse(f"the families {families} are not nested; compare aic_")
    (order, structure), (their_order, their_structure) = small.autoregression, large.autoregression
    if (
        small.n_parameters == large.n_parameters
        or small.rank > large.rank
        or large.sigma_structure not in ("full", small.sigma_structure)
        or their_structure not in ("full", structure)
        or their_order != order
    ):
        _refuse("neither is nested in the other; compare aic_")
    scaled = small.scaled_groups, large.scaled_groups
    if large.df not in (None, small.df) or (all(scaled) and not _same_groups(*scaled)):
        _not_nested("their tails differ in df or in the groups")


def _check_nesting(
    small: FitFingerprint, large: FitFingerprint, pairs: list[int] | None
) -> list[str]:
    if small.components is None or large.components is None:
        return [_UNKNOWN]
    doubts = _check_components(small.components, large.components)
    if not (small.equations and large.equations):
        return [*doubts, _UNKNOWN]
    if pairs is None:
        return [*doubts, "their weights differ, so their targets and regressors were not compared"]
    if not _close(small.within, large.within, _TOLERANCE):
        return [*doubts, "their absorbed effects differ, so their terms were not compared"]
    if large.sigma_structure == "cumulative" and pairs != sorted(pairs):
        _refuse("their cumulative errors add up in different orders")
    for ours, g in zip(small.equations, pairs):
        doubts += _check_regressors(ours, large.equations[g], small.reml)
    return doubts or _check_restrictions(small, large, pairs)


def _check_regressors(small: Moments, large: Moments, reml: bool) -> list[str]:
    lacking = np.flatnonzero(_locate(small.columns, large.columns) < 0)
    if lacking.size:
        names = ", ".join(repr(small.names[j]) for j in lacking[:5])
        names += ", ..." if lacking.size > 5 else ""
        doubt = f"the larger lacks the regressors {names}, unless its own combine to give them"
        return [doubt + (" with determinant one, which REML needs" if reml else "")]
    if reml and len(small.names) != len(large.names):
        return ["REML needs equal regressors, and one fit has more"]
    if reml and (_locate(np.abs(small.columns), np.abs(large.columns), exactly=True) < 0).any():
        _refuse(_REML)
    return []


def _check_restrictions(
    small: FitFingerprint, large: FitFingerprint, pairs: list[int]
) -> list[str]:
    """Those of the larger must follow from the smaller's, and from the regressors it leaves out."""
    if large.restrictions is None:
        return []
    starts = np.cumsum([0] + [len(own.names) for own in large.equations])
    positions, units = [], []
    for ours, g in zip(small.equations, pairs):
        found = _locate(ours.columns, large.equations[g].columns, exactly=True)
        if (found < 0).any():
            return ["their restrictions are on regressors in different units"]
        positions += list(starts[g] + found)
        units += list(ours.target / nonzero(ours.columns[:, 0]))
    needed = (large.restrictions[:, [*positions, -1]] * [*units, 1]).T
    needed = needed / nonzero(column_norms(needed))
    if small.restrictions is not None:
        given = (small.restrictions * [*units, 1]).T
        given = given / nonzero(column_norms(given))
        needed = needed - given @ np.linalg.lstsq(given, needed, rcond=None)[0]
    if column_norms(needed).max() > 1e-7:
        _not_nested("the smaller lacks restrictions of the larger")
    return []


def _check_components(small: list[Component], large: list[Component]) -> list[str]:
    doubts = []
    for ours in small:
        if any(_contains(theirs, ours) for theirs in large):
            continue
        if not any(_may_contain(theirs, ours) for theirs in large) and not _is_weight(ours):
            _not_nested(f"the larger lacks the {_title(ours)} of the smaller")
        doubts.append(f"the larger is not known to contain the {_title(ours)} of the smaller")
    for theirs in large:
        if theirs.can_vanish or any(_contains(theirs, ours) for ours in small):
            continue
        if theirs.groups and not any(ours.groups for ours in small):
            _not_nested("the smaller lacks the fixed correlation of the larger")
        doubts.append(f"the smaller is not known to have the fixed {_title(theirs)} of the larger")
    return doubts


def _contains(large: Component, small: Component) -> bool:
    """Whether `small` is known to be a special case of `large`."""
    if not _same_groups(small.groups, large.groups):
        return False
    if small.kind == large.kind == EFFECTS:
        return bool((_locate(small.columns, large.columns) >= 0).all())
    if _is_intercept(small) and not large.fixed:
        return large.kind in ("Exchangeable", "Unstructured") or large.has_constant
    exactly = not large.can_vanish  # an estimated correlation takes times in any unit
    if (_locate(small.columns, large.columns, exactly) < 0).any():
        return False
    if large.kind == "Unstructured" and not large.fixed:
        return small.kind in ("ARMA", "Unstructured")
    ours, theirs = dict(small.fixed), dict(large.fixed)
    return (
        small.kind == large.kind
        and all(own <= other for own, other in zip(small.orders, large.orders))
        and ours.pop("by", None) in (None, theirs.pop("by", None))
        and theirs.items() <= ours.items()
    )


def _may_contain(large: Component, small: Component) -> bool:
    """False if the groups, the orders or the numbers of effects rule it out."""
    if small.groups is None or large.groups is None:
        return small.groups == large.groups
    if MATRIX in (small.kind, large.kind):  # a matrix may equal a structure with fixed parameters
        return small.kind != large.kind and not small.can_vanish
    if any(own > other for own, other in zip(small.orders, large.orders)):
        return False
    if large.kind != EFFECTS:
        return _same_groups(small.groups, large.groups) or large.groups[0] < small.groups[0]
    if small.kind not in (EFFECTS, "Exchangeable"):
        return False
    if _same_groups(small.groups, large.groups):
        return len(small.columns) <= len(large.columns)
    # (1 | a:b) is a special case of (b | a).
    return large.groups[0] < small.groups[0] <= large.groups[0] * len(large.columns)


def _is_intercept(component: Component) -> bool:
    """Whether it adds one constant to the covariance of any two rows of a group."""
    is_alone = component.has_constant and len(component.columns) == 1
    return is_alone or component.kind == "Exchangeable"


def _is_weight(component: Component) -> bool:
    """A variance function with fixed parameters, which another fit may have as its weights."""
    return component.groups is None and not component.can_vanish


def _title(component: Component) -> str:
    if component.groups is None:
        return "variance function"
    return EFFECTS if component.kind == EFFECTS else "correlation"


def _locate(columns: Array, among: Array, exactly: bool = False) -> Array:
    """Where each column stands among others, or -1. A multiple will do, unless `exactly`."""
    (lengths, cosines), (their_lengths, their_cosines) = columns.T[:, :, None], among.T
    if exactly:
        same = _close(cosines, their_cosines, _TOLERANCE) & _close(lengths, their_lengths)
    else:
        same = _close(np.abs(cosines), np.abs(their_cosines), _TOLERANCE) | (lengths == 0)
    return np.array([row.argmax() if row.any() else -1 for row in same], dtype=np.intp)


def _same_groups(first: tuple[int, float] | None, second: tuple[int, float] | None) -> bool:
    if first is None or second is None:
        return first == second
    return first[0] == second[0] and bool(_close(first[1], second[1], 1e-7))


def _close(first: Array | float, second: Array | float, absolute: float = 0.0) -> Array:
    return np.isclose(first, second, rtol=_TOLERANCE, atol=absolute, equal_nan=True)


def _not_nested(reason: str) -> NoReturn:
    _refuse(f"they are not nested, as {reason}; compare aic_")


def _refuse(reason: str) -> NoReturn:
    raise ValueError(f"The models cannot be compared by a likelihood-ratio test: {reason}.")
