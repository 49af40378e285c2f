"""Published problems in which the model or the contract remembers the past."""

from typing import Any

import numpy as np

from sigbsde._checks import check_between
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array, PathFunction
from sigbsde.contract._exercise import Exercise
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.models._brownian import BrownianMotion
from sigbsde.models._fractional import FractionalBrownianMotion
from sigbsde.models._rough_bergomi import RoughBergomi
from sigbsde.models._rough_heston import RoughHeston
from sigbsde.models._simulator import Simulator
from sigbsde.problems._catalogue import call_payoff, catalogued, even_dates, put_payoff

# Becker, Cheridito and Jentzen's lower bounds on 100 dates, by H. Those at ½ and 1 are exact.
_FRACTIONAL = {
    0.05: 1.293, 0.1: 1.048, 0.2: 0.658, 0.3: 0.369, 0.4: 0.156, 0.5: 0.0, 0.6: 0.117, 0.9: 0.337,
    1.0: 0.394953,
}  # fmt: skip
# From the fractional Riccati equation, by strike.
_ROUGH_CALLS = {75: 28.394103, 100: 8.336634, 130: 0.202295}


def _last(times: Array, states: Array) -> Array:
    return states[:, -1, 0]


def _bermudan(model: Any, payoff: PathFunction, n_dates: int, **terms: Any) -> FBSDE:
    right = Exercise(even_dates("n_dates", n_dates, 1.0), payoff)
    return FBSDE(model, payoff, events=[right], **terms)


@catalogued
def delay_equation(*, pull: float = 4.0, delay: float = 0.3) -> FBSDE:
    """dX = −pull × X(t − delay) dt + dW from 0, in 100 Euler steps: f = z² / 2 and g = X₁.

    X₁ is Gaussian, so Y0 is half its variance.
    """
    n_lags = round(100 * check_between("delay", delay, closed=True))

    def delayed(times: Array, brownian: Array) -> Array:
        states, shocks = np.zeros_like(brownian), np.diff(brownian, axis=1)
        for i in range(len(times) - 1):
            states[:, i + 1] = states[:, i] - pull / 100 * states[:, max(i - n_lags, 0)]
            states[:, i + 1] += shocks[:, i]
        return states

    weights = delayed(np.linspace(0, 1, 101), np.tri(101, 100, -1).T[..., None])[:, -1]
    return FBSDE(
        Simulator(delayed, step=0.01),
        _last,
        lambda t, x, y, z: z.square().sum(-1) / 2,
        reference=float(np.mean(weights**2) / 2),
    )


@catalogued
def delayed_stopping(n_dates: int = 20) -> FBSDE:
    """Shiryaev's problem: stop W on one of so many even dates, and get its value ½ earlier.

    The reference, known for an even number of dates, is Spitzer's formula.
    """

    def earlier(times: Array, states: Array) -> Array:
        return states[:, np.searchsorted(times, max(times[-1] - 0.5, 0) + SAME_DATE) - 1, 0]

    dates = even_dates("n_dates", n_dates, 1.0)
    value = np.sum((2 * np.pi * n_dates * np.arange(1, n_dates // 2 + 1)) ** -0.5)
    known = {"fixings": dates[dates > 0.5] - 0.5, "reference": None if n_dates % 2 else value}
    return _bermudan(BrownianMotion(), earlier, n_dates, **known)


@catalogued
def fractional_stopping(hurst: float = 0.1, *, n_dates: int = 100) -> FBSDE:
    """Stop a `FractionalBrownianMotion` on one of so many even dates in (0, 1], and get its value.

    Pass ``n_steps=n_dates``, so that the holder sees those dates alone. The reference, known for
    some H on 100 dates, is the lower bound of Becker, Cheridito and Jentzen (2019).
    """
    model, reference = FractionalBrownianMotion(hurst), _FRACTIONAL.get(hurst)
    return _bermudan(model, _last, n_dates, reference=reference if n_dates == 100 else None)


@catalogued
def rough_bergomi_put(n_dates: int = 12) -> FBSDE:
    """Bermudan put under `RoughBergomi`, with the terms of Bayer, Pelizzari and Schoenmakers.

    S = 100, K = 110, r = 0.05, ξ = 0.09, H = 0.07, η = 1.9, ρ = −0.9 and T = 1. On 12 dates and
    120 steps its value lies between 13.229 and 13.253.
    """
    model = RoughBergomi(100.0, 0.09, hurst=0.07, eta=1.9, rho=-0.9, rate=0.05)
    return _bermudan(model, put_payoff(110.0), n_dates, discount=0.05)


@catalogued
def rough_heston_call(strike: float = 100.0) -> FBSDE:
    """European call under `RoughHeston`. The reference is known for the strikes 75, 100 and 130.

    S = 100, r = 0.03, V₀ = θ = 0.04, κ = 0.3, σ = 0.4, ρ = −0.7, H = 0.1 and T = 1.
    """
    model = RoughHeston(100, 0.04, rate=0.03, kappa=0.3, theta=0.04, sigma=0.4, rho=-0.7, hurst=0.1)
    reference = _ROUGH_CALLS.get(check_between("strike", strike))  # type: ignore[call-overload]
    return FBSDE(model, call_payoff(strike), discount=0.03, reference=reference)


@catalogued
def rough_heston_put(n_dates: int = 4) -> FBSDE:
    """Bermudan put under `RoughHeston`, with the terms of Bayer and Breneis.

    S = 100, K = 105, r = 0.06, V₀ = κθ = 0.02, κ = σ = 0.3, ρ = −0.7, H = 0.1 and T = 1. Their
    lower bounds on 4 and 16 dates are about 6.07 and 6.25. The reference is known for one date.
    """
    terms: Any = {"kappa": 0.3, "theta": 0.02 / 0.3, "sigma": 0.3, "rho": -0.7, "hurst": 0.1}
    model, reference = RoughHeston(100, 0.02, rate=0.06, **terms), {1: 5.24432}.get(n_dates)
    return _bermudan(model, put_payoff(105.0), n_dates, discount=0.06, reference=reference)
