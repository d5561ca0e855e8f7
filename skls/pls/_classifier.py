"""PLS discriminant analysis."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import ClassifierMixin
from sklearn.exceptions import DataConversionWarning

from .._base import Schema, at_least, fitting, one_of
from .._data import (
    Y_IS_NONE,
    Rows,
    Table,
    as_vector,
    check_labels,
    read_weights,
    require_rows,
    warn_if_mismatched,
)
from .._runtime import Array, warn
from ..exceptions import InferenceWarning
from ._algorithms import ALGORITHMS
from ._base import PLSTransformer, advising_on_nan
from ._discriminant import ClassFit, solve_classes
from ._model import Settings


class PLSClassifier(ClassifierMixin, PLSTransformer):
    """PLS discriminant analysis: a linear discriminant on the scores that predict the classes.

    The components are those of PLS on one indicator column for each class. The discriminant takes
    the classes' shares of the rows as priors.

    Parameters
    ----------
    n_components : int, default=2
        Number of components.
    algorithm : {"simpls", "nipals"}, default="simpls"
        The components of `SIMPLSPLS`, or those of `NIPALSPLS`.
    scale : bool or "x", default=True
        Scale X and the indicators to unit variance, X alone, or neither.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that have a row of positive weight, sorted if they can be.
    coef_ : ndarray of shape (n_classes, n_features)
    intercept_ : ndarray of shape (n_classes,)
        The softmax of ``X @ coef_.T + intercept_`` is `predict_proba`.
    n_components_, x_scores_, x_loadings_, vip_, x_explained_variance_ratio_
        These and the components' other attributes are those of `SIMPLSPLS` or `NIPALSPLS`.

    Examples
    --------
    >>> from skls import PLSClassifier
    >>> from skls.datasets import load_tecator
    >>> X, Y = load_tecator(return_X_y=True)
    >>> kind = (Y["fat"] > 20).map({True: "fat", False: "lean"})
    >>> PLSClassifier(8).fit(X, kind).predict(X[1:3]).tolist()
    ['fat', 'lean']
    """

    _multi_output = False
    _row_methods = ("transform", "inverse_transform", "hotelling_t2", "q_residuals")
    _parameter_constraints = {
        "n_components": [at_least(1)],
        "algorithm": [one_of(*ALGORITHMS)],
        "scale": ["boolean", one_of("x")],
    }

    def __init__(
        self, n_components: int = 2, *, algorithm: str = "simpls", scale: bool | str = True
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.scale = scale

    @fitting(fresh=True)
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Find the components, and the discriminant on their scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
            Labels: text, whole numbers, booleans, dates or categories.
        sample_weight : array-like of shape (n_samples,), optional
            A weight of two counts as the row twice.

        Returns
        -------
        self
        """
        table = self._reader().table(X)
        labels, weights = _read_labels(table, y, sample_weight)
        with advising_on_nan():
            table.check_finite()
        classes, indicators = _indicators(labels, weights)
        schema = replace(Schema.of(table, {}), targets=list(map(str, classes)))
        settings = Settings(ALGORITHMS[self.algorithm], self.n_components, self.scale)
        fit = solve_classes(Rows(table, indicators, weights), settings)
        self._publish_classes(schema, classes, fit)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Return each row's most probable class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        best = self._log_odds(X).argmax(axis=1)
        return self.classes_[best]

    def decision_function(self, X: ArrayLike) -> Array:
        """Return the classes' log probabilities, up to a constant in each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            With two classes, the log odds of the second.
        """
        odds = self._log_odds(X)
        return odds[:, 1] - odds[:, 0] if len(self.classes_) == 2 else odds

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the classes' probabilities, for normal scores with one covariance in all classes.

        With many columns for the rows, the components overfit. It warns if `fit` found that to
        make the probabilities too sure.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        probabilities = softmax(self._log_odds(X), axis=1)
        if self._overconfidence_ is not None:
            promised, found = self._overconfidence_
            warn(
                "These probabilities are too sure, since the components overfit the training rows: "
                f"in folds of those rows they promised {promised:.0%} of errors, and made "
                f"{found:.0%}. Wrap the model in CalibratedClassifierCV, or take fewer components.",
                InferenceWarning,
            )
        return probabilities

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of rows whose class is predicted rightly.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        labels, weights = _read_labels(Table(X), y, sample_weight)
        if _is_text(labels) != _is_text(self.classes_):
            raise ValueError(
                f"y has labels such as {labels[0]!r}, but the classes are {self.classes_}. Give "
                "them the same type."
            )
        return float(np.average(predicted == labels, weights=weights))

    def _publish_classes(self, schema: Schema, classes: Array, fit: ClassFit) -> None:
        self._publish(schema, fit.pls)
        self.classes_, self._overconfidence_ = classes, fit.overconfidence
        self._slopes_, self._offsets_ = fit.slopes, fit.offsets
        self.coef_ = fit.slopes @ fit.pls.model.projection.T
        self.intercept_ = fit.offsets - self.coef_ @ fit.pls.model.x.mean

    def _log_odds(self, X: ArrayLike) -> Array:
        return self._scores(self._read_new(X)) @ self._slopes_.T + self._offsets_


def _read_labels(table: Table, y: Any, sample_weight: Any) -> tuple[Array, Array]:
    """The labels in the plainest type that holds them, and the weights."""
    if y is None:
        raise ValueError(Y_IS_NONE)
    warn_if_mismatched(X=table.data, y=y, sample_weight=sample_weight)
    labels = np.asarray(check_labels(y, table.n_rows, "y"))
    if as_vector(y).ndim == 2:
        warn(
            "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
            DataConversionWarning,
        )
    if pd.api.types.infer_dtype(labels) in ("integer", "boolean", "floating"):
        labels = np.array(labels.tolist()) if labels.dtype == object else labels
    if labels.dtype.kind == "c" or (labels.dtype.kind == "f" and (labels % 1).any()):
        raise ValueError(
            "Unknown label type: y is continuous. Fit SIMPLSPLS to predict numbers, or pass "
            "y.astype(str) if they are classes."
        )
    weights = read_weights(1.0 if sample_weight is None else sample_weight, table.n_rows)
    assert weights is not None
    require_rows(int(np.count_nonzero(weights)))
    return labels, weights


def _is_text(labels: Array) -> bool:
    return any(isinstance(label, str) for label in labels)


def _indicators(labels: Array, weights: Array) -> tuple[Array, Array]:
    """The classes, and a column for each that is one in its rows."""
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:  # labels of several types have no order
        codes, classes = pd.factorize(labels)
    present = np.unique(codes[weights > 0])
    if len(present) < 2:
        raise ValueError(
            f"y has only 1 class, {str(classes[present[0]])!r}, in rows of positive weight. "
            "Give rows of at least two."
        )
    return classes[present], (codes[:, None] == present).astype(float)
