"""Which options of a system compose, and its solution under them."""

from dataclasses import fields, replace
from functools import partial
from typing import Self

from .._base import warn_unless
from .._data import Source
from .._runtime import Later, progress, serial_blas, warn
from ..inference._internal import Meat, Terms
from ..linalg._internal import semidefinite_root
from ._fingerprint import refusal, system_fingerprint
from ._fit import Options, SystemFit
from ._instruments import warn_of_dot
from ._reading import SystemReader
from ._reduce import Layout, Summaries
from ._scores import RowScores


class SystemSolver(SystemReader):
    """From summaries to the fitted attributes."""

    dof_correction: str | None
    max_iter: int
    verbose: bool

    def _check_options(self) -> None:
        self._check_dependence()
        if self.sigma is not None:
            self._refuse(
                "a known sigma",
                "it concerns the estimation of sigma",
                sigma_structure=self.sigma_structure != "full",
                shrinkage=self.shrinkage > 0,
                dof_correction=self.dof_correction is not None,
                method=self.method == "iterated" and self.ar_order == 0,
            )
        if self.sigma_structure == "diagonal":
            reason = "there is nothing to shrink"
            self._refuse("sigma_structure='diagonal'", reason, shrinkage=self.shrinkage > 0)
        if self.instruments is not None:
            self._check_instruments()
        if self.ar_order:
            self._refuse(
                "ar_order",
                "autoregressive errors are fitted on complete rows, with the classical covariance. "
                "To mark a gap, fill its row with any numbers and give it the weight zero",
                missing=self.missing != "raise",
                cov_type=self.cov_type != "classical",
            )
        else:
            self._refuse("ar_order=0", "set ar_order too", ar_structure=self.ar_structure == "full")

    def _check_instruments(self) -> None:
        self._refuse(
            "instruments",
            "every column would be a regressor, so name each equation's own",
            equations=self.equations is None,
        )
        self._refuse(
            "instruments",
            "the equations must share their rows and first stage. Use missing='drop'",
            missing=self.missing == "use",
        )
        self._refuse(
            "instruments",
            "filtering the errors would call for lagged instruments. Use cov_type='HAC'",
            ar_order=self.ar_order > 0,
        )

    def _refuse_second_pass(self, action: str) -> None:
        self._refuse(
            action,
            "it needs the earlier rows themselves, so call fit",
            ar_order=self.ar_order > 0,
            cov_type=self.cov_type != "classical",
        )

    def _solve(self, source: Source, layout: Layout, summaries: Summaries) -> Self:
        targets, name = self._target_names_, type(self).__name__
        intercepts = [bool(self.fit_intercept)] * len(targets)
        if self._plan_ is not None:
            intercepts = [equation.intercept for equation in self._plan_.equations]
        terms = Terms(self._names_, targets, layout.columns, intercepts)
        options = Options(**{field.name: getattr(self, field.name) for field in fields(Options)})
        with serial_blas(sum(map(len, layout.columns)) < 1000):
            with progress(name, self.verbose, "change") as on_step:
                fit = SystemFit(summaries, layout, terms, options, self._instruments(), on_step)
            meat = self._meat(fit, source)
            self._report(fit.equations(meat))
            df = meat.df if meat is not None and self.cov_type == "cluster" else fit.df
            self._estimates_ = replace(self._estimates_, system_df=df)
            self._report_errors(fit.system, fit.step)
            self._report_fit(fit)
        self._layout_, self._summaries_ = layout, summaries
        self._fingerprint_ = Later(
            partial(
                system_fingerprint,
                summaries,
                layout,
                terms,
                options,
                loglik=self.loglik_,
                n_parameters=fit.n_parameters,
                n_obs=fit.n_obs,
                rank=fit.rank,
                restrictions=fit.restrictions,
                refusal=refusal(
                    self.instruments is not None, self.sigma is not None, self.shrinkage
                ),
            )
        )
        if self.cov_type == "cluster":
            self._warn_of_vanishing_errors([own.std_errors() for own in fit.equations(None)])
        if self._plan_ is not None and fit.instrumented and not fit.instrumented.first_stages:
            warn_of_dot(self._plan_)
        for doubt in filter(None, fit.doubts):
            warn(doubt)
        warn_unless(self.converged_, name, self.max_iter, self.max_iter)
        return self

    def _meat(self, fit: SystemFit, source: Source) -> Meat | None:
        """A robust covariance takes one more pass."""
        if self.cov_type == "classical":
            return None
        scores = RowScores(fit.system, fit.step, fit.layout, self._allows_nan(), fit.shares)
        if self.cov_type == "HC0":
            products = source.reduce(scores.products, lambda first, second: first + second)
            return Meat(semidefinite_root(products), fit.df)
        return self._dependent_meat(source, scores, len(fit.system.owner), fit.n_obs, fit.rank)
