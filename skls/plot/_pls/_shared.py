"""Finding the model and its components."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ..._base import ComponentView, view_of
from ..._runtime import Array


def pls_view(estimator: Any, X: Any = None) -> tuple[ComponentView, Any]:
    return view_of(estimator, X, ComponentView, "PLS")


def positions_of(model: Any, components: Sequence[int]) -> Array:
    if not all(isinstance(a, Integral) and 1 <= a <= model.n_components_ for a in components):
        raise ValueError(f"components must be from 1 to {model.n_components_}, not {components}.")
    return np.array(components, dtype=np.intp) - 1
