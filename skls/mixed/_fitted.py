"""Everything a fitted mixed model can do."""

import functools
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .._base import GroupedRegressor, Method, View, is_observation
from .._data import InputTypeError, Table, look_up, shown_labels
from .._runtime import Array, warn
from ..covariance._internal import row_log_sd
from ..inference._internal import check_level, t_quantile
from ._families import Family, Laplace, Normal, StudentT
from ._inference import Effects
from ._laplace_effects import LaplaceEffects
from ._view import MixedView

FAMILIES: dict[str, type[Family]] = {
    "laplace": Laplace,
    "laplace-effects": LaplaceEffects,
    "t": StudentT,
    "normal": Normal,
}


def new_family(name: str, df: float | None) -> Family:
    """A family by name."""
    return StudentT(df) if name == "t" else FAMILIES[name]()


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


class FittedMixedModel(GroupedRegressor):
    """Predictions, intervals and outliers. `LaplaceMixedModel` adds the fit."""

    _effects_: Effects
    groups_: Array | None
    effect_names_: list[str]
    effects_cov_: Array
    group_weights_: Array
    random_effects_: Array
    random_effects_se_: Array
    df_: float | None

    @_naming_level
    def predict(self, X: ArrayLike, groups: ArrayLike | None = None, level: str = "group") -> Array:
        """Predict the target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        groups : array-like of shape (n_samples,), optional
            The rows' labels, if the model has no `group_column`.
        level : {"group", "population"}, default="group"
            Whether to add the group's random effects. An unseen group has none.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        if level not in ("group", "population"):
            raise ValueError(f"level must be 'group' or 'population', not {level!r}.")
        table = self._read_new(X, [] if level == "population" else self._effect_columns())
        fixed = self._linear_part(table)[:, 0]
        if level == "population":
            return table.spread(fixed)
        return table.spread(
            fixed + self._effects_.of_rows(*self._locate(table, table.own(groups, "groups")))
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
        table = self._read_new(X, self._effect_columns())
        random = self._effects_.of_rows(*self._locate(table, table.own(groups, "groups")))
        return table.spread(np.column_stack([self._linear_part(table), random]))

    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Array:
        """Fit, and then transform the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        return self.fit(X, y, groups=groups).transform(X, groups=groups)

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
        table = self._read_new(X, self._effect_columns(population) + self._noise_columns(kind))
        groups = table.own(groups, "groups")
        effects, equation = self._effects_, self._estimates_.equations[0]
        fixed, design = (
            self._linear_part(table)[:, 0],
            equation.with_ones(table.numeric(equation.columns)),
        )
        Z, positions = self._locate(table, groups, population)
        shared, own = effects.errors(Z, positions, design @ equation.root * equation.loading)
        if is_observation(kind):
            log_sd = self._log_sd_ + row_log_sd(self.variance_, self._roles_, table)
            own = np.hypot(own, np.exp(log_sd) * np.sqrt(effects.noise_scales[positions]))
        elif population:
            own = 0 * own
        normal = -ndtri((1 - check_level(level)) / 2)
        quantiles = new_family(self._stats_["family"], self.df_).quantile(
            level, effects.sizes[positions]
        )
        half = np.hypot(shared, own * quantiles / normal) * t_quantile(
            level, equation.df.min(initial=np.inf)
        )
        half[~equation.estimable(design)] = np.nan
        centre = fixed + effects.of_rows(Z, positions)
        return table.spread(np.column_stack([centre - half, centre + half]))

    def outliers(self) -> pd.DataFrame:
        """Tabulate how far each group lies from the model, farthest per row first.

        Returns
        -------
        DataFrame
            Indexed by group, or by row without groups. `distance` is the squared Mahalanobis
            distance, about `n_rows` for an ordinary group. It is the sum of `random_effects`, from
            an unusual line, and `within_group`, from scatter around it. `weight` is the group's
            weight in the fit.
        """
        check_is_fitted(self)
        sizes, (between, within) = self._effects_.sizes[:-1], self._effects_.distances
        columns = {
            "n_rows": sizes,
            "distance": between + within,
            "random_effects": between,
            "within_group": within,
            "weight": self.group_weights_,
        }
        table = pd.DataFrame(columns, index=self._group_index())
        return table.iloc[np.argsort(-(between + within) / sizes, kind="stable")]

    def random_effects_table(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the groups' random effects with their uncertainty, given the coefficients.

        Parameters
        ----------
        level : float, default=0.95

        Returns
        -------
        DataFrame
            Columns `estimate`, `std_error`, `ci_low` and `ci_high`, indexed by group and effect.
        """
        check_is_fitted(self)
        family = new_family(self._stats_["family"], self.df_)
        quantiles = family.quantile(check_level(level), self._effects_.sizes[:-1])
        values, half = self.random_effects_, self._effects_.raw()[1] * quantiles[:, None]
        columns = {
            "estimate": values,
            "std_error": self.random_effects_se_,
            "ci_low": values - half,
            "ci_high": values + half,
        }
        levels = [self._group_index(), pd.Index(self.effect_names_, name="effect")]
        flat = {name: column.ravel() for name, column in columns.items()}
        return pd.DataFrame(flat, index=pd.MultiIndex.from_product(levels))

    def __skls_view__(self) -> View:
        return MixedView(self)

    def _effect_columns(self, population: bool = False) -> list[int | None]:
        """The columns that the random part needs."""
        check_is_fitted(self)
        return [*self._effects_.basis.slopes, None if population else self._roles_.group]

    def _locate(self, table: Table, groups: Any, population: bool = False) -> tuple[Array, Array]:
        """The rows of Z, and each row's position among the groups; -1 if it is unseen."""
        basis, positions = self._effects_.basis, np.full(table.n_rows, -1)
        labels = None if population else self._roles_.groups(table, groups)
        if labels is not None and self.groups_ is None:
            raise ValueError("groups was given, but the model was fitted without groups.")
        if labels is not None and self.groups_ is not None:
            positions = look_up(labels, self.groups_)
        elif self.groups_ is not None and not population:
            warn(
                "The model was fitted with groups=, but none reached this call, so it predicts "
                "the population line. Keep the labels in X and name them with group_column, which "
                "reaches every scorer, or pass groups= or level='population'."
            )
        return basis(table.finite(basis.slopes)), positions

    def _group_index(self) -> pd.Index:
        if self.groups_ is None:
            return pd.RangeIndex(len(self.group_weights_), name="row")
        return pd.Index(shown_labels(self.groups_), name="group")

    def _output_names(self) -> list[str]:
        return ["fixed", "random"]

    def _details(self) -> dict[str, pd.DataFrame]:
        variances = np.append(self.effects_cov_.diagonal(), self.sigma2_)
        sd, names = np.sqrt(variances), self.effect_names_
        table = pd.DataFrame({"variance": variances, "sd": sd}, index=[*names, "(residual)"])
        for j, name in enumerate(names[:-1]):
            with np.errstate(invalid="ignore", divide="ignore"):
                table[f"corr {name}"] = np.append(self.effects_cov_[j], np.nan) / sd / sd[j]
        return {"Variance components": table}
