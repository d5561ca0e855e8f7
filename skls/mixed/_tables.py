"""A fitted mixed model's tables."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import GroupedRegressor
from .._data import shown_labels
from .._runtime import Array, column_norms
from ..inference._internal import VarianceRow, check_level
from ._families import Family, Normal, new_family
from ._notes import doubts
from ._uncertainty import RandomPart


class MixedTables(GroupedRegressor):
    """Outliers, random effects and variance components."""

    _random_: RandomPart
    _rows_: Array | None  # in a model without groups, the positions in X if some were left out
    groups_: Any
    effect_names_: Any
    effects_cov_: Any
    random_effects_: Any
    random_effects_se_: Any
    group_weights_: Array
    row_weights_: Array | None
    _row_residuals_: Array | None  # over their scale, if the rows have scales and the effects none
    df_: float | None

    @property
    def effects_covs_(self) -> dict[str, pd.DataFrame]:
        """Each factor's covariance of the random effects, labelled."""
        check_is_fitted(self)
        found = {}
        for name, effects in zip(self._random_.names, self._random_.effects):
            labels = effects.basis.names(self._names_)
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
            return self._outlying_rows(self._row_residuals_)
        random = self._random_
        k = (random.outer or 0) if factor is None else self._factor(factor)
        sizes, (between, within) = random.effects[k].sizes[:-1], random.effects[k].distances
        weights = np.ones(len(sizes))
        if random.outer is not None:
            weights = (
                self.group_weights_
                if random.parents is None
                else self.group_weights_[random.parents[k]]
            )
        columns = {
            "n_rows": sizes,
            "distance": between + within,
            "random_effects": between,
            "within_group": within,
            "weight": weights,
        }
        table = pd.DataFrame(columns, index=self._group_index(k))
        return table.iloc[np.argsort(-(between + within) / sizes, kind="stable")]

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
        k, family = self._factor(factor), self._effects_family()
        effects, sizes = self._random_.effects[k], self._random_.scale_sizes(k)
        values, scales = effects.raw()
        half = scales * family.quantile(check_level(level), sizes)[:, None]
        errors = np.multiply(
            scales, family.sd_per_scale(sizes)[:, None], out=scales, where=scales > 0
        )
        columns = {
            "estimate": values,
            "std_error": errors,
            "ci_low": values - half,
            "ci_high": values + half,
        }
        levels = [self._group_index(k), pd.Index(effects.basis.names(self._names_), name="effect")]
        flat = {name: column.ravel() for name, column in columns.items()}
        return pd.DataFrame(flat, index=pd.MultiIndex.from_product(levels))

    def _effect_rows(self) -> list[VarianceRow]:
        assert self._variances_ is not None
        entries, size, rows = self._variances_.entries, len(self._variances_.covariance), []
        for k, (factor, effects) in enumerate(zip(self._random_.names, self._random_.effects)):
            names, units = effects.basis.names(self._names_), column_norms(effects.basis.to_raw.T)
            to_raw = effects.basis.to_raw / units[:, None]
            moves = np.zeros((size, len(names), len(names)))
            for j, (own, a, b) in enumerate(entries, 1):
                if own == k:
                    moves[j, a, b] = moves[j, b, a] = 1
            covariance, moves = to_raw @ effects.spreads[-1] @ to_raw.T, to_raw @ moves @ to_raw.T
            sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
            with np.errstate(all="ignore"):
                by_log_sd = moves.diagonal(axis1=1, axis2=2) / (2 * sd**2)
                rows += [
                    VarianceRow(
                        f"{factor}: sd {name}",
                        sd[a] * units[a] * effects.sd,
                        "log",
                        by_log_sd[:, a],
                    )
                    for a, name in enumerate(names)
                ]
                for a, b in combinations(range(len(names)), 2):
                    if moves[:, a, b].any():
                        r = float(np.clip(covariance[a, b] / sd[a] / sd[b], -1, 1))
                        slope = moves[:, a, b] / sd[a] / sd[b] - r * (
                            by_log_sd[:, a] + by_log_sd[:, b]
                        )
                        slope /= 1 - r**2 if abs(r) < 1 - 1e-9 else np.nan
                        rows.append(
                            VarianceRow(f"{factor}: corr {names[a]}, {names[b]}", r, "atanh", slope)
                        )
        return rows

    def _outlying_rows(self, residuals: Array) -> pd.DataFrame:
        columns = {"residual": residuals, "distance": residuals**2, "weight": self.row_weights_}
        table = pd.DataFrame(columns).rename_axis("row").dropna()
        return table.sort_values("weight", kind="stable")

    def _effects_family(self) -> Family:
        if self._row_residuals_ is not None:
            return Normal()
        return new_family(self._stats_["family"], self.df_)

    def _factor(self, name: str | None) -> int:
        """A factor's position. The parts of an interaction may come in any order."""
        names = self._random_.names
        for k, known in enumerate(names):
            if name is None or sorted(known.split(":")) == sorted(str(name).split(":")):
                return k
        raise ValueError(f"factor must be one of {names}, not {name!r}.")

    def _group_index(self, k: int) -> pd.Index:
        labels, names = self._random_.labels[k], self._random_.names
        if labels is not None:
            return pd.Index(shown_labels(labels), name="group" if len(names) == 1 else names[k])
        rows = (
            pd.RangeIndex(len(self.group_weights_))
            if self._rows_ is None
            else pd.Index(self._rows_)
        )
        return rows.rename("row")

    def _describe(self, stats: dict[str, Any]) -> Any:
        own = super()._describe(stats)
        return type(own)(self._shown(own.stats), self._notes(), self._details() | own.tables)

    def _shown(self, shown: dict[str, Any]) -> dict[str, Any]:
        factors = list(self.effects_covs_)
        if len(factors) == 1 and not isinstance(shown["n_groups"], dict):
            shown["n_groups"] = {factors[0]: shown["n_groups"]}
        if self._row_residuals_ is not None:
            shown["Likelihood"] = "a lower bound, also in AIC and BIC"
        if shown.pop("effects_held", False):
            shown["Effects' variances"] = "from pseudo-observations"
        return {"Family's df" if key == "df" else key: value for key, value in shown.items()}

    def _notes(self) -> list[str]:
        return doubts(self._stats_, self._random_)

    def _details(self) -> dict[str, pd.DataFrame]:
        covariances, tables = self.effects_covs_, []
        for factor, covariance in covariances.items():
            sd = np.sqrt(np.diag(covariance))
            table = pd.DataFrame(
                {"variance": np.diag(covariance), "sd": sd}, index=covariance.index
            )
            for j, name in enumerate(covariance.index[:-1]):
                with np.errstate(invalid="ignore", divide="ignore"):
                    table[f"corr {name}"] = covariance[name] / sd / sd[j]
            tables.append(
                table.add_prefix(f"{factor}: ", axis=0) if len(covariances) > 1 else table
            )
        tables.append(
            pd.DataFrame({"variance": self.sigma2_, "sd": self.sigma2_**0.5}, index=["(residual)"])
        )
        return {"Variance components": pd.concat(tables)}
