"""The right to enter a swap on any of its dates."""

import numpy as np

from sigbsde._checks import check_between, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.models._hull_white import HullWhite
from sigbsde.problems._catalogue import catalogued


@catalogued
def bermudan_swaption(
    *,
    curve: float | Curve = 0.01,
    mean_reversion: float = 0.03,
    sigma: float = 0.01,
    fixed_rate: float = 0.011,
    first: float = 1.0,
    maturity: float = 5.0,
    n_periods: int = 8,
) -> FBSDE:
    """Bermudan payer swaption on 100, under Hull–White.

    The swap has `n_periods` even periods from `first` to `maturity`. At the start of any, the
    holder may enter the rest. The reference, known for the defaults, is by backward quadrature.
    """
    model = HullWhite(curve, mean_reversion, sigma)
    check_between("maturity", maturity, check_between("first", first))
    dates, period = np.linspace(
        first, maturity, check_count("n_periods", n_periods) + 1, retstep=True
    )

    def swap(times: Array, states: Array) -> Array:
        bonds = model.bond(times[-1], dates[dates > times[-1] + period / 2], states[:, -1])
        return 100 * (1 - bonds[:, -1] - fixed_rate * period * bonds.sum(axis=1))

    terms = curve, mean_reversion, sigma, fixed_rate, first, maturity, n_periods
    return FBSDE(
        model,
        lambda times, states: np.zeros(len(states)),
        horizon=dates[-2],
        discount=lambda t, x: x[:, 0],
        events=[Exercise(dates[:-1], swap)],
        reference=1.8893 if terms == (0.01, 0.03, 0.01, 0.011, 1, 5, 8) else None,
    )
