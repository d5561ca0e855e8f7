"""Autoregressive moving-average correlation, at whole-number times."""

from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._runtime import Array, Optimum, as_real, require_memory, warn
from ...exceptions import InferenceWarning, InputWarning
from .._correlation import Climb, Correlation, Loglik, best_end
from .._layout import Layout
from ._arma_search import grid_starts, is_long_series, is_surveyed, promising_starts
from ._polynomials import arma_steps, cancelling_cost, from_partials, peak_to_mean, to_partials
from ._state_space import Filter, StateSlopes, Steps, smooth

_MAX_THETA = 10  # a partial autocorrelation within 4e-9 of one
_SIGNS = {"ar": 1.0, "ma": -1.0}  # ma is invertible when -ma is a stationary autoregression
_CHANCE = 15  # a deviance that a needless pair of roots seldom gains, at its best place
_LONG_GAP = 20  # units, over which a correlation of 0.9 falls to 0.12
_BOUNDS = {"ar": 1e-6, "ma": 1e-4}  # the likelihood is flat at a moving average's unit root


class ARMA(Correlation):
    """The correlation of a stationary and invertible ARMA series, as nlme's corARMA.

    An error is ``ar[0] e[t-1] + ... + a[t] + ma[0] a[t-1] + ...``, for white noise a. Times must
    be whole units apart, and a lag is one unit; gaps and any row order are exact. Without a time
    column, the order of the rows within a group is time. Time and memory are linear in the rows.

    Parameters
    ----------
    p : int, default=1
        Autoregressive order.
    q : int, default=0
        Moving-average order.
    ar : array-like of shape (p,), optional
        Autoregressive coefficients; None estimates them.
    ma : array-like of shape (q,), optional
        Moving-average coefficients; None estimates them.

    Examples
    --------
    >>> from skls.covariance import ARMA
    >>> ARMA(1, 1, ar=[0.5], ma=[0.5]).matrix([0, 1, 3])[0].round(4)
    array([1.    , 0.7143, 0.1786])
    """

    def __init__(
        self, p: int = 1, q: int = 0, ar: ArrayLike | None = None, ma: ArrayLike | None = None
    ) -> None:
        self.p = p
        self.q = q
        self.ar = ar
        self.ma = ma

    def starts(self, layout: Layout) -> list[Array]:
        self._check_parameters()
        self._check_roots()
        _check_whole(layout.distinct_gaps)
        p, q = self._free_orders()
        if not p + q:
            return [np.zeros(0)]
        self._check_estimable(layout, p + q)
        starts = []
        for ar, ma in ((0.1, -0.2), (0.6, -0.6), (0.9, 0.5), (-0.6, 0.2), (-0.9, -0.5)):
            starts.append(np.arctanh(np.r_[ar * np.eye(1, p)[0], ma * np.eye(1, q)[0]]))
        return starts

    def at(self, theta: Array, layout: Layout) -> Self:
        ar, ma = self._coefficients(theta)
        return self._with(ar=ar[0], ma=ma[0])

    def matrix(self, times: Array) -> Array:
        self._check_parameters()
        self._check_roots()
        lags, positions = np.unique(np.abs(np.subtract.outer(times, times)), return_inverse=True)
        transitions, noises = self._transitions(lags.astype(np.float64))
        correlations = transitions[:-1, 0, 0] @ noises[-1, 0, 0]
        return correlations[positions].reshape(len(times), len(times))

    def whiten(self, rows: Array, layout: Layout) -> tuple[Array, float]:
        series = Filter(Steps(*self._transitions(layout.distinct_gaps), layout._gap_kinds))
        return series.factor.times(rows, inverse=True), series.log_det

    # A subclass may have other parameters, and gets the general search and checks.

    def _has_several_maxima(self) -> bool:
        return self._is_unmodified()

    def _starts_near(self, layout: Layout) -> bool:
        return self._is_unmodified() and is_long_series(layout)

    def _surveyed_starts(self, layout: Layout, rows: Array) -> list[Array]:
        p, q = self._free_orders()
        return grid_starts(self, layout, rows, p, q, is_all_free=(p, q) == (self.p, self.q))

    def _highest_maximum(
        self, layout: Layout, starts: list[Array], loglik: Loglik, climb: Climb
    ) -> Optimum:
        if not self._is_unmodified():
            return super()._highest_maximum(layout, starts, loglik, climb)
        chosen = promising_starts(layout, starts, loglik, *self._free_orders())
        return best_end([climb(start) for start in chosen])

    def _check_estimate(self, theta: Array, layout: Layout) -> None:
        if not self._is_unmodified():
            super()._check_estimate(theta, layout)
        elif theta.size:
            fitted = self.at(theta, layout)
            self._warn_at_unit_root(fitted)
            self._warn_if_cancelling(fitted, layout)

    def _largest_share(self, theta: Array, layout: Layout) -> float:
        if not (self._is_unmodified() and is_long_series(layout)):
            return 1.0
        fitted = self.at(theta, layout)
        return peak_to_mean(fitted._given("ar"), fitted._given("ma")) / layout.n_rows

    def _slopes(self, theta: Array, layout: Layout) -> StateSlopes:
        steps = arma_steps(*self._coefficients(theta), layout.distinct_gaps)
        return StateSlopes(Steps(*steps, layout._gap_kinds))

    def _condition_directly(
        self, layout: Layout, columns: Array, groups: Array, places: Array
    ) -> tuple[Array, Array] | None:
        if not self._has_own_slopes():
            return None
        return smooth(self._transitions, layout, columns, groups, places)

    def _transitions(self, gaps: Array) -> tuple[Array, Array]:
        """Of a fitted copy: the arrays of `Steps`, for these gaps and then an infinite one."""
        if any(self._free_orders()):
            raise ValueError("ar or ma is None; use the fitted copy, the model's correlation_.")
        _check_whole(gaps)
        return arma_steps(*self._coefficients(np.zeros(0)), gaps)

    def _reported(self) -> list[tuple[str, float, str]]:
        """Only a side of order one is confined to (-1, 1)."""
        return [
            (f"{name}[{lag}]", float(value), "atanh" if order == 1 else "identity")
            for name, order in self._orders().items()
            for lag, value in enumerate(self._given(name), start=1)
        ]

    def _reported_slopes(self, theta: Array, layout: Layout) -> Array:
        if not self._has_own_slopes():
            return super()._reported_slopes(theta, layout)
        sides = [
            side[1:] / (1 - side[0] ** 2) if side.shape[1] == 1 else side[1:]
            for side in self._coefficients(theta)
        ]
        return np.hstack(sides).T

    def _orders(self) -> dict[str, int]:
        return {"ar": self.p, "ma": self.q}

    def _free_orders(self) -> tuple[int, int]:
        return self.p if self.ar is None else 0, self.q if self.ma is None else 0

    def _given(self, name: str) -> Array:
        value = getattr(self, name)
        return np.zeros(0) if value is None else np.array(value, dtype=np.float64, ndmin=1)

    def _coefficients(self, theta: Array) -> tuple[Array, Array]:
        """Each of ar and ma above its derivatives; tanh(theta) are the partial autocorrelations."""
        values = np.tanh(np.clip(theta, -_MAX_THETA, _MAX_THETA))
        slopes = np.where(np.abs(theta) > _MAX_THETA, 0.0, 1 - values**2)
        both, p = np.vstack([values, np.diag(slopes)]), self._free_orders()[0]
        partials = both[:, :p], both[:, p:]
        sides = []
        for (name, order), own in zip(self._orders().items(), partials):
            if getattr(self, name) is None:
                sides.append(_SIGNS[name] * from_partials(own))
            else:
                sides.append(np.vstack([self._given(name), np.zeros((len(theta), order))]))
        return sides[0], sides[1]

    def _margin(self, name: str) -> float:
        """How far one side's partial autocorrelations stay from a unit root."""
        return 1 - float(np.abs(to_partials(_SIGNS[name] * self._given(name))).max(initial=0))

    def _check_parameters(self) -> None:
        for letter, (name, order) in zip("pq", self._orders().items()):
            if not isinstance(order, Integral) or isinstance(order, bool) or order < 0:
                raise ValueError(f"{letter} of ARMA must be an integer from 0 up, not {order!r}.")
            if getattr(self, name) is None:
                continue
            values = as_real(np.atleast_1d(getattr(self, name)), f"{name} of ARMA", 1)
            if len(values) != order:
                raise ValueError(
                    f"{name} of ARMA has {len(values)} coefficient(s), but {letter} is {order}. "
                    f"Set {letter}={len(values)}."
                )

    def _check_roots(self) -> None:
        for name, wanted, sign in (("ar", "stationary", "-"), ("ma", "invertible", "+")):
            if not self._margin(name) > 0:
                raise ValueError(
                    f"{name} of ARMA must be finite and {wanted}, not {getattr(self, name)!r}: "
                    f"all roots of 1 {sign} {name}[0] z {sign} ... must exceed one in size."
                )

    def _check_estimable(self, layout: Layout, size: int) -> None:
        gaps, times = layout.distinct_gaps, layout.times
        if not gaps.size:
            raise ValueError("ARMA cannot be estimated: no group has more than one row.")
        step = _common_step(gaps)
        lags = (times[layout.starts + layout.sizes - 1] - times[layout.starts]).max() / step
        if lags < size:
            raise ValueError(
                f"ARMA({self.p}, {self.q}) cannot be estimated: it has {size} parameters, but the "
                f"groups show only {lags:.0f} lag(s). Lower p or q."
            )
        if not self.p and gaps[0] > self.q:
            raise ValueError(
                f"ARMA(0, {self.q}) cannot be estimated: it correlates rows up to {self.q} apart, "
                f"and the closest are {gaps[0]:g} apart. Divide the times by their step."
            )
        state = max(self.p, self.q + 1)
        require_memory((layout.n_rows + len(gaps) * state, 1 + size, state), "Lower p or q.", 2)
        _warn_of_long_steps(layout, step)

    def _warn_at_unit_root(self, fitted: Self) -> None:
        """For each estimated side."""
        if self.ar is None and fitted._margin("ar") < _BOUNDS["ar"]:
            warn(
                "The estimated ARMA correlation is at a bound of its range: ar has a unit root. "
                "Standard errors, p-values and sigma2_ cannot be trusted. Difference the series, "
                "add its trend or season to the regressors, or lower p.",
                InferenceWarning,
            )
        if self.ma is None and fitted._margin("ma") < _BOUNDS["ma"]:
            warn(
                "The estimated ARMA correlation is at a bound of its range: ma has a unit root, so "
                "standard errors and intervals may be too narrow. The series may have been "
                "differenced once too often, or the orders be too high: lower q.",
                InferenceWarning,
            )

    def _warn_if_cancelling(self, fitted: Self, layout: Layout) -> None:
        """A needless pair of roots has many maxima, and on many rows not all are climbed."""
        if not (is_surveyed(layout) and all(self._free_orders())):
            return
        if layout.n_rows * cancelling_cost(fitted._given("ar"), fitted._given("ma")) < _CHANCE:
            p, q = self.p, self.q
            warn(
                f"A root of ar and one of ma nearly cancel in the estimated ARMA({p}, {q}), so "
                "the data hardly determine them, and the likelihood may have a higher maximum than "
                f"the one found. ARMA({p - 1}, {q - 1}) should fit about as well: lower the "
                "orders.",
                InferenceWarning,
            )


def _check_whole(gaps: Array) -> None:
    broken = gaps[gaps % 1 != 0]
    if broken.size:
        raise ValueError(
            f"ARMA needs times that are whole numbers apart, but time_column has a gap of "
            f"{float(broken[0])!r}. Divide the times by their step and round them, or use AR1."
        )


def _warn_of_long_steps(layout: Layout, step: float) -> None:
    """Over many units all but the strongest correlations vanish, and the likelihood is flat."""
    if step > 1:
        found = f"All gaps are multiples of {step:g}"
    elif (typical := np.median(layout.gaps[np.isfinite(layout.gaps)])) > _LONG_GAP:
        found = f"The median gap is {typical:g}"
    else:
        return
    warn(
        f"{found}, but the lags of ARMA count single units, so its parameters may not be "
        "determined. Divide the times by their step and round them, or use AR1.",
        InputWarning,
    )


def _common_step(gaps: Array) -> float:
    return float(np.gcd.reduce(np.minimum(gaps, 2.0**62).astype(np.int64)))
