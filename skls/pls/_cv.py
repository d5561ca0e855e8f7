"""PLS with the number of components chosen by cross-validation."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import Batch, at_least, fitting, one_of
from .._data import Rows, is_dask, require_rows, warn_if_mismatched
from .._runtime import Array, warn
from ..exceptions import InferenceWarning
from ..inference import Summary
from ..inference._internal import Terms, check_level, t_table
from ._algorithms import ALGORITHMS
from ._base import PLSEstimator, advising_on_nan
from ._folds import Folds, SparseFolds, SummaryFolds
from ._leave_one_out import SingleRowFolds
from ._model import Model, Settings, regressors_of
from ._splits import Coverage, fold_labels, read_splits
from ._validation import FoldResults, FoldSource, cross_validate


class PLSCV(PLSEstimator):
    """Partial least squares that chooses its number of components by cross-validation.

    Each fold is centred and scaled on its training rows alone. The model is then refitted on all
    rows, and has the attributes and methods of `SIMPLSPLS` or `NIPALSPLS`.

    Parameters
    ----------
    max_components : int, default=20
        The most components to try. Past a fold's rank its error stays constant. `fit` warns if
        the error still falls at the last one, and X has room for more.
    algorithm : {"simpls", "nipals"}, default="simpls"
        The model of `SIMPLSPLS`, or that of `NIPALSPLS`, which is computed by its kernel solver.
    cv : int, splitter or iterable of (train, test), optional
        As in scikit-learn; by default five folds without shuffling. With Dask input the test sets
        must be disjoint, and each split must train on all other rows.
    rule : {"min", "one-se"}, default="min"
        Take the lowest mean error, or the fewest components within one standard error of it.
        Several targets count in their own units, whatever `scale` is.
    scale : bool or "x", default=True
        Scale X and Y to unit variance, X alone, or neither.

    Attributes
    ----------
    mse_path_ : ndarray of shape (max_components, n_folds)
        Weighted mean squared test error in the units of y, averaged over the targets. Folds whose
        test rows all have weight zero are left out.
    rmsecv_ : ndarray of shape (max_components + 1,) or (max_components + 1, n_targets)
        Weighted root mean squared error over all test rows, in the units of y, for 0, 1, 2, ...
        components. With none, each fold predicts its training mean; `fit` warns if that is best.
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
    >>> model = PLSCV(cv=5).fit(X, Y["fat"])
    >>> model.mse_path_.shape, model.rmsecv_.shape, model.summary().table.shape
    ((20, 5), (21,), (101, 6))
    """

    _parameter_constraints = {
        "max_components": [at_least(1)],
        "algorithm": [one_of(*ALGORITHMS)],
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
        labels: dict[str, Any] = {"cv": fold_labels(self.cv, X, y, groups)} if is_dask(X) else {}
        batch = self._reader().read(X, y, sample_weight, **labels)
        with advising_on_nan():
            folds = self._split(batch, groups)
        settings = Settings(ALGORITHMS[self.algorithm], self.max_components, self.scale)
        fit, results = cross_validate(folds, settings, self.rule)
        self._publish(batch.schema, fit)
        self._folds_, self.mse_path_ = results, (results.errors[1:] ** 2).mean(axis=2)
        if not results.beats_the_mean():
            warn(
                "No number of components predicts the test rows better than the mean of y does; "
                "see rmsecv_. Do not rely on this model: check that X bears on y, and that each "
                "fold of cv resembles the other rows.",
                InferenceWarning,
            )
        elif results.still_falls() and _has_room(fit.model, self.max_components):
            warn(
                f"The cross-validated error still falls at max_components={self.max_components}, "
                "so more components may predict better; see rmsecv_. Raise max_components.",
                InferenceWarning,
            )
        return self

    def get_metadata_routing(self) -> Any:
        """Return the metadata requests. By default `fit` asks for `groups` just if `cv` does."""
        routing = super().get_metadata_routing()
        if routing.fit.requests.get("groups", False) is None:
            if hasattr(self.cv, "get_metadata_routing"):
                wanted = self.cv.get_metadata_routing().consumes("split", ["groups"])
                routing.fit.add_request(param="groups", alias=bool(wanted))
            elif not hasattr(self.cv, "split"):  # any other splitter may or may not use them
                routing.fit.add_request(param="groups", alias=False)
        return routing

    @property
    def rmsecv_(self) -> Array:
        """The error over all test rows, for 0, 1, ..., `max_components` components."""
        return self._schema_.shaped(self._fold_results(AttributeError).pooled_errors(), axis=1)

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the coefficients with jackknife errors from the folds, and approximate t tests.

        The folds must be a partition of the rows, or several, as those of `RepeatedKFold` are.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.

        Returns
        -------
        skls.inference.Summary
        """
        folds, targets = self._fold_results(), self._schema_.targets
        errors, df = folds.jackknife()
        columns = [np.arange(self.n_features_in_)] * len(targets)
        index = Terms(self._schema_.names, targets, columns, [True] * len(targets)).index()
        values = np.column_stack([np.atleast_1d(self.intercept_), np.atleast_2d(self.coef_)])
        dfs = pd.Series(df, index, name="df")
        table = t_table(values.ravel(), errors.ravel(), dfs.to_numpy(), check_level(level), index)
        pooled = folds.pooled_errors()[max(self.n_components_, 1)]
        stats = {
            "n_obs": self._n_obs_,
            "n_components": self.n_components_,
            "n_folds": len(folds.test_weights),
            "rmsecv": self._schema_.shaped(pooled),
            "cov_type": "jackknife",
            "solver": self.solver_,
        }
        title = f"{type(self).__name__}: {', '.join(targets[:8])}"
        title += ", ..." if len(targets) > 8 else ""
        notes = folds.jackknife_notes()
        return Summary(title, table, stats, level=level, df=dfs, notes=notes, _targets=targets)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1 and "_model_" in state:
            state = state | {"_folds_": None}
        return super()._migrate(state, version)

    def _fold_results(self, error: type[Exception] = ValueError) -> FoldResults:
        check_is_fitted(self)
        if self._folds_ is None:
            raise error("This PLSCV was stored by an skls that did not keep its folds. Refit it.")
        return self._folds_

    def _split(self, batch: Batch, groups: ArrayLike | None) -> FoldSource:
        rows = batch.source
        if not isinstance(rows, Rows):
            return SummaryFolds(rows)
        warn_if_mismatched(X=rows.table.data, groups=groups)
        require_rows(rows.n_observations)
        rows.table.check_finite()
        X, Y = regressors_of(rows.table), rows.targets.finite()
        observed = np.ones(len(Y), dtype=bool) if rows.weights is None else rows.weights > 0
        splits = read_splits(self.cv, X, batch.schema.shaped(Y, axis=1), groups, observed)
        coverage = Coverage.of(splits, observed)
        by_row = coverage.is_mergeable and all(len(test) == 1 for _, test in splits)
        kind = SparseFolds if rows.table.is_sparse else SingleRowFolds if by_row else Folds
        return kind(X, Y, rows.weights, splits, coverage)


def _has_room(model: Model, count: int) -> bool:
    """Whether X may support more than `count` components. A fold lacks at least one row."""
    is_spent = model.explained()[0].sum() > 1 - 1e-14
    return count < min(model.x.n_varying, model.n_rows - 2) and not is_spent
