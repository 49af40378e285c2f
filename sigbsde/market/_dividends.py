"""A stock's dividends on known dates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._checks import as_numbers, as_times
from sigbsde._public import Public
from sigbsde._types import Array


@dataclass(frozen=True, eq=False)
class Dividends(Public):
    """On each of `times` the price S drops by ``cash + fraction * S``, to zero at the least.

    The state at that time is the one after the drop. Exercise at any time includes the instant
    before it. Dividends beyond a contract's horizon have no effect. Those at or before time 0 are
    past, since the first price is the one after them, and are left out.

    Parameters
    ----------
    times : array of float
        The ex-dividend dates, in any order.
    cash, fraction : float or array of float
        One number, or one for each date.

    Examples
    --------
    >>> from sigbsde import Dividends, GeometricBrownianMotion
    >>> stock = GeometricBrownianMotion(100, 0.0, 0.0, dividends=Dividends([0.5], cash=4.0))
    >>> stock.simulate(n_paths=1, n_steps=4).states.ravel()
    array([100., 100.,  96.,  96.,  96.])
    """

    times: Any
    cash: Any = 0.0
    fraction: Any = 0.0

    def __post_init__(self) -> None:
        times = as_times("times", self.times)
        order = np.argsort(times, kind="stable")
        order = order[times[order] > 0]
        object.__setattr__(self, "times", times[order])
        for name, most in (("cash", np.inf), ("fraction", 1)):
            values = as_numbers(name, given := getattr(self, name))
            if np.ndim(given) and len(values) != len(times):
                raise ValueError(f"{name} has {len(values)} numbers, for {len(times)} dates.")
            if values.min() < 0 or values.max() > most:
                limits = "not be negative" if name == "cash" else "be from 0 to 1, as 0.03 for 3 %"
                raise ValueError(f"{name} must {limits}, got {given!r}.")
            object.__setattr__(self, name, np.resize(values, len(times))[order])


def drops(
    dividends: Dividends | None, times: Array, slack: float
) -> dict[int, tuple[float, float]]:
    """Map the first of `times` at or after each dividend to the cash and fraction that go then.

    Where `times` begin after 0, the dividends up to their start have been paid.
    """
    found: dict[int, tuple[float, float]] = {}
    if dividends is not None:
        points = np.searchsorted(times + slack, dividends.times).clip(min=times[0] <= 0).tolist()
        for point, cash, fraction in zip(points, dividends.cash, dividends.fraction, strict=True):
            if 0 < point < len(times):  # Two on one date follow one another.
                paid, share = found.get(point, (0.0, 0.0))
                found[point] = paid * (1 - fraction) + cash, 1 - (1 - share) * (1 - fraction)
    return found


def after_drop(prices: Array, cash: float, fraction: float) -> Array:
    return np.maximum(prices * (1 - fraction) - cash, 0)


def size_of_drop(earlier: Array, after: Array, cash: float, fraction: float) -> Array:
    """Return what a share was paid. If that took the whole price, an `earlier` price stands in."""
    before = (after + cash) / (1 - fraction) if fraction < 1 else earlier
    return np.where(after > 0, before, np.minimum(earlier, before)) - after


def as_dividends(dividends: Any, n_stocks: int) -> tuple[Dividends | None, ...]:
    """Return one entry for each stock, or none at all."""
    if dividends is None:
        return ()
    each = tuple(dividends) if isinstance(dividends, list | tuple) else (dividends,) * n_stocks
    if not all(item is None or isinstance(item, Dividends) for item in each):
        raise TypeError(
            f"dividends must be a sigbsde.Dividends or a list of them, got {dividends!r}. A "
            "continuous yield is taken off rate."
        )
    if len(each) != n_stocks:
        raise ValueError(f"dividends lists {len(each)} entries, for {n_stocks} stocks.")
    return each
