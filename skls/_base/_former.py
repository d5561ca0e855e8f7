"""The hooks of the estimators that do not yet compose a `Reader` and a `LinearFit`."""
# mypy: ignore-errors

from dataclasses import replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._data import Rows
from .._runtime import warn
from ..covariance._internal import Round, uses_fitted
from ..inference._internal import Estimates, clustered_meat, hac_meat, list_terms
from . import _dependence
from ._errors import FittedErrors
from ._fixed_point import iterate_fitted
from ._parameters import as_text, in_memory, refuse
from ._reader import Batch, Formulas, listed_columns
from ._result import Description, Likelihood, rank_warning
from ._schema import Schema
from ._scoring import r2
from ._view import linear_regression


def _field(name, default=None):
    def get(self):
        return getattr(getattr(self, "_schema_", None), name, default)

    def set(self, value):
        self._schema_ = replace(self._schema_, **{name: value})

    return property(get, set)


class Former:
    _names_, _plan_, _target_names_ = _field("names"), _field("plan"), _field("targets")
    _single_target_, _weighted_ = _field("single_target"), _field("weighted")
    _n_dropped_ = _field("n_dropped", 0)

    def _former_options(self):
        options = {"roles": self._role_columns, "regressors": self._regressor_columns}
        return options | {"frequencies": self._has_frequencies()}

    def _former_description(self, stats):
        return Description(self._described(stats), self._notes(), self._details())

    def _described(self, stats):
        return stats

    def _notes(self):
        return []

    def _details(self):
        return {}

    def _has_frequencies(self):
        return False

    def _role_columns(self):
        return []

    def _regressor_columns(self, table):
        return listed_columns(table, getattr(self, "features", None))

    def _instrument_formulas(self, names):
        return []

    def _equation_names(self):
        return None

    def _read(self, X, y, sample_weight=None, *, streaming=False, **per_row):
        reader = self._reader()
        source = self._open(X, y, sample_weight, **per_row)
        texts = self._formulas() if hasattr(self, "_formulas") else []
        formulas = Formulas(texts)
        if texts:
            instruments = self._instrument_formulas(source.example.table.names)
            formulas = Formulas(texts, instruments, self._equation_names())
        batch = reader.design(source, self._schema_, formulas, streaming)
        self._publish_schema(batch.schema)
        return batch.source

    def _open(self, X, y, sample_weight, **per_row):
        source, self._schema_ = self._reader().open(X, y, sample_weight, **per_row)
        self._require_unchanged(*vars(self).pop("_pending", ()))
        return source

    def _read_new(self, X):
        check_is_fitted(self)
        return self._reader().read_new(X)

    def _table(self, X, reset):
        table = self._reader().table(X)
        if reset:
            self._publish_schema(Schema.of(table, {}))
        return table

    def _shaped(self, per_target, axis=0):
        return self._schema_.shaped(per_target, axis)

    def _require_unchanged(self, *names):
        if not hasattr(self, "_schema_"):
            self._pending = names
        elif not self._schema_.settings:
            settings = {name: as_text(getattr(self, name)) for name in names}
            self._schema_ = replace(self._schema_, settings=settings)

    def _in_memory(self, source, *options):
        return in_memory(self, source, *options)

    def _refuse(self, action, reason, **options):
        refuse(self, action, reason, **options)

    def _has_intercept(self):
        plan = self._plan_
        return bool(self.fit_intercept) if plan is None else plan.equations[0].intercept

    def _input_names(self):
        return self._schema_.inputs

    def _count_rows(self, source, later=False, sign=1):
        batch = Batch(source, self._schema_, not later, True, self._has_frequencies())
        self._schema_ = batch.counted(sign)

    def _skips_batch(self, source, sign=1):
        if not isinstance(source, Rows) or source.table.n_rows or not hasattr(self, "coef_"):
            return False
        self._count_rows(source, sign=sign)
        return True

    def _regression(self, table, target, rows, whiten):
        return linear_regression(self, table, target, rows, whiten)

    def _score(self, X, y, sample_weight, **per_row):
        return r2(self, X, y, sample_weight, **per_row)

    def _used_columns(self):
        return self._regressors_

    def _warn_of_rank(self):
        warn(rank_warning(self._schema_, self._estimates_))

    def _report(self, equations, quiet=False) -> None:
        """Set `coef_` and `intercept_`, and warn of aliased terms unless `quiet`."""
        self._estimates_ = Estimates(equations)
        self._regressors_, self._notes_ = self._estimates_.used_columns(), []
        coef = np.zeros(
            (len(equations), self.n_features_in_ if self._plan_ is None else self._plan_.n_fixed)
        )
        for row, equation in zip(coef, equations):
            row[equation.columns] = equation.values[int(equation.intercept) :]
        self.coef_ = self._shaped(coef)
        self.intercept_ = self._shaped(
            np.array([e.values[0] if e.intercept else 0.0 for e in equations])
        )
        if not quiet and any(equation.estimability for equation in equations):
            self._warn_of_rank()

    def _warn_of_vanishing_errors(self, classical) -> None:
        """Compare the reported errors, which are clustered, with each target's classical ones."""
        vanishing = []
        for equation, errors in zip(self._estimates_.equations, classical):
            is_exact_fit = (np.abs(equation.values) * 1e-10 > errors)[errors > 0].any()
            vanishing.append((equation.std_errors() < 1e-6 * errors) & (not is_exact_fit))
        found = np.concatenate(vanishing) & self._estimates_.estimable()
        if found.any():
            warn(
                f"The clustered standard errors of {list_terms(self._terms().index()[found])} are "
                "zero but for rounding, so their tests and intervals mean nothing. That happens "
                "where single clusters determine a coefficient, as with a dummy for each. To test "
                "these terms, use cov_type='classical'."
            )

    def _report_likelihood(self, loglik, n_parameters, n_obs, n_bic=None):
        likelihood = Likelihood(loglik, n_parameters, n_obs, n_bic)
        self.loglik_, self._n_obs_, self._n_parameters_ = loglik, n_obs, n_parameters
        self.aic_, self.bic_ = likelihood.aic, likelihood.bic


class FormerSandwich:
    def _cluster_columns(self):
        return _dependence.cluster_columns(self.cluster_column)

    def _role_columns(self):
        return _dependence.dependence_roles(self)

    def _regressor_columns(self, table):
        features = getattr(self, "features", None)
        return _dependence.regressors_beside(table, self._role_columns(), features)

    def _check_dependence(self):
        _dependence.check_dependence(self)

    def _check_source(self, source):
        _dependence.check_partitions(self, source)

    def _dependent_meat(self, source, scores, width, n_obs, rank):
        if self.cov_type == "cluster":
            return clustered_meat(source, self._cluster_columns(), scores, width, n_obs, rank)
        return hac_meat(source.example, self.time_column, self.max_lag, scores, width, n_obs, rank)


class FormerGrouped:
    def _former_grouped(self):
        check = getattr(self, "_check_random_terms", None)
        return {"regressors": self._regressor_columns, "check_random_terms": check}

    def _column_name(self, column):
        return self._schema_.column_name(column)

    def _report_structures(self, structures, sd, reported_sd):
        self.correlation_, self.variance_ = structures.correlation, structures.variance
        with np.errstate(divide="ignore", over="ignore"):
            self._log_sd_ = np.log(sd) - structures.log_scale
            self.sigma2_ = float(np.exp(2 * (np.log(reported_sd) - structures.log_scale)))

    def _report_variances(self, covariance, errors, theta, entries=()):
        is_later, sd = hasattr(covariance, "get"), self.sigma2_**0.5
        sd *= 1.0 if errors is None else np.exp(errors.at(theta).log_scale)
        matrix = covariance.get if is_later else lambda: covariance
        found = FittedErrors.of(self._roles_, errors, theta, sd, sd, matrix, entries, wait=is_later)
        self._variances_ = found.variances

    def _warn_of_structures(self, errors, theta, may_be_flat):
        variances = vars(self)["_variances_"]
        found = FittedErrors(self._roles_, errors.at(theta), 0.0, 1.0, variances)
        found.check(errors, theta, self.rank_, may_be_flat)

    def _count_rows(self, source, later=False, sign=1):
        super()._count_rows(source, later, sign)
        by_order = self.correlation is not None and not self.correlation.allows_ties
        if self._n_dropped_ and by_order and self.time_column is None:
            warn(
                f"{self._n_dropped_} row(s) were dropped, and without a time_column the rows "
                "around them count as consecutive. Give a time_column to keep the gaps."
            )

    def _fit_in_rounds(self, fit, source):
        if not uses_fitted(self.variance):
            return fit(Round()).result
        rows = source.example
        result, rounds, change = iterate_fitted(
            fit,
            lambda: self._fitted_values(rows.table, rows.per_row["groups"]),
            self.tol,
            self.max_iter,
        )
        self._stats_["rounds"] = rounds
        if change:
            self.converged_ = False
            if "converged" in self._stats_:
                self._stats_["converged"] = False
            warn(
                f"The fitted values in {self.variance!r} did not reach a fixed point: after "
                f"{rounds} round(s) a row's log deviation still changes by {change:.2g}. Raise "
                "max_iter if it is below 100, fix the function's parameters, or use a column of X. "
                "Fitted values near zero need constant=None or ExpVariance.",
                ConvergenceWarning,
            )
        return result
