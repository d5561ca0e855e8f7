"""What surrounds the estimators' methods: all-or-nothing fits, index checks, and Dask input."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._data import is_dask, warn_if_mismatched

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
