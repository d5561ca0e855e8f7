"""An axis along the columns: of wavelengths if their names give them, and else of the names."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from ..._base import View
from ..._data import default_names, name_of
from ..._runtime import Array
from .._display import Axes, name_ticks, styled

_MOST_BARS = 30  # more columns than this are drawn as a curve, whatever their names
_FEWEST_WAVELENGTHS = 5
_WAVENUMBER = "Wavenumber (cm$^{-1}$)"
_UNITS = {
    "nm": "Wavelength (nm)",
    **dict.fromkeys(["um", "\u00b5m", "\u03bcm"], "Wavelength (\u00b5m)"),
    **dict.fromkeys(["cm-1", "cm.1", "cm^-1", "cm\u207b\u00b9", "1/cm"], _WAVENUMBER),
    "ppm": "Chemical shift (ppm)",
}
_WORDS = {
    **dict.fromkeys(["x", "a", "abs", "nir", "w"], ""),
    **dict.fromkeys(["wl", "wavelength", "lambda"], "Wavelength"),
    **dict.fromkeys(["wn", "wavenumber"], "Wavenumber"),
    "nm": _UNITS["nm"],
}
_NAME = re.compile(r"(?:([a-z]+)[ ._]?)?((?:0|[1-9]\d*)(?:[.,]\d+)?)[ ._]?(\D.*|1/cm)?")


class Spectrum(NamedTuple):
    """The columns' places on an axis, and its label."""

    places: Array
    label: str

    @property
    def is_descending(self) -> bool:
        return bool((np.diff(self.places) < 0).all())

    def curve(self, values: ArrayLike) -> tuple[Array, Array]:
        """The points in order, with NaN where a range of wavelengths was cut out."""
        order = np.argsort(self.places)
        places, steps = self.places[order], np.diff(self.places[order])
        gaps = 2 + np.flatnonzero(steps[1:-1] > 5 * np.maximum(steps[:-2], steps[2:]))
        ordered = np.asarray(values, dtype=float)[order]
        return np.insert(places, gaps, np.nan), np.insert(ordered, gaps, np.nan, axis=0)


def read_spectrum(names: Any) -> Spectrum | None:
    """From names such as 850, "850.5", "850nm" or "X850"; None for any others."""
    matches = [_NAME.fullmatch(str(name).strip().lower()) for name in names]
    parts = [match.groups() for match in matches if match]
    forms = {(word, unit) for word, _, unit in parts}
    if len(parts) < max(len(names), _FEWEST_WAVELENGTHS) or len(forms) > 1:
        return None
    ((word, unit),) = forms
    places = np.array([float(number.replace(",", ".")) for _, number, _ in parts])
    if word not in (None, *_WORDS) or unit not in (None, *_UNITS) or len(set(places)) < len(places):
        return None
    label = _UNITS.get(unit) or _WORDS.get(word)
    if label:
        return Spectrum(places, label)
    if places.min() < 100 and not (places % 1).any():  # x1, x2, ... only count the columns
        return None
    is_wavenumber = places.max() > 3000 or (np.diff(places) < 0).all()
    return Spectrum(places, "Wavenumber" if is_wavenumber else "Wavelength")


def column_names(estimator: Any, view: View, wavelengths: ArrayLike | None) -> list[str]:
    """The given wavelengths as names, or those of the columns that reach the model."""
    count = len(view.names)
    if wavelengths is None:
        is_unnamed = view.names == default_names("x", count)
        passed = _passed_names(estimator) if is_unnamed else []
        return passed if len(passed) == count else view.names
    names = [name_of(label) or "" for label in np.ravel(wavelengths).tolist()]
    if len(names) != count or "" in names or len(set(names)) < count:
        raise ValueError(
            f"wavelengths must hold a different number or name for each of the {count} columns "
            f"that reach the model, but has {len(set(names) - {''})} in {len(names)} entries."
        )
    return names


def _passed_names(estimator: Any) -> list[str]:
    """A pipeline's names, taking a `FunctionTransformer` to leave each column in its place."""
    if isinstance(estimator, FrozenEstimator):
        return _passed_names(estimator.estimator)
    if hasattr(estimator, "best_estimator_"):
        return _passed_names(estimator.best_estimator_)
    if not isinstance(estimator, Pipeline):
        return []
    names: Any = []
    for _, step in estimator.steps[:-1]:
        if step is None or step == "passthrough":
            continue
        names = getattr(step, "feature_names_in_", names)
        if len(names) != getattr(step, "n_features_in_", None):
            names = []
        elif hasattr(step, "get_feature_names_out"):
            names = step.get_feature_names_out(names)
        elif not isinstance(step, FunctionTransformer):
            names = []
    return list(map(str, names))


def draw_by_column(ax: Axes, values: pd.DataFrame, style: dict[str, Any]) -> Any:
    """A curve or bars for each column of `values`, along its index. Returns the last colour."""
    spectrum, is_few = read_spectrum(values.index), len(values) <= _MOST_BARS
    positions, width, colour = np.arange(len(values)), 0.8 / max(values.shape[1], 1), None
    for i, (name, column) in enumerate(values.items()):
        if spectrum is None and is_few:
            centres = positions - 0.4 + (i + 0.5) * width
            colour = ax.bar(centres, column, width, **{"label": name} | style)[0].get_facecolor()
        else:
            curve = (positions, column) if spectrum is None else spectrum.curve(column)
            own = styled(style, label=name, marker="o" if is_few else "", markersize=4)
            colour = ax.plot(*curve, **own)[0].get_color()
    if spectrum is None:
        name_ticks(ax.xaxis, values.index, _MOST_BARS if is_few else 10)
    else:
        ax.set_xlabel(spectrum.label)
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
        ax.xaxis.set_inverted(spectrum.is_descending)
    return colour


def draw_band(ax: Axes, ends: pd.DataFrame, colour: Any) -> Any:
    """Lower and upper ends around what `draw_by_column` drew."""
    spectrum, places, values = read_spectrum(ends.index), np.arange(len(ends)), ends.to_numpy()
    if spectrum is not None:
        places, values = spectrum.curve(values)
    elif len(ends) <= _MOST_BARS:
        return ax.vlines(places, values[:, 0], values[:, 1], color="0.15", linewidth=1.2)
    return ax.fill_between(places, values[:, 0], values[:, 1], color=colour, alpha=0.25, lw=0)
