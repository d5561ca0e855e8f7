"""How to search each kind of correlation, and what to check where the search ends."""

from collections.abc import Callable

from .._runtime import Array, Optimum, warn
from . import _arma_search, _spatial_search
from ._ar1 import AR1
from ._arma import ARMA
from ._base import Correlation
from ._exchangeable import Exchangeable
from ._layout import Layout
from ._spatial import Spatial
from ._spatial_checks import check_estimate

_SINGULAR = 1e-6  # an optimiser only approaches a bound, and stops below this eigenvalue
_EQUAL_MEANS = 1e-3  # the same under a negative rho, where the few group means can agree by chance

Loglik = Callable[[Array], float]
Climb = Callable[[Array], Optimum]


class Strategy:
    """One climb from the likeliest start, which serves most correlations."""

    #: Whether the likelihood is apt to have several, so that the fit should go through `search`.
    has_several_maxima = False
    #: Whether the likelihood has corners, at which `search` holds a parameter.
    has_kinks = False
    #: Whether steps are dear, and `survey` leaves a start close to the maximum.
    starts_near = False

    def __init__(self, layout: Layout, is_estimated: bool) -> None:
        self.layout, self.is_estimated = layout, is_estimated

    def survey(self, rows: Array) -> list[Array] | None:
        """Starts chosen from the sorted `[X y]`, or None to keep the structure's own."""
        return None

    def search(self, starts: list[Array], loglik: Loglik, climb: Climb) -> Optimum:
        """The end of the best climb."""
        return climb(max(starts, key=loglik))

    def largest_share(self, theta: Array) -> float:
        """A bound on |S v|^2 / tr(S S), for a unit vector v and any mix S of the slopes."""
        return 1.0

    def check(self, fitted: Correlation) -> None:
        """Warn if the estimate leaves some group's matrix all but singular."""
        if not self.is_estimated:
            return
        if isinstance(fitted, AR1) and fitted._stops_at_zero(self.layout):
            warn(
                "The estimated AR1 correlation stopped at zero, and the data may call for a "
                "negative one. That needs times that are whole numbers with some odd gap: divide "
                "the times by their step, or leave the correlation out."
            )
        is_negative = isinstance(fitted, Exchangeable) and (fitted.rho or 0) < 0
        if fitted._least_eigenvalue(self.layout) < (_EQUAL_MEANS if is_negative else _SINGULAR):
            warn(
                f"The estimated {type(fitted).__name__} correlation is at a bound of its "
                "range, where some combination of a group's rows has no error. Standard errors, "
                "p-values and sigma2_ cannot be trusted. Fix the correlation or choose a simpler "
                "structure; a series may have a unit root, and need differencing."
            )


class ArmaStrategy(Strategy):
    """A grid of partial autocorrelations, and climbs from its peaks."""

    def __init__(self, given: ARMA, layout: Layout, is_estimated: bool) -> None:
        super().__init__(layout, is_estimated)
        self.given, self.has_several_maxima = given, is_estimated
        self.starts_near = _arma_search.is_long_series(layout)

    def survey(self, rows: Array) -> list[Array] | None:
        return _arma_search.arma_grid(self.given, self.layout, rows)

    def search(self, starts: list[Array], loglik: Loglik, climb: Climb) -> Optimum:
        return _arma_search.highest_arma(self.given, self.layout, starts, loglik, climb)

    def largest_share(self, theta: Array) -> float:
        return _arma_search.largest_share(self.given.at(theta, self.layout), self.layout)

    def check(self, fitted: Correlation) -> None:
        if self.is_estimated and isinstance(fitted, ARMA):
            _arma_search.warn_at_unit_root(self.given, fitted)
            _arma_search.warn_if_cancelling(self.given, fitted, self.layout)


class SpatialStrategy(Strategy):
    """Climbs from several ranges, which a subsample chooses for a large group."""

    def __init__(self, given: Spatial, layout: Layout, is_estimated: bool) -> None:
        super().__init__(layout, is_estimated)
        self.given, self.has_several_maxima = given, is_estimated
        self.has_kinks = given._has_kinks
        self.is_large = bool(layout.sizes.max() >= _spatial_search.LARGE_GROUP)
        self.starts_near = self.is_large and not self.has_kinks

    def survey(self, rows: Array) -> list[Array] | None:
        if not self.is_large:
            return None
        return _spatial_search.surveyed_starts(self.given, self.layout, rows)

    def search(self, starts: list[Array], loglik: Loglik, climb: Climb) -> Optimum:
        return _spatial_search.highest_maximum(self.given, self.layout, starts, loglik, climb)

    def check(self, fitted: Correlation) -> None:
        if isinstance(fitted, Spatial):
            check_estimate(self.given, fitted, self.layout)


def strategy_for(given: Correlation | None, layout: Layout, is_estimated: bool) -> Strategy:
    """A subclass of ARMA may have other parameters, and gets the plain strategy."""
    if isinstance(given, Spatial):
        return SpatialStrategy(given, layout, is_estimated)
    if type(given) is ARMA:
        return ArmaStrategy(given, layout, is_estimated)
    return Strategy(layout, is_estimated)
