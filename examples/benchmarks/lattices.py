"""True values of contracts on one stock, by backward quadrature on a grid of log prices."""

import numpy as np
from scipy.signal import fftconvolve


class Lattice:
    """Black–Scholes prices, with `level` halfway between two of them, as suits a trigger."""

    def __init__(self, rate, sigma, level=100.0, spacing=0.002, reach=3.0):
        self.rate, self.sigma, self.spacing = rate, sigma, spacing
        self.prices = level * np.exp(np.arange(-reach, reach, spacing) + spacing / 2)

    def back(self, values, dt):
        """Return the discounted mean of `values` (..., n_prices), `dt` earlier."""
        spread = self.sigma * dt**0.5
        n = int(8 * spread / self.spacing) + 1
        moves = self.spacing * np.arange(-n, n + 1) - (self.rate - self.sigma**2 / 2) * dt
        weights = np.exp(-((moves / spread) ** 2) / 2)[::-1]
        weights *= np.exp(-self.rate * dt) / weights.sum()
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(n, n)], "edge")
        return fftconvolve(padded, np.array(weights, ndmin=values.ndim), "valid", axes=-1)

    def at(self, price, values):
        return np.interp(price, self.prices, values)


def up_and_out_call(n_dates=250, barrier=130.0, rate=0.03, sigma=0.25, spacing=1e-4):
    """Struck at the spot of 100, for a year, and void if it is at the barrier on any date."""
    lattice = Lattice(rate, sigma, barrier, spacing, 2.0)
    values = np.maximum(lattice.prices - 100, 0)
    for _ in range(n_dates):
        values = lattice.back(values * (lattice.prices < barrier), 1 / n_dates)
    return lattice.at(100.0, values)


def swing_put(rights, n_dates=50, strike=100.0, rate=0.05, sigma=0.3, horizon=1.0):
    """Return the lattice, and the values (n_dates + 1, rights + 1, n_prices) by rights left.

    They are those just before each date, with time 0 first.
    """
    lattice = Lattice(rate, sigma)
    put, values = np.maximum(strike - lattice.prices, 0), []
    after = np.zeros((rights + 1, len(put)))
    for _ in range(n_dates):
        values.append(np.vstack([after[:1], np.maximum(after[1:], put + after[:-1])]))
        after = lattice.back(values[-1], horizon / n_dates)
    return lattice, np.array([*values, after][::-1])


def soft_call_convertible(
    n_above,
    window,
    n_days=250,
    every=5,
    horizon=1.0,
    spot=100.0,
    trigger=115.0,
    call_price=102.0,
    coupon=3.0,
):
    """Return Y0. The state has a bit for each close in the window, so that must be short."""
    lattice = Lattice(0.04, 0.3, trigger)
    shares, patterns = 0.9 * lattice.prices, np.arange(2**window)
    is_callable = np.bitwise_count(patterns)[:, None] >= n_above
    decisions = np.arange(n_days, 0, -every)[::-1]
    values = np.tile(np.maximum(100, shares), (len(patterns), 1))
    for day in range(n_days, 0, -1):
        if day in decisions:
            called = np.minimum(values, np.maximum(call_price, shares))
            values = np.maximum(np.where(is_callable, called, values), shares)
            values += coupon * (day in decisions[[(len(decisions) - 1) // 2, -1]])
        following = (2 * patterns[:, None] + (lattice.prices > trigger)) % len(patterns)
        values = lattice.back(np.take_along_axis(values, following, 0), horizon / n_days)
    return lattice.at(spot, values[0])


def game_put(spot, penalty=5.0, rate=0.06, sigma=0.4, horizon=0.5, n_dates=1_280):
    """Return Y0 for exercise at any time, extrapolated in √Δt."""
    spacing = 0.001
    lattice = Lattice(rate, sigma, 100 * np.exp(spacing / 2), spacing, reach=1.6)
    put, found = np.maximum(100 - lattice.prices, 0), []
    for count in (n_dates, 4 * n_dates):
        values = put
        for _ in range(count):
            values = np.clip(lattice.back(values, horizon / count), put, put + penalty)
        found.append(lattice.at(spot, values))
    return 2 * found[1] - found[0]
