"""The steps of a fit whose covariance is described by structures."""

from functools import partial

from .._base import (
    Fingerprint,
    Outcome,
    Sketcher,
    with_positions,
)
from .._data import Roles, Rows, encode, require_rows
from .._runtime import SMALL, Array, Later, norm, progress, serial_blas, warn
from ..covariance._internal import ErrorModel, Round
from ._attributes import GLSAttributes
from ._profile import Profile
from ._sensitivity import Uncertainty, between_within, uncertainty_of
from ._solved import Solved


class StructuredGLS(GLSAttributes):
    """Estimates `correlation` and `variance`. Its subclass holds the parameters."""

    tol: float
    verbose: bool

    def _fit_round(self, rows: Rows, roles: Roles, earlier: Round) -> Outcome:
        solved = self._solve_structured(rows, roles, earlier)
        self._report_fit(solved, roles)
        return Outcome(solved, solved.errors, solved.optimum.x)

    def _solve_structured(self, rows: Rows, roles: Roles, earlier: Round) -> Solved:
        require_rows(rows.n_observations)
        labels = roles.groups(rows.table, rows.per_row["groups"])
        codes = None if labels is None else encode(labels)[0]
        errors = ErrorModel(
            self.correlation, self.variance, roles, rows.table, codes, rows.weights, earlier
        )
        X, Y, weights = rows.table.numeric(roles.features), rows.Y, rows.weights
        is_cheap = self.correlation is not None and self.correlation._has_cheap_slopes()
        is_light = self.variance is None and is_cheap
        detached, intercept = is_light and X.size + Y.size <= SMALL, self._has_intercept()
        if detached:  # reports can then wait until they are read
            X, Y, weights = X.copy(), Y.copy(), None if weights is None else weights.copy()
        with serial_blas(), rows.naming_bad_values(roles.features):
            profile = Profile(X, Y, errors, intercept, self.method == "reml")
            with progress(type(self).__name__, self.verbose, "relative loglik") as on_step:
                optimum = profile.maximize(self.tol, self.max_iter, on_step)
            fit = profile.fit(optimum.x)
            fingerprint = Later(partial(_fingerprint, X, Y, weights, errors, intercept), detached)
            sensitivity, df = self._sensitivity(profile, optimum.x, detached), None
        if self.df_method == "between-within" and self.correlation is not None:
            df = between_within(X[errors.order], errors.layout, intercept, fit.design.rank)
        norms = fit.tally.n_rows**0.5, norm(Y)
        return Solved(fit, *norms, errors, optimum, fingerprint, sensitivity, df, detached)

    def _sensitivity(self, profile: Profile, theta: Array, wait: bool) -> Later[Uncertainty] | None:
        if not theta.size:
            return None
        if profile.errors.has_affordable_slopes:
            kenward_roger = self.df_method == "kenward-roger"
            return Later(partial(uncertainty_of, profile, theta, kenward_roger), wait)
        if self.df_method in ("satterthwaite", "kenward-roger"):
            warn(
                f"The groups are too large for the derivatives of {self.correlation!r}, so the "
                "degrees of freedom are the residual ones. Set df_method='residual' to accept that."
            )
        return None


def _fingerprint(
    X: Array, Y: Array, weights: Array | None, errors: ErrorModel, intercept: bool
) -> Fingerprint:
    def sketch(y: Array) -> Fingerprint:
        sketcher = Sketcher(y, weights)
        return sketcher.structured(sketcher.sketch(X[sketcher.rows], intercept), errors)

    return with_positions(sketch, Y[:, 0])
