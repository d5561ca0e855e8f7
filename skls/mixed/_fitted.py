"""What a fitted mixed model predicts."""

import functools
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .._base import Method, View, is_observation
from .._data import InputTypeError, Table
from .._runtime import Array, column_norms, warn
from ..covariance._internal import row_log_sd
from ..inference._internal import Variation, check_level, t_quantile
from ._families import half_width, new_family
from ._tables import MixedTables
from ._terms import choose_tails
from ._uncertainty import RowErrors, prediction_quantile
from ._view import MixedView


def _naming_level(predict: Method) -> Method:
    """Tell those who use `predict_interval`'s keyword how `predict` spells it."""

    @functools.wraps(predict)
    def run(*arguments: Any, **keywords: Any) -> Any:
        if "population" in keywords:
            raise InputTypeError(
                "predict takes level='population'; population=True is for predict_interval."
            )
        return predict(*arguments, **keywords)

    return cast(Method, run)


class FittedMixedModel(MixedTables):
    """Predictions and intervals. `MixedModel` adds the fit."""

    #: The root that the effects' errors refer to, and the matrix that makes it the clustered one.
    _clustered_: list[Array] | None = None

    @_naming_level
    def predict(self, X: ArrayLike, groups: ArrayLike | None = None, level: str = "group") -> Array:
        """Predict the target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        groups : array-like of shape (n_samples,), optional
            The rows' labels, if the model has no `group_column`.
        level : {"group", "population"}, default="group"
            Whether to add the random effects, factor by factor. An unseen level has none.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        if level not in ("group", "population"):
            raise ValueError(f"level must be 'group' or 'population', not {level!r}.")
        table = (
            self._read_new(X)
            if level == "population"
            else self._read_new(X, self._effect_columns(), [groups])
        )
        fixed = self._linear_part(table)[:, 0]
        if level == "population":
            return table.spread(fixed)
        return table.spread(
            fixed + self._random_.of_rows(*self._locate(table, table.own(groups, "groups")))
        )

    def transform(self, X: ArrayLike, groups: ArrayLike | None = None) -> Array:
        """Return the fixed and the random part of the predictions.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        groups : array-like of shape (n_samples,), optional

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        table = self._read_new(X, self._effect_columns(), [groups])
        random = self._random_.of_rows(*self._locate(table, table.own(groups, "groups")))
        return table.spread(np.column_stack([self._linear_part(table), random]))

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> float:
        """Return the coefficient of determination of the predictions.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
        sample_weight : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional

        Returns
        -------
        float
        """
        return self._score(X, y, sample_weight, groups=groups)

    def predict_interval(
        self,
        X: ArrayLike,
        level: float = 0.95,
        kind: str = "observation",
        groups: ArrayLike | None = None,
        population: bool = False,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Predict intervals, which are wider for an unseen group.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        level : float, default=0.95
        kind : {"observation", "mean"}, default="observation"
            For a new observation, or for the group's line.
        groups : array-like of shape (n_samples,), optional
        population : bool, default=False
            Ignore the groups: the mean is then the population's line, and an observation comes
            from an unseen group.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the new rows; by default one.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Lower and upper ends.
        """
        if isinstance(level, str):
            raise ValueError(
                f"level is the interval's probability here, such as 0.95, not {level!r}. Where "
                "predict takes level='population', predict_interval takes population=True."
            )
        columns = self._effect_columns(population) + self._noise_columns(kind)
        table = self._read_new(X, columns, [None if population else groups, sample_weight])
        random, equation = self._random_, self._estimates_.equations[0]
        fixed, design = (
            self._linear_part(table)[:, 0],
            equation.with_ones(table.numeric(equation.columns)),
        )
        Zs, positions = self._locate(table, table.own(groups, "groups"), population)
        centre = fixed + random.of_rows(Zs, positions)
        root, change = self._clustered_ or (equation.root * equation.loading, None)
        shared, own = random.errors(Zs, positions, design @ root)
        if change is not None:
            shared = shared @ change
        noise = np.zeros(len(own))
        if is_observation(kind):
            log_sd = self._log_sd_ + row_log_sd(self.variance_, self._roles_, table, centre)
            noise = np.exp(log_sd) * np.sqrt(random.noise_scales(positions))
            noise = self._weighted_noise(noise[:, None], table, sample_weight)[:, 0]
        elif population:
            own = 0 * own
        half = self._half_width(check_level(level), column_norms(shared.T), own, noise, positions)
        variation, variances = equation.freedom, self._variances_
        if isinstance(variation, Variation) and variances is not None:
            by_structure = self._noise_slopes(variation, table, centre) if noise.any() else None
            errors = RowErrors(design, Zs, positions, shared, own, noise, by_structure)
            half *= prediction_quantile(level, errors, variation, random, variances.entries)
        elif variation is None:
            half *= t_quantile(level, equation.df.min(initial=np.inf))
        else:
            half *= t_quantile(level, variation.of_rows(design))
        half[~equation.estimable(design)] = np.nan
        return table.spread(np.column_stack([centre - half, centre + half]))

    def _half_width(
        self, level: float, fixed: Array, effects: Array, noise: Array, positions: list[Array]
    ) -> Array:
        """From the scales of a prediction's three errors, in units of the normal quantile."""
        normal = -ndtri((1 - level) / 2)
        if self._row_residuals_ is not None:
            family = new_family(self._stats_["family"], self.df_)
            return half_width(family, level, np.hypot(fixed, effects), noise) / normal
        quantiles = self._effects_family().quantile(level, self._random_.sizes(positions))
        return np.hypot(fixed, np.hypot(effects, noise) * quantiles / normal)

    def _check_comparable(self, other: Any) -> None:
        if self._row_residuals_ is not None:
            raise ValueError(
                "A likelihood-ratio test cannot be used with tails='rows', whose loglik_ is only a "
                "lower bound. Use wald_test or anova."
            )

    def __skls_view__(self) -> View:
        return MixedView(self)

    @classmethod
    def _migrate(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version == 1:
            state = state | {"df_method": "between-within"}
        if version == 1 and "_effects_" in state:
            state, group = dict(state), state["_roles_"]["group"]
            name = "row" if state["groups_"] is None else "group"
            state["_random_"] = {
                "__record__": "mixed_random_part",
                "names": [name if group is None else state["_names_"][group]],
                "columns": [group],
                "labels": [state["groups_"]],
                "effects": [state.pop("_effects_")],
            }
            state["tails_"] = choose_tails("groups", state["_stats_"]["family"], [])
            state |= dict.fromkeys(["_rows_", "row_weights_", "_row_residuals_"])
        return super()._migrate(state, version)

    def _fitted_values(self, table: Table, groups: Any = None) -> Array:
        return self._linear_part(table)[:, 0] + self._random_.of_rows(*self._locate(table, groups))

    def _effect_columns(self, population: bool = False) -> list[int | None]:
        """The columns that the random part needs."""
        check_is_fitted(self)
        return [*self._random_.slopes, *([] if population else self._random_.columns)]

    def _locate(
        self, table: Table, groups: Any, population: bool = False
    ) -> tuple[list[Array], list[Array]]:
        """For each factor the rows of Z, and each row's position among its levels; -1 if unseen."""
        random, positions = self._random_, []
        if groups is not None and len(random.names) > 1:
            raise ValueError("groups cannot be used with several factors, whose labels are in X.")
        for column, index in zip(random.columns, random.indexes):
            labels = (
                None if population else replace(self._roles_, group=column).groups(table, groups)
            )
            if labels is not None and index is None:
                raise ValueError("groups was given, but the model was fitted without groups.")
            if labels is None and index is not None and not population:
                warn(
                    "The model was fitted with groups=, but none reached this call, so it predicts "
                    "the population line. Keep the labels in X and name them with group_column, "
                    "which reaches every scorer, or pass groups= or level='population'."
                )
            positions.append(
                np.full(table.n_rows, -1)
                if labels is None or index is None
                else index.positions(labels)
            )
        return [e.basis(table.finite(e.basis.slopes)) for e in random.effects], positions

    def _output_names(self) -> list[str]:
        return ["fixed", "random"]
