"""The likelihood-ratio test, and the checks that two fits are nested."""

from typing import Any

import numpy as np
from scipy.special import chdtrc
from sklearn.utils.validation import check_is_fitted

from .._runtime import OnDemand, flatten, warn
from ..inference import TestResult
from ._fingerprint import Fingerprint, sharpest
from ._fit_fingerprint import FitFingerprint, migrate_fingerprint
from ._inference import LinearInference
from ._nesting import same_volume, shows_design, shows_variances, why_not_nested
from ._ratio_test import likelihood_ratio

_SANDWICHES = ("HC0", "HC1", "HC2", "HC3", "HAC", "cluster", "CR2")


def as_fit_fingerprint(model: Any) -> FitFingerprint:
    """The record of a fit that holds one, or of one that holds a sketch."""
    if isinstance(model._fingerprint_, FitFingerprint):
        return model._fingerprint_
    return migrate_fingerprint(flatten(vars(model)))["_fingerprint_"]


class NestedLikelihood(LinearInference):
    """A fit that keeps enough of its data to tell whether another is nested in it."""

    _n_parameters_: float
    #: The length of y, by which fits on other data are told apart; NaN if it is not known.
    _y_norm_: float
    #: None after `partial_fit` or Dask input, and in models of format 1.
    _fingerprint_ = OnDemand[Any]()
    _in_parts_: bool  # whether the test has to warn that it lacks the fingerprint

    def likelihood_ratio_test(self, other: "NestedLikelihood") -> TestResult:
        """Test the smaller of two nested models against the larger.

        Fits whose regressors, groups, structures or weights are not nested are refused.
        When they differ by a random effect, or by the t family's `df`, the null lies on the
        boundary and the p-value is conservative.

        Parameters
        ----------
        other : regressor
            Fitted on the same data. Weighted and generalized least squares belong to the normal
            family, and the former counts as ``method="ml"``. A system needs another system.

        Returns
        -------
        skls.inference.TestResult
            A chi-square test.
        """
        if not isinstance(other, NestedLikelihood):
            raise ValueError(
                f"other must be a weighted, generalized, system or mixed regressor, not {other!r}."
            )
        check_is_fitted(self)
        check_is_fitted(other)
        if any(isinstance(model._fingerprint_, FitFingerprint) for model in (self, other)):
            result, doubts = likelihood_ratio(as_fit_fingerprint(self), as_fit_fingerprint(other))
            for doubt in doubts:
                warn(doubt)
            return result
        for model in (self, other):
            model._check_comparable(other if model is self else self)
        small, large = sorted([self, other], key=lambda model: model._n_parameters_)
        fault = large._why_not_containing(small)
        if not fault and _gain(small, large) < -5e-5:
            fault = "the larger fits worse, so they are not nested or one is not at its maximum"
        if fault:
            raise ValueError(f"The models cannot be compared by a likelihood-ratio test: {fault}.")
        if small._in_parts_ or large._in_parts_:
            warn(
                "A fit from Dask input, partial_fit or an older release is compared by its "
                "columns' names alone. "
                "Make sure that the models are nested: in regressors, groups and weights."
            )
        elif doubt := large._doubt_of_containing(small):
            warn(f"Make sure that the models are nested: {doubt}.")
        if any(m._stats_.get("cov_type") in _SANDWICHES for m in (small, large)):
            warn(
                "A likelihood-ratio test trusts the model's own variances and independence, "
                "whatever cov_type is. wald_test and anova use the robust covariance."
            )
        df = large._n_parameters_ - small._n_parameters_
        statistic = max(2 * _gain(small, large), 0.0)
        return TestResult(statistic, float(chdtrc(df, statistic)), df)

    def _check_comparable(self, other: "NestedLikelihood") -> None:
        """Refuse a likelihood that no test against `other` can use."""
        if np.size(self.loglik_) > 1:
            raise ValueError(
                "A likelihood-ratio test needs one likelihood, and this fit has one for each "
                "target. Fit each target apart, or use SURRegressor."
            )

    def _why_not_containing(self, small: Any) -> str:
        """Why a fit with no more parameters is no special case of this one, or an empty string."""
        return _not_nested(small, self)

    def _doubt_of_containing(self, small: Any) -> str:
        """What the fingerprints could not check, or an empty string."""
        inner, outer = _fingerprints(small, self)
        if not (inner and outer):
            return ""
        if not shows_design(outer, self.rank_):
            if outer.is_coarse:
                return "with so few distinct values of y, only rows in one order can be compared"
            if not _are_named(small, self):
                return "their regressors have no names, and are too many to compare"
        if not outer.log_linear and not shows_variances(inner, outer):
            return "the larger's variance function is not known to contain the smaller's"
        return ""


def _fingerprints(
    small: NestedLikelihood, large: NestedLikelihood
) -> tuple[Fingerprint, Fingerprint] | tuple[None, None]:
    inner, outer = small._fingerprint_, large._fingerprint_
    return sharpest(inner, outer) if inner and outer else (None, None)


def _are_named(*models: NestedLikelihood) -> bool:
    return all(hasattr(model, "feature_names_in_") for model in models)


def _gain(small: NestedLikelihood, large: NestedLikelihood) -> float:
    return float(np.squeeze(large.loglik_)) - float(np.squeeze(small.loglik_))


def _counts_rows(model: NestedLikelihood) -> bool:
    return model._weighted_ and getattr(model, "weight_kind", None) == "frequency"


def _not_nested(small: NestedLikelihood, large: NestedLikelihood) -> str:
    """Why two fits are no nested pair, as far as that can be seen, or an empty string."""
    models = (small, large)
    families = [model._stats_.get("family", "normal") for model in models]
    methods = [model._stats_.get("method", "ml") for model in models]
    inner, outer = _fingerprints(small, large)
    other_y = abs(small._y_norm_ - large._y_norm_) > 1e-11 * large._y_norm_
    if (
        other_y
        or small._n_obs_ != large._n_obs_
        or (inner and outer and inner.target != outer.target)
    ):
        if any(model._plan_ and model._plan_.equations[0].offsets for model in models):
            return "their targets, rows or offsets differ. wald_test tests a coefficient's value"
        return "they were fitted on different targets or rows"
    if _counts_rows(small) != _counts_rows(large):
        return "only one of them reads its weights as frequencies"
    within, equal = _compare_designs(small, large)
    if methods[0] != methods[1] or (methods[0] == "reml" and not equal):
        return (
            "REML likelihoods are nested only in each other, for equal fixed effects in equal "
            "units; use 'ml'"
        )
    if families[0] != families[1] and families != ["normal", "t"]:
        return f"the families {families} are not nested; compare aic_"
    if small._n_parameters_ == large._n_parameters_ or not within:
        return "neither is nested in the other; compare aic_"
    if not _tails_nested(small, large):
        return "they are not nested, as their tails differ in df or in the groups; compare aic_"
    if inner and outer and (reason := why_not_nested(inner, outer)):
        return f"they are not nested, as {reason}; compare aic_"
    return ""


def _compare_designs(small: NestedLikelihood, large: NestedLikelihood) -> tuple[bool, bool]:
    """Whether the smaller design may lie within the larger, and whether they may be equal.

    Names decide only where the fingerprints cannot.
    """
    inner, outer = _fingerprints(small, large)
    if inner and outer and shows_design(inner, small.rank_) and shows_design(outer, large.rank_):
        return True, small.rank_ == large.rank_ and same_volume(inner, outer, small.rank_)
    ours, theirs = (set(model._terms().index()) for model in (small, large))
    return ours <= theirs or not _are_named(small, large), ours == theirs


def _tails_nested(small: NestedLikelihood, large: NestedLikelihood) -> bool:
    """A robust family scales whole groups, so these matter even without random effects."""
    df = getattr(large, "df", None)
    if df is not None and getattr(small, "df", None) != df:
        return False
    inner, outer = _fingerprints(small, large)
    return not (inner and outer) or inner.scaled_groups in (None, outer.scaled_groups)
