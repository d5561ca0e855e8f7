"""What all estimators share: reading input, all-or-nothing fits, pickling."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import (
    Y_IS_NONE,
    Rows,
    Source,
    Table,
    check_numbered_columns,
    default_names,
    in_order_of,
    is_dask,
    name_of,
    other_labels,
    require_rows,
)
from .._runtime import Array, warn
from ._compat import check_parameters
from ._persistence import State, as_builtins, from_stored, to_stored
from ._wrappers import ROW_METHODS, library_class, row_method

#: Targets that are scored on the same rows, their predictions, and those rows' weights.
Scored = tuple[Array, Array, Array | None]


class Transformer(TransformerMixin, BaseEstimator):
    """What regressors and classifiers share."""

    _row_methods: Sequence[str] = ROW_METHODS  # those that take Dask input
    _multi_output = True
    _learned_: Sequence[str] = ()  # the attributes that fits have set
    # What batches of rows share; None before the first.
    _names_: Any = None
    _other_labels_: list[str] | None = None
    _settings_: dict[str, str] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Not a decorator, as it must go outside the wrapper that `set_output` adds here."""
        super().__init_subclass__(**options)
        if library_class(cls) is cls:
            for name in cls._row_methods:
                method = getattr(cls, name, None)
                if method and not hasattr(method, "is_row_method"):
                    setattr(cls, name, row_method(method))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._multi_output
        tags.input_tags.allow_nan = self._allows_nan()
        return tags

    @classmethod
    @functools.cache
    def _get_param_names(cls) -> list[str]:
        """Cached, because inspecting the signature takes a tenth of a small fit."""
        return super()._get_param_names()

    @classmethod
    @functools.cache
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def _validate_params(self) -> None:
        """Defaults need no check, which spares a small fit another tenth."""
        defaults, given = self._defaults(), self.get_params(deep=False)
        changed = {name: value for name, value in given.items() if value is not defaults[name]}
        check_parameters(self._parameter_constraints, changed, type(self).__name__)

    def __getstate__(self) -> State:
        return to_stored(super().__getstate__())

    def __setstate__(self, state: State) -> None:
        super().__setstate__(from_stored(state, self._migrate))

    @classmethod
    def _migrate(cls, state: State, version: int) -> State:
        """A stored state of one format as one of the next. Subclasses add their own steps.

        Parameters that the old release lacked take their defaults. The estimator may be unfitted.
        """
        if version == 1 and "n_features_in_" in state:
            learned = [name for name in state if name.endswith("_") and name[:2] != "__"]
            state = state | {"_learned_": [*learned, "_learned_"]}
        return library_class(cls)._defaults() | state

    def _allows_nan(self) -> bool:
        return getattr(self, "missing", "raise") == "use"

    def _read(self, X: Any, y: Any, sample_weight: Any = None, **per_row: Any) -> Source:
        """Training data. The first call records the columns, and later ones check them."""
        first = self._names_ is None
        return self._accept(self._open(X, y, sample_weight, **per_row), first)

    def _open(self, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> Source:
        """The rows as they were given, with the columns of X recorded or checked."""
        first = self._names_ is None
        y = y if first else in_order_of(self._target_names_, y)
        source: Source
        if is_dask(X):
            from .._data._dask import Partitioned

            source = Partitioned(X, y, sample_weight, **per_row)
            self._check_columns(source.example.table, reset=first)
        else:
            others = {"y": y, "sample_weight": sample_weight, **per_row}
            for name in [name for name, value in others.items() if is_dask(value)]:
                from .._data._dask import collect

                others[name] = collect(others[name], name)
            source = Rows(self._table(X, reset=first), **others)
        self._weighted_: bool = sample_weight is not None or (not first and self._weighted_)
        return source

    def _accept(self, source: Source, first: bool) -> Source:
        """Record or check the targets."""
        if not source.example.targets.n_columns:
            raise ValueError(Y_IS_NONE)
        self._note_targets(source.example, first)
        return source

    def _as_in_fit(self, rows: Rows) -> Rows:
        """New rows as a fit would see them."""
        return rows

    def _columns_of(self, term: str) -> list[str]:
        """The names of the columns that make up a term."""
        return [term]

    def _input_names(self) -> list[str]:
        """Of the columns that `fit` was given."""
        return self._names_

    def _read_new(self, X: Any) -> Table:
        """Data to predict or transform."""
        check_is_fitted(self)
        return self._table(X, reset=False)

    def _table(self, X: Any, reset: bool) -> Table:
        table = Table(X)
        if table.n_rows == 0:
            shape = (0, table.n_columns)
            raise ValueError(f"X has 0 sample(s) (shape={shape}) while a minimum of 1 is required.")
        self._check_columns(table, reset)
        return table

    def _check_columns(self, table: Table, reset: bool) -> None:
        if table.n_columns == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape={(table.n_rows, 0)}) while a minimum of 1 is required."
            )
        if reset:
            self._record_columns(table)
        elif not (table.named and table.names == self._input_names()):
            self._compare_columns(table)
        table.names = self._input_names()

    def _record_columns(self, table: Table) -> None:
        """What `validate_data` would do, which takes as long as a small or a wide fit."""
        self._names_, self.n_features_in_ = table.names, table.n_columns
        if not table.named and (labels := other_labels(table.labels)):
            self._other_labels_ = labels
        if not table.named or not all(isinstance(label, str) for label in table.labels):
            return
        if len(set(table.names)) < table.n_columns:
            validate_data(self, table.data, skip_check_array=True)  # refuses them, from 1.9 on
        self.feature_names_in_ = np.array(table.names, dtype=object)

    def _compare_columns(self, table: Table) -> None:
        texts = [isinstance(label, str) for label in table.labels]
        numbered = table.labels and not all(texts)
        # scikit-learn refuses names that mix text and numbers; it is shown the shape alone then.
        shown = np.broadcast_to(0.0, (table.n_rows, table.n_columns)) if numbered else table.data
        validate_data(self, shown, reset=False, skip_check_array=True)
        given = [name_of(label) for label in table.labels]
        if numbered and self._other_labels_:
            labels = other_labels(table.labels) or cast(list[str], given)
            check_numbered_columns(labels, self._other_labels_)
        elif (
            numbered
            and None not in given
            and (table.named or not hasattr(self, "feature_names_in_"))
        ):
            check_numbered_columns(cast(list[str], given), self._input_names())

    def _note_targets(self, rows: Rows, first: bool) -> None:
        targets = rows.targets
        if not self._multi_output and not rows.single_target:
            if targets.n_columns > 1:
                raise ValueError(
                    f"{type(self).__name__} fits one target, but y has {targets.n_columns} "
                    "columns. Fit each apart, or use SURRegressor."
                )
            warn(
                "A column-vector y was passed when a 1d array was expected. Use y.ravel().",
                DataConversionWarning,
            )
        if first:
            self._target_names_ = targets.names
            self._single_target_ = rows.single_target or not self._multi_output
        self._check_targets(targets)

    def _check_targets(self, targets: Table, strict: bool = True) -> None:
        """Unless `strict`, as many targets under other names are matched by position."""
        names = self._target_names_
        message = f"y has the columns {targets.names}, but the model has {names}."
        if targets.n_columns != len(names):
            raise ValueError(message)
        if len(names) == 1 or not targets.named or targets.names == names:
            return
        if names == default_names("y", len(names)):
            return
        if strict and all(isinstance(label, str) for label in targets.labels):
            raise ValueError(message)
        warn(f"{message} They are matched by position.")

    def _shaped(self, per_target: Array, axis: int = 0) -> Any:
        """Drop the targets' axis if y was a vector."""
        return np.asarray(per_target).take(0, axis=axis) if self._single_target_ else per_target

    def _require_unchanged(self, *names: str) -> None:
        """Batches can only be merged under the settings of the first."""
        settings = {name: _as_text(getattr(self, name)) for name in names}
        if self._settings_ is None:
            self._settings_ = settings
        for name, value in self._settings_.items():
            if settings[name] != value:
                raise ValueError(
                    f"{name} was {value} for the earlier rows and is now {settings[name]}. "
                    "Call fit to start afresh."
                )

    def _in_memory(self, source: Source, *options: str) -> Rows:
        """The rows, for parameters that cannot work partition by partition."""
        if not isinstance(source, Rows):
            in_use = {name: getattr(self, name) is not None for name in options}
            self._refuse("Dask input", "it needs all rows at once", **in_use)
        return source.example

    def _refuse(self, action: str, reason: str, **options: bool) -> None:
        """Raise for the first of the options that is in use."""
        for name, in_use in options.items():
            if in_use:
                value = f"={getattr(self, name)!r}" if name in self._get_param_names() else ""
                raise ValueError(f"{name}{value} cannot be used with {action}: {reason}.")


def _as_text(setting: Any) -> str:
    """scikit-learn's own text for a structure takes a tenth of a small fit."""
    if not isinstance(setting, BaseEstimator):
        return repr(as_builtins(setting))
    given = (f"{name}={_as_text(value)}" for name, value in setting.get_params(deep=False).items())
    return f"{type(setting).__name__}({', '.join(given)})"


class Estimator(RegressorMixin, Transformer):
    """A regressor that also transforms."""

    def score(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the coefficient of determination of the predictions, averaged over the targets.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The columns of a DataFrame are matched by name. A formula's left side may stand in for
            y.
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        return self._score(X, y, sample_weight)

    def _score(self, X: Any, y: Any, sample_weight: Any, **per_row: Any) -> float:
        from sklearn.metrics import r2_score  # slow to import, and no fit needs it

        check_is_fitted(self)
        rows = Rows(X, in_order_of(self._target_names_, y), sample_weight, **per_row)
        scores = [
            r2_score(Y, predicted, sample_weight=weights)
            for Y, predicted, weights in self._scored(rows)
            if len(Y)
        ]
        require_rows(len(scores))
        return float(np.mean(scores))

    def _scored(self, rows: Rows) -> list[Scored]:
        """One entry for all targets, or one for each if they differ in their rows."""
        if not rows.targets.n_columns:
            raise ValueError(Y_IS_NONE)
        self._check_targets(rows.targets, strict=False)
        Y = rows.targets.finite()
        return [(Y, np.reshape(self._predict_rows(rows), Y.shape), rows.weights)]

    def _predict_rows(self, rows: Rows) -> Array:
        return self.predict(rows.table.data, **rows.per_row)
