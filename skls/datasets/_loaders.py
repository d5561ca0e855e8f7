"""Loaders in scikit-learn's style."""

import inspect
from importlib import resources
from typing import Any, TypeAlias

import pandas as pd
from sklearn.utils import Bunch

Loaded: TypeAlias = Bunch | tuple[Any, Any]

_SECTIONS = """
    Parameters
    ----------
    return_X_y : bool, default=False
        Return ``(data, target)`` instead of a Bunch.
    as_frame : bool, default=True
        Return pandas objects, which keep the names and the label columns' types; else arrays.

    Returns
    -------
    Bunch or tuple
        With `data`, `target`, `frame` (None for arrays), `feature_names`, `target_names` and
        `DESCR`.
    """


def load_grunfeld(*, return_X_y: bool = False, as_frame: bool = True) -> Loaded:
    """Load Grunfeld's investment panel: 11 US firms from 1935 to 1954, in long form."""
    return _load("grunfeld", "invest", return_X_y, as_frame)


def load_orthodont(*, return_X_y: bool = False, as_frame: bool = True) -> Loaded:
    """Load the orthodontic growth data: 27 children, each measured at four ages."""
    return _load("orthodont", "distance", return_X_y, as_frame)


def load_longley(*, return_X_y: bool = False, as_frame: bool = True) -> Loaded:
    """Load Longley's US employment data: 16 years of six nearly collinear regressors."""
    return _load("longley", "Employed", return_X_y, as_frame)


def load_tecator(*, return_X_y: bool = False, as_frame: bool = True) -> Loaded:
    """Load the Tecator spectra: 215 meat samples, 100 absorbances; water, fat and protein."""
    return _load("tecator", ["water", "fat", "protein"], return_X_y, as_frame)


def load_castle(*, return_X_y: bool = False, as_frame: bool = True) -> Loaded:
    """Load the castle-doctrine panel: homicide rates of the 50 US states from 2000 to 2010."""
    return _load("castle", "homicide", return_X_y, as_frame)


for _loader in (load_castle, load_grunfeld, load_orthodont, load_longley, load_tecator):
    _loader.__doc__ = f"{_loader.__doc__}\n\n{inspect.cleandoc(_SECTIONS)}"


def _load(name: str, target: str | list[str], return_X_y: bool, as_frame: bool) -> Loaded:
    folder = resources.files(__package__) / "data"
    with (folder / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    X, y = frame.drop(columns=target), frame[target]
    data = (X, y) if as_frame else (X.to_numpy(copy=True), y.to_numpy(copy=True))
    if return_X_y:
        return data
    return Bunch(
        data=data[0],
        target=data[1],
        frame=frame if as_frame else None,
        feature_names=list(X.columns),
        target_names=[target] if isinstance(target, str) else target,
        DESCR=(folder / f"{name}.txt").read_text(encoding="utf-8"),
    )
