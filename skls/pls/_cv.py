"""PLS with the number of components chosen by cross-validation."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv

from .._base import at_least, fitting, one_of
from .._data import Rows, require_rows, warn_if_mismatched
from .._runtime import Array, serial_blas
from ._algorithms import Algorithm, Nipals, Simpls
from ._base import PLSEstimator, advising_on_nan
from ._folds import Folds, Split
from ._model import Settings
from ._routes import Fit, fit_arrays, worth_squaring
from ._tall import fit_summary, is_trustworthy

_ALGORITHMS: dict[str, Algorithm] = {"simpls": Simpls(), "nipals": Nipals()}


class PLSCV(PLSEstimator):
    """Partial least squares that chooses its number of components by cross-validation.

    Each fold is centred and scaled on its training rows alone. The model is then refitted on all
    rows, and has the attributes and methods of `SIMPLSPLS` or `NIPALSPLS`.

    Parameters
    ----------
    max_components : int, default=20
        The most components to try. Past a fold's rank its error stays constant.
    algorithm : {"simpls", "nipals"}, default="simpls"
        The model of `SIMPLSPLS`, or that of `NIPALSPLS`, which is computed by its kernel solver.
    cv : int, splitter or iterable of (train, test), optional
        As in scikit-learn; by default five folds without shuffling.
    rule : {"min", "one-se"}, default="min"
        Take the lowest mean error, or the fewest components within one standard error of it.
    scale : bool or "x", default=True
        Scale X and Y to unit variance, X alone, or neither.

    Attributes
    ----------
    mse_path_ : ndarray of shape (max_components, n_folds)
        Weighted mean squared test error in the units of y, averaged over the targets. Folds whose
        test rows all have weight zero are left out.
    n_components_ : int
        The chosen number.
    solver_ : {"simpls", "kernel"}
        The algorithm that ran.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)

    Examples
    --------
    >>> from skls import PLSCV
    >>> from skls.datasets import load_tecator
    >>> X, Y = load_tecator(return_X_y=True)
    >>> PLSCV(cv=5).fit(X, Y["fat"]).mse_path_.shape
    (20, 5)
    """

    _parameter_constraints = {
        "max_components": [at_least(1)],
        "algorithm": [one_of(*_ALGORITHMS)],
        "cv": ["cv_object"],
        "rule": [one_of("min", "one-se")],
        "scale": ["boolean", one_of("x")],
    }

    def __init__(
        self,
        max_components: int = 20,
        *,
        algorithm: str = "simpls",
        cv: Any = None,
        rule: str = "min",
        scale: bool | str = True,
    ) -> None:
        self.max_components = max_components
        self.algorithm = algorithm
        self.cv = cv
        self.rule = rule
        self.scale = scale

    @fitting(fresh=True)
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Cross-validate, choose, and refit on all rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array-like of shape (n_samples,), optional
            Weights both the fits and the test errors.
        groups : array-like of shape (n_samples,), optional
            For a splitter that takes groups, such as `GroupKFold`.

        Returns
        -------
        self
        """
        rows = self._read(X, y, sample_weight)
        if not isinstance(rows, Rows):
            raise ValueError("PLSCV cannot split Dask input. Fit SIMPLSPLS or NIPALSPLS instead.")
        require_rows(rows.n_observations)
        warn_if_mismatched(X=X, groups=groups)
        settings = Settings(_ALGORITHMS[self.algorithm], self.max_components, self.scale)
        with advising_on_nan():
            X, Y = rows.table.finite(), rows.targets.finite()
        folds = Folds(X, Y, rows.weights, self._splits(rows, groups))
        with serial_blas(min(X.shape) < 1000):
            errors = folds.error_path(settings)
        self.mse_path_ = errors**2
        settings = replace(settings, n_components=self._choose(errors))
        fit = _refit(folds, settings)
        self._report(fit, settings)
        self._report_scores(rows, fit.scores)
        return self

    def _splits(self, rows: Rows, groups: ArrayLike | None) -> list[Split]:
        weights = np.ones(len(rows.Y)) if rows.weights is None else rows.weights
        everything, y = np.arange(len(weights)), self._shaped(rows.Y, axis=1)
        given = check_cv(self.cv).split(rows.table.numeric(), y, groups)
        splits = [(everything[train], everything[test]) for train, test in given]
        splits = [(train, test) for train, test in splits if weights[test].any()]
        if not splits or not all(weights[train].any() for train, _ in splits):
            raise ValueError(
                "cv must give at least one split with test rows, and training rows in every "
                "split; a row of weight zero does not count."
            )
        return splits

    def _choose(self, errors: Array) -> int:
        path = (errors / (errors.max() or 1.0)) ** 2
        mean, n_folds = path.mean(axis=1), path.shape[1]
        bar = mean.min() * (1 + 1e-10) + 1e-26  # a gain within rounding is none
        if self.rule == "one-se":
            if n_folds < 2:
                raise ValueError("rule='one-se' needs a cv with at least two folds.")
            bar += path[mean.argmin()].std(ddof=1) / np.sqrt(n_folds)
        return int(np.argmax(mean <= bar)) + 1


def _refit(folds: Folds, settings: Settings) -> Fit:
    if folds.whole is not None:
        model = fit_summary(folds.whole, settings)
        if not worth_squaring(folds.X) or is_trustworthy(model, settings):
            return Fit(model, folds.whole)
    return fit_arrays(folds.X, folds.Y, folds.weights, settings)
