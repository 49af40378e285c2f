"""A call whose strike is a moving average."""

import numpy as np

from sigbsde._checks import check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._catalogue import catalogued, even_dates, prices_on


@catalogued
def moving_window_call(
    *,
    spot: float = 100.0,
    rate: float | Curve = 0.05,
    sigma: float = 0.3,
    horizon: float = 0.2,
    n_days: int = 50,
    window: int = 10,
    every: int = 1,
) -> FBSDE:
    """Bermudan call whose strike is the mean of the last `window` closes, today's included.

    There are `n_days` even closes. Once a window is full, the holder may exercise on every
    `every`-th, counted back from the last. No small statistic sums up the past, and no functional
    is declared. For the defaults, Longstaff–Schwartz on the whole window gives at least 4.3296.
    """
    closes = even_dates("n_days", n_days, horizon)
    check_count("n_days", n_days, check_count("window", window))

    def call(times: Array, states: Array) -> Array:
        recent = prices_on(closes, times, states)[:, -window:, 0]
        return np.maximum(recent[:, -1] - recent.mean(axis=1), 0)

    return FBSDE(
        GeometricBrownianMotion(spot, rate, sigma),
        call,
        horizon=horizon,
        discount=rate,
        events=[Exercise(closes[window - 1 :][:: -check_count("every", every)], call)],
        fixings=closes,
    )
