"""Find the skls estimator inside a pipeline or a search."""

from contextlib import suppress
from typing import Any

from sklearn.utils.validation import check_is_fitted

from ._view import View


def view_of(estimator: Any, X: Any = None, kind: Any = View, name: str = "skls") -> tuple[Any, Any]:
    """The view of the fitted estimator, and X as it reaches that estimator.

    `kind` is a class that the estimator or its view must have, and `name` what errors call it.
    """
    from sklearn.frozen import FrozenEstimator
    from sklearn.pipeline import Pipeline  # slow to import, and no fit needs it

    if isinstance(estimator, FrozenEstimator):
        return view_of(estimator.estimator, X, kind, name)
    if isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        view, X = view_of(estimator[-1], X, kind, name)
        if len(estimator) > 1:
            with suppress(AttributeError, ValueError):  # some step cannot name its columns
                view.adopt_names([str(name) for name in estimator[:-1].get_feature_names_out()])
        return view, X
    if hasattr(estimator, "best_estimator_"):
        return view_of(estimator.best_estimator_, X, kind, name)
    if hasattr(estimator, "__skls_view__"):
        check_is_fitted(estimator)
        view = estimator.__skls_view__()
        if isinstance(view, kind) or isinstance(estimator, kind):
            return view, X
    raise ValueError(
        f"This needs a fitted {name} estimator, or a fitted Pipeline or search that ends in "
        f"one, not {type(estimator).__name__}."
    )
