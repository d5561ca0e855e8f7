"""What both mixed models do. The subclasses hold the parameters."""

import functools
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from .._base import (
    COLUMN,
    COLUMNS,
    DF_METHOD,
    FORMULA,
    ITERATION,
    Description,
    GroupedRegressor,
    Method,
    Reader,
    Schema,
    View,
    check_weights_have_use,
    fitting,
    is_observation,
    listed_columns,
    migrate_fingerprint,
    one_of,
    r2,
)
from .._data import Column, InputTypeError, Table, parse_formula
from .._runtime import Array, column_norms, progress
from ..covariance import Correlation, Variance
from ..covariance._internal import row_log_sd
from ..inference._internal import VarianceRow, Variation, check_level, t_quantile
from . import _tables
from ._families import Family, Normal, half_width, new_family
from ._random_design import locate
from ._reading import check_random_terms, read_problem, slope_columns
from ._result import MixedFit, MixedOptions, fit_mixed
from ._search import SOLVERS
from ._terms import choose_tails
from ._uncertainty import RowErrors, prediction_quantile
from ._view import MixedView

#: Of the effects' covariances. A step costs their number cubed, so such a fit shows its progress.
_MANY_ENTRIES = 200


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


class MixedModel(GroupedRegressor):
    """A linear model with random effects, of any family."""

    random_slopes: Sequence[Column] | None
    features: Sequence[Column] | None
    family: str
    tails: str
    df_method: str
    verbose: bool
    _parameter_constraints = {
        "group_column": [*COLUMN, list, tuple],
        "random_slopes": COLUMNS,
        "random_intercept": ["boolean"],
        "features": COLUMNS,
        "effects_structure": [one_of("unstructured", "diagonal")],
        "correlation": [Correlation, None],
        "variance": [Variance, None],
        "time_column": COLUMN,
        "method": [one_of("ml", "reml")],
        "solver": [one_of(*SOLVERS)],
        "fit_intercept": ["boolean"],
        "cov_type": [one_of("auto", "classical", "cluster", "CR2")],
        **ITERATION,
        **DF_METHOD,
        **FORMULA,
    }

    @fitting(fresh=True)
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
            Not needed if the formula has a left side.
        groups : array-like of shape (n_samples,), optional
            Group labels, instead of `group_column`. Scorers do not pass them on to `predict`.
        sample_weight : array-like of shape (n_samples,), optional
            Precisions: each divides its row's error variance. A row of weight zero is no
            observation.

        Returns
        -------
        self
        """
        batch = self._reader().read(X, y, sample_weight, groups=groups)
        problem = read_problem(self, batch, has_groups=groups is not None)
        schema = batch.counted()
        options = MixedOptions(type(self).__name__, self.family, self.tails, self.df_method)
        count, title = sum(factor.n_entries for factor in problem.factors), options.name
        if is_slow := count >= _MANY_ENTRIES:
            title += f" with {count} variances and covariances, which can take minutes"
        with progress(title, self.verbose or is_slow) as show:
            fit = fit_mixed(problem, schema, options, on_step=show)
        return self._publish_fit(schema, fit)

    def fit_transform(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Fit, and then transform the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,), optional
        groups : array-like of shape (n_samples,), optional
        sample_weight : array-like of shape (n_samples,), optional

        Returns
        -------
        ndarray of shape (n_samples, 2)
            NaN where a factor has a level that occurs only in rows that the fit left out.
        """
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        self.fit(X, y, groups=groups, **weights)
        return self._for_training_rows().transform(X, groups=groups)

    @_naming_level
    def predict(
        self,
        X: ArrayLike,
        groups: ArrayLike | None = None,
        level: str = "group",
        *,
        return_std: bool = False,
        sample_weight: ArrayLike | None = None,
    ) -> Any:
        """Predict the target.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        groups : array-like of shape (n_samples,), optional
            The rows' labels, if the model has no `group_column`.
        level : {"group", "population"}, default="group"
            Whether to add the random effects, factor by factor. An unseen level has none.
        return_std : bool, default=False
            Also return the standard deviation of a new observation about each prediction. At the
            population's level it comes from an unseen group.
        sample_weight : array-like of shape (n_samples,), optional
            With `return_std`, the weights of the new rows; by default one.

        Returns
        -------
        y : ndarray of shape (n_samples,)
        std : ndarray of shape (n_samples,)
            Only with `return_std`. Infinite where a t family has no variance.
        """
        if level not in ("group", "population"):
            raise ValueError(f"level must be 'group' or 'population', not {level!r}.")
        check_weights_have_use(sample_weight, return_std)
        if return_std:
            population = level == "population"
            table, centre, errors = self._row_errors(
                X, "observation", groups, population, sample_weight
            )
            return table.spread(centre), table.spread(self._total_deviation(errors))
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
        return r2(self, X, y, sample_weight, groups=groups)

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
        table, centre, errors = self._row_errors(X, kind, groups, population, sample_weight)
        random, equation, design = self._random_, self._estimates_.equations[0], errors.design
        half = self._half_width(check_level(level), errors)
        variation, variances = equation.freedom, self._variances_
        if isinstance(variation, Variation) and variances is not None:
            if errors.noise.any():
                errors = errors._replace(noise_slopes=self._noise_slopes(variation, table, centre))
            half *= prediction_quantile(level, errors, variation, random, variances.entries)
        elif variation is None:
            half *= t_quantile(level, equation.df.min(initial=np.inf))
        else:
            half *= t_quantile(level, variation.of_rows(design))
        half[~equation.estimable(design)] = np.nan
        return table.spread(np.column_stack([centre - half, centre + half]))

    @property
    def effects_covs_(self) -> dict[str, pd.DataFrame]:
        """Each factor's covariance of the random effects, labelled."""
        check_is_fitted(self)
        found = {}
        for name, effects in zip(self._random_.names, self._random_.effects):
            labels = effects.basis.names(self._schema_.names)
            if labels:
                found[name] = pd.DataFrame(effects.covariance, labels, labels)
        return found

    def outliers(self, factor: str | None = None) -> pd.DataFrame:
        """Tabulate how far each group or row lies from the model, farthest first.

        Parameters
        ----------
        factor : str, optional
            One of several. By default the one that all others are nested in, or else the first.
            Under ``tails="rows"`` the default is to list the rows.

        Returns
        -------
        DataFrame
            Indexed by group, or by row without groups. `distance` is the squared Mahalanobis
            distance, about `n_rows` for an ordinary group. It is the sum of `random_effects`, from
            an unusual line, and `within_group`, from scatter around it. `weight` is the group's
            weight in the fit. The rows of ``tails="rows"`` are indexed by their position in X,
            and have `residual`, in units of their scale, its square `distance`, and `weight`.
        """
        check_is_fitted(self)
        if factor is None and self._row_residuals_ is not None:
            return _tables.outlying_rows(self._row_residuals_, self.row_weights_)
        random = self._random_
        k = (random.outer or 0) if factor is None else _tables.factor_position(random, factor)
        index = _tables.level_index(random, k, self._rows_)
        return _tables.outlying_groups(random, k, self.group_weights_, index)

    def random_effects_table(self, level: float = 0.95, factor: str | None = None) -> pd.DataFrame:
        """Tabulate the groups' random effects with their uncertainty, given the coefficients.

        Parameters
        ----------
        level : float, default=0.95
        factor : str, optional
            One of several; by default the first.

        Returns
        -------
        DataFrame
            Columns `estimate`, `std_error`, `ci_low` and `ci_high`, indexed by group and effect.
        """
        check_is_fitted(self)
        random, family, names = self._random_, self._effects_family(), self._schema_.names
        k = _tables.factor_position(random, factor)
        index = _tables.level_index(random, k, self._rows_)
        return _tables.effects_table(random, k, family, check_level(level), index, names)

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
        if version == 2 and "coef_" in state:
            state = {"_clustered_": None} | migrate_fingerprint(state)
            state["_family_"] = state["_stats_"]["family"]
        return super()._migrate(state, version)

    def _reader(self, **options: Any) -> Reader:
        return super()._reader(
            regressors=lambda table: (
                listed_columns(table, self.features) + slope_columns(self, table)
            ),
            check_random_terms=functools.partial(check_random_terms, self),
        )

    def _can_use_groups(self) -> bool:
        try:
            return not any(parse_formula(text).bars for text in self._formulas())
        except ValueError:  # fit reports it, with advice that needs the columns' names
            return False

    def _publish_fit(self, schema: Schema, fit: MixedFit) -> Self:
        self._publish(schema, fit)
        self._publish_errors(fit.errors)
        self._random_, self._clustered_, self._rows_ = fit.random, fit.clustered, fit.rows
        self._family_, self.df_, self.tails_ = self.family, fit.df, fit.tails
        self.loglik_path_, self.n_iter_ = fit.loglik_path, fit.n_iter
        self.converged_, self.singular_ = fit.converged, fit.singular
        self.group_weights_, self.row_weights_ = fit.group_weights, fit.row_weights
        self._row_residuals_ = fit.row_residuals
        random, family = fit.random, self._effects_family()

        def by_factor(values: Sequence[Any]) -> Any:
            return values[0] if len(values) == 1 else dict(zip(random.names, values))

        found = [_tables.effects_with_errors(random, k, family) for k in range(len(random.names))]
        self.groups_ = by_factor(random.labels)
        self.effect_names_ = by_factor([e.basis.names(schema.names) for e in random.effects])
        self.effects_cov_ = by_factor([effects.covariance for effects in random.effects])
        self.random_effects_ = by_factor([values for values, _, _ in found])
        self.random_effects_se_ = by_factor([errors for _, _, errors in found])
        return self

    def _describe(self, stats: dict[str, Any]) -> Description:
        structures, covariances = super()._describe(stats), self.effects_covs_
        by_rows = self._row_residuals_ is not None
        components = _tables.variance_components(covariances, self.sigma2_, self.df_, by_rows)
        return Description(
            _tables.shown_stats(structures.stats, list(covariances), by_rows),
            _tables.doubts(stats, self._random_),
            {"Variance components": components, **structures.tables},
        )

    def _effect_rows(self) -> list[VarianceRow]:
        assert self._variances_ is not None
        return _tables.effect_rows(self._random_, self._variances_, self._schema_.names)

    def _output_names(self) -> list[str]:
        return ["fixed", "random"]

    def _effects_family(self) -> Family:
        return Normal() if self._row_residuals_ is not None else new_family(self._family_, self.df_)

    def _row_errors(
        self, X: Any, kind: str, groups: Any, population: bool, sample_weight: Any
    ) -> tuple[Table, Array, RowErrors]:
        """New rows, their predictions, and the three parts of these predictions' errors."""
        columns = self._effect_columns(population) + self._noise_columns(kind)
        table = self._read_new(X, columns, [None if population else groups, sample_weight])
        random, equation = self._random_, self._estimates_.equations[0]
        fixed, design = (
            self._linear_part(table)[:, 0],
            equation.with_ones(table.numeric(equation.columns)),
        )
        Zs, positions = self._locate(table, table.own(groups, "groups"), population)
        if population and not is_observation(kind):  # that line has no effects
            Zs = [0 * Z for Z in Zs]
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
        return table, centre, RowErrors(design, Zs, positions, shared, own, noise, None)

    def _half_width(self, level: float, errors: RowErrors) -> Array:
        """In units of the normal quantile."""
        normal, fixed = -ndtri((1 - level) / 2), column_norms(errors.shared.T)
        if self._row_residuals_ is not None:
            family = new_family(self._family_, self.df_)
            return half_width(family, level, np.hypot(fixed, errors.effects), errors.noise) / normal
        quantiles = self._effects_family().quantile(level, self._random_.sizes(errors.positions))
        return np.hypot(fixed, np.hypot(errors.effects, errors.noise) * quantiles / normal)

    def _total_deviation(self, errors: RowErrors) -> Array:
        """Under tails="rows" the effects are normal, and a new row's scale is a new draw."""
        family, fixed = new_family(self._family_, self.df_), column_norms(errors.shared.T)
        if self._row_residuals_ is not None:
            scaled = np.hypot(
                errors.effects, errors.noise * family.sd_per_scale(np.zeros(len(fixed)))
            )
        else:
            sizes = self._random_.sizes(errors.positions)
            scaled = np.hypot(errors.effects, errors.noise) * family.sd_per_scale(sizes)
        estimable = self._estimates_.equations[0].estimable(errors.design)
        return np.where(estimable, np.hypot(fixed, scaled), np.nan)

    def _fitted_values(self, table: Table, groups: Any = None) -> Array:
        return self._linear_part(table)[:, 0] + self._random_.of_rows(*self._locate(table, groups))

    def _effect_columns(self, population: bool = False) -> list[int | None]:
        """The columns that the random part needs."""
        check_is_fitted(self)
        return [*self._random_.slopes, *([] if population else self._random_.columns)]

    def _locate(
        self, table: Table, groups: Any, population: bool = False
    ) -> tuple[list[Array], list[Array]]:
        return locate(self._random_, self._roles_, table, groups, population)
