"""Find the skls estimator inside a pipeline or a search."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ._estimator import Estimator


def unwrap(estimator: Any, X: Any = None, kind: Any = Estimator, name: str = "skls") -> Any:
    """The fitted estimator of this kind, and X as it reaches that estimator."""
    if isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        return unwrap(estimator[-1], X, kind, name)
    if hasattr(estimator, "best_estimator_"):
        return unwrap(estimator.best_estimator_, X, kind, name)
    if not isinstance(estimator, kind):
        raise ValueError(
            f"This needs a fitted {name} estimator, or a fitted Pipeline or search that ends in "
            f"one, not {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    return estimator, X
