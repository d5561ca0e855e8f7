"""From a solution to a mixed model's fitted attributes."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data import Rows
from .._runtime import Array, Later, norm
from ..covariance._internal import Structures
from ..inference._internal import Estimates
from ._families import new_family
from ._fingerprint import fingerprint_of
from ._levels import between_within
from ._options import MixedOptions
from ._problem import MixedProblem, MixedSolution
from ._report import equation_of, variance_shares
from ._uncertainty import entries_of


class MixedAttributes(MixedOptions):
    """The last step of a fit, and the only one that sets attributes."""

    def _report_fit(self, problem: MixedProblem, solution: MixedSolution) -> None:
        standardize, levels, errors = problem.standardize, solution.levels, solution.errors
        design = standardize.design
        sd = standardize.unit * solution.sigma
        by_levels, self.df_resid_ = between_within(levels, standardize)
        self._report_estimates(problem, solution, by_levels)
        inner = problem.factors[levels.innermost or 0]
        self._roles_, self.rank_ = replace(problem.roles, group=inner.group), design.rank
        self._report_search(problem, solution)
        self._report_effects(solution)
        self._report_rows(problem, solution)
        structures = Structures(None, None) if errors is None else errors.at(solution.theta)
        self._report_structures(structures, sd, sd)
        self._report_errors_of_variances(problem, solution)
        if errors is not None:
            self._warn_of_structures(errors, solution.theta, may_be_flat=True)
        counts = [len(sizes) for sizes in levels.sizes]
        self._stats_ = {
            "n_groups": counts[0] if len(counts) == 1 else dict(zip(solution.random.names, counts)),
            "family": self.family,
            **({} if self.tails_ is None else {"tails": self.tails_}),
            **({} if self.df_ is None else {"df": self.df_}),
            **({"effects_held": solution.rows.held} if solution.rows else {}),
            **structures.stats(),
            **variance_shares(problem, solution, np.atleast_1d(self.coef_)),
            "method": self.method,
            "df_method": self.df_method,
            "cov_type": "pooled sandwich" if problem.cov_type == "auto" else problem.cov_type,
            "singular": self.singular_,
            "converged": self.converged_,
        }

    def _report_estimates(
        self, problem: MixedProblem, solution: MixedSolution, by_levels: Array
    ) -> None:
        """The coefficients now. Their degrees of freedom may wait."""
        self._report([equation_of(problem, solution, "residual", by_levels)])
        equation = partial(equation_of, problem, solution, self.df_method, by_levels)
        self._estimates_ = Later(lambda: Estimates([equation()]), problem.is_light)

    def _report_errors_of_variances(self, problem: MixedProblem, solution: MixedSolution) -> None:
        if problem.is_light and len(problem.factors) == 1:
            entries = entries_of(problem.factors[0].entries)
            covariance = Later(lambda: solution.sensitivity.get().covariance)
            self._report_variances(covariance, None, solution.theta, entries)
            return
        known = solution.sensitivity.get()
        errors = solution.errors if len(known.covariance) > 1 + len(known.entries) else None
        self._report_variances(known.covariance, errors, solution.theta, known.entries)

    def _report_search(self, problem: MixedProblem, solution: MixedSolution) -> None:
        standardize, search, source = problem.standardize, solution.search, problem.source
        n, rank = standardize.summary.n_rows, standardize.design.rank
        offset = 0.0 if standardize.exact else standardize.loglik_offset(problem.reml)
        self.solver_, self.n_iter_, self.converged_ = search.solver, search.n_iter, search.converged
        self.loglik_path_ = np.array(search.path) + offset
        in_variances = (
            sum(int(factor.entries.sum()) for factor in problem.factors) + 1 + len(solution.theta)
        )
        n_parameters = rank + in_variances + problem.family.n_parameters
        self._report_likelihood(
            float(self.loglik_path_[-1]), n_parameters, n, n - rank if problem.reml else n
        )
        fingerprint = fingerprint_of(problem, solution)
        self._fingerprint_, self._in_parts_ = fingerprint, fingerprint is None
        if isinstance(source, Rows):
            self._y_norm_ = norm(source.Y)
        else:
            self._y_norm_ = np.nan if self._weighted_ else standardize.y_norm()
        kept = source.example.table.kept
        self._rows_ = (
            np.flatnonzero(kept) if kept is not None and solution.random.labels[0] is None else None
        )

    def _report_rows(self, problem: MixedProblem, solution: MixedSolution) -> None:
        table, self.tails_ = problem.source.example.table, problem.tails
        self.row_weights_ = self._row_residuals_ = None
        if solution.rows is not None:
            self.row_weights_ = table.spread(solution.rows.weights)
            self._row_residuals_ = table.spread(solution.rows.residuals)
        elif self.tails_ == "rows":  # without factors, each row is a group
            self.row_weights_ = table.spread(solution.weights)

    def _report_effects(self, solution: MixedSolution) -> None:
        random = self._random_ = solution.random
        self.df_, self.singular_, self.group_weights_ = (
            solution.df,
            solution.singular,
            solution.weights,
        )
        family, columns = (
            new_family(self.family if solution.rows is None else "normal", self.df_),
            [],
        )
        for k, effects in enumerate(random.effects):
            means, scales = effects.raw()
            spread = family.sd_per_scale(random.scale_sizes(k))[:, None]
            errors = np.multiply(scales, spread, out=scales, where=scales > 0)
            columns.append(
                (
                    random.labels[k],
                    effects.basis.names(self._names_),
                    means,
                    errors,
                    effects.covariance,
                )
            )
        values = (
            columns[0]
            if len(columns) == 1
            else [dict(zip(random.names, same)) for same in zip(*columns)]
        )
        (
            self.groups_,
            self.effect_names_,
            self.random_effects_,
            self.random_effects_se_,
            self.effects_cov_,
        ) = values
