"""What surrounds the estimators' methods: all-or-nothing fits, availability, and Dask input."""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from types import MethodType
from typing import Any, TypeVar, cast

from .._data import is_dask, warn_if_mismatched
from ._compat import InvalidParameterError

Method = TypeVar("Method", bound=Callable[..., Any])

ROW_METHODS = (
    *("predict", "predict_interval", "score", "transform", "fit_transform"),
    *("inverse_transform", "hotelling_t2", "q_residuals"),
)
PER_ROW = ("y", "sample_weight", "sigma", "groups")


def fitting(*, fresh: bool) -> Callable[[Method], Method]:
    """Check the parameters first, and leave the estimator as it was if the method fails.

    `fresh` drops what earlier fits learned, but nothing that a subclass set. Methods must replace
    attributes, not change them.
    """

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def run(self: Any, *arguments: Any, **keywords: Any) -> Any:
            if "Y" in keywords and "y" not in keywords:
                keywords["y"] = keywords.pop("Y")
            self._validate_params()
            before, learned = dict(vars(self)), set(self._learned_)
            foreign = before.keys() - learned
            if fresh:
                for name in learned & before.keys():
                    delattr(self, name)
            try:
                result = method(self, *arguments, **keywords)
            except BaseException:
                self.__dict__.clear()
                self.__dict__.update(before)
                raise
            self._learned_ = sorted({*vars(self), "_learned_"} - foreign)
            return result

        return cast(Method, run)

    return decorate


class UnavailableMethodError(AttributeError, ValueError):
    """The estimator's options rule out the method."""


def only_if(check: Callable[[Any, str], None]) -> Callable[[Method], Method]:
    """Hide a method from `hasattr` while `check(model, its name)` raises a ValueError.

    scikit-learn's `available_if` would replace the error, which names the option and the remedy.
    """

    def decorate(method: Method) -> Method:
        return cast(Method, _ConditionalMethod(method, check))

    return decorate


class _ConditionalMethod:
    def __init__(self, method: Callable[..., Any], check: Callable[[Any, str], None]) -> None:
        @functools.wraps(method)
        def run(model: Any, *arguments: Any, **keywords: Any) -> Any:
            self._require(model)  # a call through the class has not passed `__get__`'s check
            return method(model, *arguments, **keywords)

        self._run, self._check, self.__doc__ = run, check, method.__doc__

    def __get__(self, model: Any, owner: type | None = None) -> Callable[..., Any]:
        if model is None:
            return self._run
        with suppress(InvalidParameterError):  # which the call reports
            self._require(model)
        return MethodType(self._run, model)

    def _require(self, model: Any) -> None:
        try:
            self._check(model, self._run.__name__)
        except (TypeError, ValueError) as error:
            model._validate_params()
            raise UnavailableMethodError(str(error)) from None


def row_method(method: Method) -> Method:
    """Let a method take Dask input, and compare the indexes of its other per-row arguments."""
    signature = inspect.signature(method)
    compares = method.__name__ not in ("score", "fit_transform")  # those read `Rows`, which does

    @functools.wraps(method)
    def run(self: Any, X: Any, *arguments: Any, **keywords: Any) -> Any:
        if is_dask(X):
            return _on_partitions(method, self, X, *arguments, **keywords)
        if compares and (arguments or keywords):
            given = dict(zip(list(signature.parameters)[2:], arguments)) | keywords
            warn_if_mismatched(X=X, **{name: given.get(name) for name in PER_ROW})
        return method(self, X, *arguments, **keywords)

    run.__dict__["is_row_method"] = True
    return cast(Method, run)


def _on_partitions(method: Method, model: Any, X: Any, *arguments: Any, **keywords: Any) -> Any:
    from ._partitions import call

    if method.__name__ == "fit_transform":  # scikit-learn's wrapper would collect the lazy result
        return inspect.unwrap(method)(model, X, *arguments, **keywords)
    options = inspect.signature(method).bind(model, X, *arguments, **keywords).arguments
    per_row = {key: options.pop(key) for key in PER_ROW if key in options}
    del options["self"], options["X"]
    # A subclass's own method is already running, so the partitions get ours.
    return call(library_class(type(model)), method.__name__, model, X, per_row, options)


def library_class(cls: type) -> Any:
    """The class itself, or for a user's subclass the nearest one of ours."""
    return next(base for base in cls.__mro__ if base.__module__.partition(".")[0] == "skls")
