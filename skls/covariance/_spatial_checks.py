"""What a spatial correlation asks of the data, and what its estimate may have run into."""

import numpy as np

from .._runtime import Array, warn
from ._kernels import KERNELS
from ._layout import Layout
from ._places import Factor
from ._spatial import Spatial

_NEGLIGIBLE = 1e-4  # of a correlation


def refuse_repeats(structure: Spatial, layout: Layout, rows: Array) -> None:
    """`rows` numbers the sorted rows as the user does."""
    repeated = structure._places(layout).repeated if structure.nugget == 0 else None
    if repeated is not None:
        first, second = rows[repeated]
        raise ValueError(
            f"Rows {first} and {second} have repeated coordinates in "
            f"{structure._coordinate_columns}, so Spatial needs a nugget. Estimate one with "
            "nugget=None, give the groups, or aggregate the duplicates."
        )


def check_estimate(given: Spatial, fitted: Spatial, layout: Layout) -> None:
    """Refuse a kind that is no correlation at these places, and warn at a bound."""
    places, kernel = given._places(layout), KERNELS[given.kind]
    assert fitted.range is not None
    assert fitted.nugget is not None
    if fitted.nugget and not given._is_always_definite:
        try:  # a nugget can hide negative eigenvalues, and then is no share of the variance
            for stack in places.stacks:
                Factor(fitted._matrices(stack, diagonal=1 - fitted.nugget / 2))
        except np.linalg.LinAlgError:
            raise ValueError(fitted._why_singular()) from None
    if None not in (given.range, given.nugget):
        return
    at_bound = "The estimated {} of Spatial is at a bound: {}".format
    if given.range is None and kernel.value(np.array(places.diameter / fitted.range)) > 0.99:
        warn(
            at_bound("range", "it runs to infinity, and the variance with it. ")
            + "Neither means much, nor does the intercept's standard error. The data may have a "
            "trend: add the coordinates as regressors, or fix the range."
        )
    elif given.nugget is None and fitted.nugget > 1 - _NEGLIGIBLE:
        warn(at_bound("nugget", "it is the whole variance. Leave the correlation out."))
    elif given.range is None and fitted._at_distance(np.array(places.shortest)) < _NEGLIGIBLE:
        noise = "" if given.nugget is None else ", or allow for noise with nugget=None"
        warn(
            at_bound("range", "even the closest places are uncorrelated. ")
            + f"Leave the correlation out{noise}."
        )
    elif min(factor.pivots.min() for factor in fitted._stack_factors(places)) < 1e-4:
        warn(
            at_bound("correlation", "some combination of rows has no error. ")
            + "Standard errors cannot be trusted. Fix a nugget, or drop duplicated rows."
        )
    elif given.nugget is None and fitted.nugget < 1e-7:
        warn(at_bound("nugget", "it is zero. Set nugget=0 for the same fit."))
