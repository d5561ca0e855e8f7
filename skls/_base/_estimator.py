"""What all estimators share: reading input, all-or-nothing fits, pickling."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import Rows, Source, Table, is_dask
from .._runtime import Array, warn
from ._compat import check_parameters
from ._persistence import State, as_builtins, from_stored, to_stored

Method = TypeVar("Method", bound=Callable[..., Any])

_ROW_METHODS = (
    *("predict", "predict_interval", "score", "transform", "fit_transform"),
    *("inverse_transform", "hotelling_t2", "q_residuals"),
)


def fitting(*, fresh: bool) -> Callable[[Method], Method]:
    """Check the parameters first, and leave the estimator as it was if the method fails.

    `fresh` drops what earlier fits learned. Methods must replace attributes, not change them.
    """

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def run(self: "Estimator", *arguments: Any, **keywords: Any) -> Any:
            if "Y" in keywords and "y" not in keywords:
                keywords["y"] = keywords.pop("Y")
            self._validate_params()
            before = dict(vars(self))
            if fresh:
                for name in filter(_is_learned, before):
                    delattr(self, name)
            try:
                return method(self, *arguments, **keywords)
            except BaseException:
                self.__dict__.clear()
                self.__dict__.update(before)
                raise

        return cast(Method, run)

    return decorate


def _is_learned(name: str) -> bool:
    """Everything a fit sets ends in an underscore, private attributes too."""
    return name.endswith("_") and not name.startswith("__")


def _accepting_dask(method: Method) -> Method:
    @functools.wraps(method)
    def run(self: "Estimator", X: Any, *arguments: Any, **keywords: Any) -> Any:
        if not is_dask(X):
            return method(self, X, *arguments, **keywords)
        from ._lazy import call

        return call(method, self, X, *arguments, **keywords)

    run.__dict__["accepts_dask"] = True
    return cast(Method, run)


class Estimator(RegressorMixin, TransformerMixin, BaseEstimator):
    """A regressor that also transforms."""

    _multi_output = True
    # What batches of rows share; None before the first.
    _names_: Any = None
    _settings_: dict[str, str] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        """Not a decorator, as it must go outside the wrapper that `set_output` adds here."""
        super().__init_subclass__(**options)
        for name in _ROW_METHODS:
            method = getattr(cls, name, None)
            if (
                method
                and cls.__module__.startswith("skls.")
                and not hasattr(method, "accepts_dask")
            ):
                setattr(cls, name, _accepting_dask(method))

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
        ours = next(base for base in cls.__mro__ if base.__module__.partition(".")[0] == "skls")
        return cast(type[Estimator], ours)._defaults() | state

    def _allows_nan(self) -> bool:
        return getattr(self, "missing", "raise") == "use"

    def _read(self, X: Any, y: Any, sample_weight: Any = None, **per_row: Any) -> Source:
        """Training data. The first call records the columns, and later ones check them."""
        first = self._names_ is None
        source: Source
        if is_dask(X):
            from .._data._dask import Partitioned

            source = Partitioned(X, y, sample_weight, **per_row)
            self._check_columns(source.example.table, reset=first)
        else:
            y = y.compute() if is_dask(y) else y
            source = Rows(self._table(X, reset=first), y, sample_weight, **per_row)
        self._note_targets(source.example, first)
        self._weighted_: bool = sample_weight is not None or (not first and self._weighted_)
        return source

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
        if not self._settle_columns(table, reset):
            validate_data(self, table.data, reset=reset, skip_check_array=True)
        if reset:
            self._names_ = table.names
        table.names = self._names_

    def _settle_columns(self, table: Table, reset: bool) -> bool:
        """The plain cases of `validate_data`, which takes as long as a small or a wide fit."""
        if not reset:
            return table.named and table.names == list(getattr(self, "feature_names_in_", []))
        plain = table.named and set(map(type, table.names)) == {str}
        if plain and len(set(table.names)) == table.n_columns:
            self.feature_names_in_ = np.array(table.names, dtype=object)
        elif not isinstance(table.data, np.ndarray):
            return False
        self.n_features_in_ = table.n_columns
        return True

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

    def _check_targets(self, targets: Table) -> None:
        if targets.n_columns != len(self._target_names_) or (
            targets.named and targets.n_columns > 1 and targets.names != self._target_names_
        ):
            raise ValueError(
                f"y has the columns {targets.names}, but the model has {self._target_names_}."
            )

    def _shaped(self, per_target: Array, axis: int = 0) -> Any:
        """Drop the targets' axis if y was a vector."""
        return np.take(per_target, 0, axis=axis) if self._single_target_ else per_target

    def _require_unchanged(self, *names: str) -> None:
        """Batches can only be merged under the settings of the first."""
        settings = {name: repr(as_builtins(getattr(self, name))) for name in names}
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
