"""What all estimators share: scikit-learn's protocol, Dask input and pickling."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags

from .._data import Plan
from .._runtime import warn
from ..exceptions import InputWarning
from ._compat import check_parameters
from ._persistence import State, from_stored, to_stored
from ._reader import Reader
from ._schema import Schema
from ._wrappers import ROW_METHODS, library_class, row_method


class Estimator(TransformerMixin, BaseEstimator):
    """The base of regressors and classifiers."""

    _row_methods: Sequence[str] = ROW_METHODS  # those that take Dask input
    _multi_output = True
    _learned_: Sequence[str] = ()  # the attributes that fits have set
    _schema_: Schema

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
        tags.input_tags.sparse = True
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
        """A stored state of one format as one of the next. Subclasses add their own steps first.

        Parameters that the old release lacked take their defaults. The estimator may be unfitted.
        """
        if version == 1 and "n_features_in_" in state:
            learned = [name for name in state if name.endswith("_") and name[:2] != "__"]
            state = state | {"_learned_": [*learned, "_learned_"]}
        if version == 2 and "n_features_in_" in state:
            state = _with_schema(dict(state))
        return library_class(cls)._defaults() | state

    def _allows_nan(self) -> bool:
        return getattr(self, "missing", "raise") == "use"

    def _reader(self, **options: Any) -> Reader:
        """How this estimator reads data. A subclass passes on what its parameters say."""
        return Reader(self, getattr(self, "_schema_", None), self._multi_output, **options)

    def _publish_schema(self, schema: Schema) -> None:
        """Set the attributes that describe the input."""
        is_first = not hasattr(self, "_schema_")
        self._schema_, self.n_features_in_ = schema, len(schema.inputs)
        if schema.named:
            self.feature_names_in_ = np.array(schema.inputs, dtype=object)
        if schema.plan is not None:
            self.term_names_ = np.array(schema.plan.columns[: schema.plan.n_fixed], dtype=object)
            if is_first and _reorders_columns(schema.plan):
                warn(
                    "coef_ has as many entries as X has columns, but in the formula's order, which "
                    "term_names_ gives. SelectFromModel, SHAP and other tools that match them by "
                    "position would credit the wrong columns. Put the columns of X in the order of "
                    "the terms.",
                    InputWarning,
                )


def _reorders_columns(plan: Plan) -> bool:
    """Whether `coef_` could pass for one entry per column of X, but has them in another order.

    It could not if X also holds the target, the groups or anything else that makes no term.
    """
    if plan.n_fixed != len(plan.inputs):
        return False
    used, in_place = set(), True
    for block in plan.blocks:
        if block.start < plan.n_fixed:
            own = {name for v in block.variables for name in plan.variables[v].expression.columns()}
            in_place &= own.issuperset(plan.inputs[block.start : block.stop])
            used |= own
    return not in_place and used.issuperset(plan.inputs)


def _with_schema(state: State) -> State:
    """Format 2 has an attribute for each field of the schema."""
    names, plan = state.pop("_names_"), state.pop("_plan_", None)
    state["_schema_"] = {
        "__record__": "schema",
        "inputs": names if plan is None else plan["inputs"],
        "named": "feature_names_in_" in state,
        "other_labels": state.pop("_other_labels_", None),
        "settings": state.pop("_settings_", None) or {},
        "weighted": state.pop("_weighted_", False),
        "targets": state.pop("_target_names_"),
        "single_target": state.pop("_single_target_"),
        "plan": plan,
        "n_dropped": state.pop("_n_dropped_", 0),
    }
    return state
