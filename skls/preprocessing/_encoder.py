"""A target encoder whose codes are random effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin
from sklearn.model_selection import KFold
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import Estimator, at_least, fitting
from .._data import LabelIndex, Rows, Table, as_vector, encode
from .._runtime import Array, record
from ._intercepts import level_effects


@record("encoding")
@dataclass(frozen=True)
class Encoding:
    """What one column's labels are replaced by."""

    levels: Array
    effects: Array
    missing: float  # the effect of a missing value

    @classmethod
    def of(cls, levels: Array, effects: Array) -> "Encoding":
        """From effects by code, where that of a missing value follows the levels' if it occurs."""
        return cls(levels, effects[: len(levels)], float(effects[len(levels) :].sum()))

    def apply(self, labels: Any) -> Array:
        effects = np.append(self.effects, 0.0)[self._index.positions(labels)]
        return np.where(pd.isna(labels), self.missing, effects)

    @cached_property
    def _index(self) -> LabelIndex:
        return LabelIndex(self.levels)


class RandomEffectsEncoder(OneToOneFeatureMixin, Estimator):
    """Replace each category by its effect on y, from one mixed model of all columns.

    Every column is a factor, and `LinearMixedModel` fits them together as crossed intercepts. So
    a level gets no credit for the other columns' levels that it occurs with, and the data say how
    far each column's effects are shrunk.

    A missing value is a level. An unseen level gets zero, as does a column that is constant or has
    a level for each row. Columns that group the rows alike share their effect equally. The columns
    that are crossed with the largest may have 10,000 levels in all.

    Parameters
    ----------
    cv : int, default=5
        Number of folds in `fit_transform`.
    random_state : int or numpy.random.RandomState, optional
        Shuffles the rows into those folds.

    Attributes
    ----------
    categories_ : list of ndarray
        Each column's sorted levels, without the missing value.
    encodings_ : list of ndarray
        Their effects, in the units of y.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Set when X has column names.

    Examples
    --------
    >>> from skls.datasets import load_orthodont
    >>> from skls.preprocessing import RandomEffectsEncoder
    >>> X, y = load_orthodont(return_X_y=True)
    >>> encoder = RandomEffectsEncoder().fit(X[["Subject", "age"]], y)
    >>> encoder.encodings_[1].round(1).tolist()
    [-1.8, -0.8, 0.6, 2.0]
    """

    _multi_output = False
    _row_methods = ()
    _parameter_constraints = {"cv": [at_least(2)], "random_state": ["random_state"]}

    def __init__(self, *, cv: int = 5, random_state: Any = None) -> None:
        self.cv = cv
        self.random_state = random_state

    @fitting(fresh=True)
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Learn the effects. To encode these same rows, use `fit_transform`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Labels of any type.
        y : array-like of shape (n_samples,)
            Numbers, or the names of two classes, which count as 0 and 1 in sorted order.

        Returns
        -------
        self
        """
        self._fit(X, y)
        return self

    @fitting(fresh=True)
    def fit_transform(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Fit, and encode each fold of the rows by a fit of the other folds.

        Unlike `fit` and then `transform`, this keeps a row's own y out of its codes.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)

        Returns
        -------
        ndarray of shape (n_samples, n_features)
        """
        factors, target = self._fit(X, y)
        if len(target) < self.cv:
            raise ValueError(f"X has {len(target)} sample(s), too few for cv={self.cv}. Lower cv.")
        encoded = np.empty((len(target), len(factors)))
        folds = KFold(self.cv, shuffle=True, random_state=self.random_state)
        for train, test in folds.split(target):
            training = [codes[train] for codes in factors]
            for j, effects in enumerate(
                level_effects(training, target[train], self._schema_.names)
            ):
                encoded[test, j] = np.append(effects, 0.0).take(factors[j][test], mode="clip")
        return encoded

    def transform(self, X: ArrayLike) -> Array:
        """Return the effect of each entry's level.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        table = self._reader().read_new(X)
        return np.column_stack([e.apply(table.column(j)) for j, e in enumerate(self._encodings_)])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _allows_nan(self) -> bool:
        return True

    def _fit(self, X: ArrayLike, y: ArrayLike) -> tuple[list[Array], Array]:
        """Returns the columns' codes, and y as numbers."""
        batch = self._reader().read(self._reader().table(X).data, y)  # `table` refuses Dask
        rows = batch.source
        assert isinstance(rows, Rows)
        target = _as_numbers(rows.targets)
        coded = [encode(rows.table.column(j)) for j in range(rows.table.n_columns)]
        factors = [np.where(codes < 0, len(levels), codes) for codes, levels in coded]
        effects = level_effects(factors, target, batch.schema.names)

        self._publish_schema(batch.schema)
        self._encodings_ = [Encoding.of(levels, own) for (_, levels), own in zip(coded, effects)]
        self.categories_ = [encoding.levels for encoding in self._encodings_]
        self.encodings_ = [encoding.effects for encoding in self._encodings_]
        return factors, target


def _as_numbers(targets: Table) -> Array:
    """The one target. Of two named classes, the indicator of the second."""
    labels = as_vector(targets.column(0))
    if pd.api.types.infer_dtype(labels) != "string":
        return targets.finite()[:, 0].astype(np.float64)
    codes, classes = encode(labels)
    if codes.min() < 0:
        raise targets.missing_error(0, int(codes.argmin()))
    if len(classes) > 2:
        raise ValueError(
            f"y is text with {len(classes)} classes, but the encoder takes numbers or two classes. "
            "Convert y to numbers if it holds them, or fit an encoder to each class's indicator."
        )
    return codes.astype(np.float64)
