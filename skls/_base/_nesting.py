"""Whether one fit is a special case of another, judged by their fingerprints."""

import numpy as np

from .._runtime import Array, column_norms, nonzero
from ..linalg._internal import thin_svd, upper_triangle
from ._fingerprint import CorrelationTerm, Fingerprint, RandomTerm

_TOLERANCE = 1e-6  # a column's copy in single precision is the same column
_ROUNDING = 1e-13
#: The other kinds that each kind of correlation contains. An unlisted kind may contain any.
_CONTAINS = {
    "AR1": (),
    "ARMA": (),  # beside what `_series_nested` finds
    "Exchangeable": (),
    "Spatial": (),  # beside what `_space_nested` finds
    "Unstructured": ("AR1", "ARMA", "Exchangeable", "Spatial"),
}


def why_not_nested(small: Fingerprint, large: Fingerprint) -> str:
    """What the smaller fit has that the larger cannot match, or an empty string."""
    if not spans(large.design, small.design):
        return "the regressors of the larger do not span those of the smaller"
    if not _variances_nested(small, large):
        return "their weights or variances differ, beyond what the larger estimates"
    if not _correlation_nested(small, large):
        return "the larger lacks the correlation of the smaller, on the same groups and times"
    if not all(_has_term(large, term) for term in small.random_terms):
        return "the larger lacks random effects of the smaller, on the same groups"
    return ""


def shows_design(fingerprint: Fingerprint, rank: int) -> bool:
    """Whether the sketch keeps all dimensions of the design, and has room to show another."""
    design = fingerprint.design
    values = thin_svd(design / nonzero(column_norms(design)))[1]
    generic = np.column_stack([design / nonzero(column_norms(design)), fingerprint.spare])
    return bool((values > 1e-10).sum() == rank < (thin_svd(generic)[1] > 1e-10).sum())


def same_volume(first: Fingerprint, second: Fingerprint, rank: int) -> bool:
    """For designs of one span: whether REML's term log det X'X is the same for both."""

    def log_volume(design: Array) -> float:
        norms = nonzero(column_norms(design))
        _, values, right = thin_svd(design / norms)
        rows = (right[:rank] * norms).T[np.argsort(-norms)]
        return np.log(values[:rank]).sum() + np.log(np.abs(upper_triangle(rows).diagonal())).sum()

    return not rank or bool(abs(log_volume(first.design) - log_volume(second.design)) < 1e-4)


def spans(basis: Array, columns: Array, slack: float = 0.0) -> bool:
    """Whether each column is a combination of `basis`, up to the rounding of that combination."""
    left, values, _ = thin_svd(basis / nonzero(column_norms(basis)))
    left, values = left[:, values > _ROUNDING], values[values > _ROUNDING]
    along = left.T @ columns
    allowed = _TOLERANCE * column_norms(columns) + _ROUNDING * column_norms(along / values[:, None])
    return bool((column_norms(columns - left @ along) <= allowed + slack).all())


def _variances_nested(small: Fingerprint, large: Fingerprint) -> bool:
    return not large.log_linear or shows_variances(small, large)


def shows_variances(small: Fingerprint, large: Fingerprint) -> bool:
    """Whether the smaller's log deviations lie along the larger's known directions."""
    free = np.column_stack([large.ones, large.log_sd_directions])
    needed = np.column_stack([small.log_sd - large.log_sd, small.log_sd_directions])
    return spans(free, needed, slack=_TOLERANCE * float(np.linalg.norm(large.ones)))


def _correlation_nested(small: Fingerprint, large: Fingerprint) -> bool:
    inner, outer = small.correlation, large.correlation
    if inner is None:
        return outer is None or outer.fixed is None
    if inner.kind == "Exchangeable" and (outer is None or outer.fixed is None):
        intercept = RandomTerm(inner.groups or 0, small.ones[:, None], True)
        if any(_term_nested(intercept, term) for term in large.random_terms):
            return True
    if outer is None:
        return False
    if inner.series and outer.series and "ARMA" in (inner.kind, outer.kind):
        return inner.groups == outer.groups and _series_nested(inner, outer)
    if (inner.space or outer.space) and all(term.space or term.series for term in (inner, outer)):
        return inner.groups == outer.groups and _space_nested(inner, outer)
    if inner.kind == outer.kind:
        return inner.groups == outer.groups and _same_kind_nested(inner, outer)
    if "sigma" in (inner.kind, outer.kind):  # a matrix may equal a structure at fixed parameters
        return inner.fixed is not None
    contained = outer.kind not in _CONTAINS or inner.kind in _CONTAINS[outer.kind]
    custom = outer.kind == "Unstructured" and inner.kind not in _CONTAINS
    by_visit = outer.kind == "Unstructured" and outer.places and inner.places
    if by_visit and not any(spans(outer.places[0], places) for places in inner.places):
        return False  # its times or coordinates differ between groups at one visit
    return inner.groups == outer.groups and outer.fixed is None and (contained or custom)


def _same_kind_nested(inner: CorrelationTerm, outer: CorrelationTerm) -> bool:
    if not np.isclose(inner.pattern, outer.pattern, rtol=_TOLERANCE, atol=1e-12):
        return False
    if outer.fixed is None:
        return True
    if inner.fixed is None or inner.fixed.shape != outer.fixed.shape:
        return False
    return bool(np.allclose(inner.fixed, outer.fixed, rtol=_TOLERANCE, atol=0))


def _series_nested(inner: CorrelationTerm, outer: CorrelationTerm) -> bool:
    """Each side of the smaller is of no higher order, or equals a fixed side of the larger."""
    assert inner.series is not None
    assert outer.series is not None
    (ar, ma, gap), (outer_ar, outer_ma, outer_gap) = inner.series, outer.series
    if not np.isclose(inner.pattern, outer.pattern, rtol=_TOLERANCE, atol=1e-12):
        return False
    has_any_unit = len(ar) == 1 and not ma.any() and np.isnan(outer_ar).any()
    if not (has_any_unit or np.isclose(gap, outer_gap, rtol=_TOLERANCE, atol=0)):
        return False
    for small, large in ((ar, outer_ar), (ma, outer_ma)):
        small, large = np.r_[small, np.zeros(len(large))], np.r_[large, np.zeros(len(small))]
        if not (np.isnan(large) | np.isclose(small, large, rtol=_TOLERANCE, atol=0)).all():
            return False
    return True


def _space_nested(inner: CorrelationTerm, outer: CorrelationTerm) -> bool:
    """The same kind at the same distances, with the larger's parameters estimated or equal."""
    small, large = _in_space(inner), _in_space(outer)
    if outer.series and np.isnan(outer.series[0]).any() and not np.nansum(np.abs(outer.series[1])):
        large = "exponential", np.array([np.nan, 0.0])  # higher orders contain AR1
    if small is None or large is None or small[0] != large[0]:
        return False
    if not np.isclose(inner.pattern, outer.pattern, rtol=_TOLERANCE, atol=1e-12):
        return False
    equal = np.isclose(small[1], large[1], rtol=_TOLERANCE, atol=0)
    return bool((np.isnan(large[1]) | equal).all())


def _in_space(term: CorrelationTerm) -> tuple[str, Array] | None:
    """`CorrelationTerm.space`. AR1 is the exponential kind, with rho = exp(-1 / range)."""
    if term.series is None:
        return term.space
    ar, ma, gap = term.series
    if len(ar) != 1 or ma.any() or ar[0] < 0:
        return None
    return "exponential", np.array([-1 / np.log(ar[0]) / gap, 0.0])


def _has_term(large: Fingerprint, term: RandomTerm) -> bool:
    """As random effects, or as a correlation that can mimic them."""
    if any(_term_nested(term, other) for other in large.random_terms):
        return True
    outer = large.correlation
    if outer is None or outer.fixed is not None or outer.groups != term.groups:
        return False
    if outer.kind == "Unstructured" and outer.places:
        (visits,), free = outer.places, np.column_stack([large.ones, large.log_sd_directions])
        if spans(free, visits):  # with a variance for each visit, it is any covariance of visits
            return spans(visits, term.columns)
    return outer.contains_constant and spans(large.ones[:, None], term.columns)


def _term_nested(inner: RandomTerm, outer: RandomTerm) -> bool:
    if inner.groups != outer.groups:  # (1 | a:b) is a special case of (b | a)
        if inner.probes is None or outer.probes is None or not inner.probes.any():
            return False
        return spans(outer.probes, inner.probes)
    if not outer.diagonal:
        return spans(outer.columns, inner.columns)
    if not inner.diagonal and inner.columns.shape[1] > 1:
        return False
    return all(
        any(spans(theirs[:, None], ours[:, None]) for theirs in outer.columns.T)
        for ours in inner.columns.T
    )
