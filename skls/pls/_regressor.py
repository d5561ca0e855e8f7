"""The predictions of a PLS model of numeric targets."""

from collections.abc import Iterator
from numbers import Integral

from numpy.typing import ArrayLike

from .._base import Estimator, Scored
from .._data import Rows
from .._runtime import Array
from ._base import PLSTransformer, advising_on_nan
from ._model import Settings
from ._solve import Fit


class PLSEstimator(PLSTransformer, Estimator):
    """A regression on the scores."""

    def _scored(self, rows: Rows) -> list[Scored]:
        with advising_on_nan():
            rows.targets.check_finite()
        return super()._scored(rows)

    def predict(self, X: ArrayLike, n_components: int | None = None) -> Array:
        """Predict the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        n_components : int, optional
            Use only the first so many components.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        table = self._read_new(X)
        count = self._width_ if n_components is None else n_components
        if not isinstance(count, Integral) or not 1 <= count <= self._width_:
            raise ValueError(f"n_components must be from 1 to {self._width_}, not {count!r}.")
        centred = self._scores(table)[:, :count] @ self._model_.response[:count]
        return self._shaped(centred + self._model_.y.mean, axis=1)

    def staged_predict(self, X: ArrayLike) -> Iterator[Array]:
        """Predict with one component, then two, and so on.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        iterator of ndarray of shape (n_samples,) or (n_samples, n_targets)
        """
        scores = self._scores(self._read_new(X))
        return (self._shaped(stage, axis=1) for stage in self._model_.stages(scores, self._width_))

    def _report(self, fit: Fit, settings: Settings, quiet: bool = False) -> None:
        super()._report(fit, settings, quiet)
        model = fit.model
        coef = model.response.T @ model.components.rotations.T * model.x.factors
        self.coef_ = self._shaped(coef)
        self.intercept_ = self._shaped(model.y.mean - coef @ model.x.mean)
