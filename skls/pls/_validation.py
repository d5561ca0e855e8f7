"""Cross-validation: the folds' errors and coefficients as plain arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Array, column_norms, nonzero, record, require_memory
from ._model import Model, Regressors, Settings
from ._solve import PLSFit

#: Entries of all folds' projections. Above it, the folds are fitted again once the count is known.
_MOST_KEPT = 2**25


class Path(NamedTuple):
    """What the coefficients of some folds need, for any number of components."""

    projection: Array  # by fold, component and column
    response: Array  # by fold, component and target
    x_mean: Array
    y_mean: Array

    def parameters(self, count: int) -> Array:
        """By fold, target and term; the intercept first."""
        coef = self.response[:, :count].swapaxes(1, 2) @ self.projection[:, :count]
        intercept = self.y_mean[:, :, None] - coef @ self.x_mean[:, :, None]
        return np.concatenate([intercept, coef], axis=2)


class Trial(NamedTuple):
    """Some folds, fitted and tested."""

    folds: Array
    errors: Array  # root mean squared, by fold, components (from none) and target
    path: Path


class FoldSource(ABC):
    """Folds of rows in memory, or of summaries."""

    n_features: int
    n_targets: int
    test_weights: Array
    test_fold: Array
    repeats: int

    @abstractmethod
    def map_fits(self, settings: Settings, function: Callable[[int, Model], Any]) -> list[Any]:
        """`function` of each fold's number and the model of its training rows."""

    @abstractmethod
    def test_errors(self, fold: int, model: Model, count: int) -> Array:
        """Root mean squared error of each target, for 0, 1, ..., `count` components."""

    @abstractmethod
    def refit(self, settings: Settings) -> PLSFit:
        """The fit of all rows."""

    def map_trials(self, settings: Settings, function: Callable[[Trial], Any]) -> list[Any]:
        """`function` of trials that hold each fold once, in any order."""
        count = settings.n_components
        return self.map_fits(settings, lambda fold, model: function(self.trial(fold, model, count)))

    def trial(self, fold: int, model: Model, count: int) -> Trial:
        """Of one fold."""
        parts = model.projection.T, model.response, model.x.mean, model.y.mean
        path = Path(*(part[None] for part in parts))
        return Trial(np.array([fold]), self.test_errors(fold, model, count)[None], path)


@record("pls_folds")
@dataclass(frozen=True)
class FoldResults:
    """All that is kept of the folds."""

    errors: Array  # root mean squared, by components (from none), fold and target
    test_weights: Array  # the sum of each fold's test rows' weights
    parameters: Array  # at the chosen count, by fold, target and term; the intercept first
    test_fold: Array  # the fold that tests each row, or -1; empty unless that is one fold at most
    repeats: int  # how many partitions of the rows the folds amount to; zero if none

    def pooled_errors(self) -> Array:
        """Over all test rows, by components and target."""
        roots = np.sqrt(self.test_weights / self.test_weights.sum())
        return _norms(self.errors * roots[:, None], axis=1)

    def beats_the_mean(self) -> bool:
        """Whether any count has a lower pooled error than none, over all targets."""
        errors = _norms(self.pooled_errors(), axis=1)
        return bool(errors[1:].min() < errors[0] * (1 - 1e-10))

    def still_falls(self) -> bool:
        """Whether the last count's mean squared error is the least, by a thousandth or more."""
        path = _relative_path(self.errors).mean(axis=1)
        return bool(path[-1] < 0.999 * path[:-1].min() - 1e-26)

    def jackknife(self) -> tuple[Array, float]:
        """The parameters' standard errors, and their degrees of freedom.

        With m folds that each leave out a K-th of the rows, the variance is
        (K - 1) / m * sum((b_i - mean(b))^2), on K - 1 degrees of freedom. A partition has m = K.
        """
        if not self.repeats:
            raise ValueError(
                "Jackknife errors need a cv that tests every row equally often, and trains each "
                "split on all other rows. Refit with KFold, RepeatedKFold, GroupKFold or "
                "LeaveOneOut."
            )
        n_folds = len(self.parameters)
        df = n_folds / self.repeats - 1
        deviations = self.parameters - self.parameters.mean(axis=0)
        return _norms(deviations, axis=0) * np.sqrt(df / n_folds), df

    def jackknife_notes(self) -> list[str]:
        """What a reader of those errors should know."""
        notes = [
            "The tests are approximate: PLS shrinks the coefficients, and the jackknife takes the "
            "number of components as given."
        ]
        ratio = self.test_weights.max() / self.test_weights.min()
        if ratio > 2:
            notes.append(
                f"The largest fold weighs {ratio:.1f} times as much as the smallest, but the "
                "jackknife counts them alike."
            )
        return notes

    def held_out(self, X: Regressors) -> Array:
        """Each training row's prediction by the fold that tested it; NaN if none did."""
        if not len(self.test_fold):
            raise ValueError(
                "The model's own folds serve only after a fit in memory with a cv that tests no "
                "row twice and trains on all other rows. Pass a splitter such as KFold as cv."
            )
        if X.shape[0] != len(self.test_fold):
            raise ValueError(
                f"X has {X.shape[0]} rows, but the model's folds are of its {len(self.test_fold)} "
                "training rows. Pass those."
            )
        predicted = np.full((X.shape[0], self.parameters.shape[1]), np.nan)
        for fold, parameters in enumerate(self.parameters):
            rows = np.flatnonzero(self.test_fold == fold)
            predicted[rows] = X[rows] @ parameters[:, 1:].T + parameters[:, 0]
        return predicted


def cross_validate(folds: FoldSource, settings: Settings, rule: str) -> tuple[PLSFit, FoldResults]:
    """The fit of all rows with the count that `rule` chooses, and the folds' results."""
    most, n_folds = settings.n_components, len(folds.test_weights)
    shape = n_folds, folds.n_targets, folds.n_features + 1
    remedy = "PLSCV keeps each fold's coefficients for the jackknife; use a cv with fewer folds."
    require_memory(shape, remedy, copies=2)
    require_memory((most + 1, *shape[:2]), "Lower max_components, or use fewer folds.", copies=3)
    errors, parameters = np.empty((most + 1, *shape[:2])), np.empty(shape)
    keeps_paths = n_folds * most * folds.n_features <= _MOST_KEPT

    def note_errors(trial: Trial) -> Trial | None:
        errors[:, trial.folds] = trial.errors.swapaxes(0, 1)
        return trial if keeps_paths else None

    def note_parameters(trial: Trial) -> None:
        parameters[trial.folds] = trial.path.parameters(count)

    trials = folds.map_trials(settings, note_errors)
    count = _choose(errors[1:], rule)
    chosen = replace(settings, n_components=count)
    if keeps_paths:
        for trial in trials:
            note_parameters(trial)
    else:
        folds.map_trials(chosen, note_parameters)
    results = FoldResults(errors, folds.test_weights, parameters, folds.test_fold, folds.repeats)
    return folds.refit(chosen), results


def staged_errors(model: Model, scores: Array, centred: Array, shares: Array, count: int) -> Array:
    """sqrt(sum(shares * error^2)) of each centred target, for 0, 1, ..., `count` components."""
    units = nonzero(np.maximum(model.y.norms * model.y.scale, np.abs(centred).max(axis=0)))
    # Takes a row's scores to its predictions from each number of components.
    steps = np.tri(count + 1, model.components.count, -1)[:, None] * (model.response / units).T
    predicted = (np.concatenate(steps) @ scores.T).reshape(count + 1, len(units), len(scores))
    errors = predicted - (centred / units).T
    return units * np.sqrt(np.square(errors, out=errors) @ shares)


def _relative_path(errors: Array) -> Array:
    """Mean squared errors by components and fold, in a unit in which they cannot overflow."""
    return ((errors / (errors.max() or 1.0)) ** 2).mean(axis=2)


def _choose(errors: Array, rule: str) -> int:
    path = _relative_path(errors)
    mean, n_folds = path.mean(axis=1), path.shape[1]
    bar = mean.min() * (1 + 1e-10) + 1e-26  # a gain within rounding is none
    if rule == "one-se":
        if n_folds < 2:
            raise ValueError("rule='one-se' needs a cv with at least two folds.")
        bar += path[mean.argmin()].std(ddof=1) / np.sqrt(n_folds)
    return int(np.argmax(mean <= bar)) + 1


def _norms(values: Array, axis: int) -> Array:
    """Lengths along an axis, whose squares might overflow."""
    values = np.moveaxis(values, axis, 0)
    return column_norms(values.reshape(len(values), -1)).reshape(values.shape[1:])
