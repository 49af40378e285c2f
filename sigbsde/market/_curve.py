"""A term structure of interest rates."""

import copy
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import as_numbers, as_real, as_times, check_finite, like_a_percentage
from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde._warnings import warn_of
from sigbsde.market._quantlib import reference_date, sampled_rates
from sigbsde.market._year_fractions import year_fractions

# A time this much short of a pillar, relatively, counts as the pillar. That covers float32.
_ROUNDING = 2e-7
# A larger discount factor is a price for 100, or else a century of rates below −3.7 %.
_MOST_FACTOR = 40.0


@dataclass(frozen=True, eq=False)
class Curve(Public):
    """Continuously compounded zero rates. It may be a model's `rate`, or a problem's `discount`.

    The logarithm of the discount factor is linear between the times, so the forward rate is
    constant there. The last forward rate goes on.

    Parameters
    ----------
    times : array of float
        Increasing, in years from the start.
    zero_rates : array of float
        One for each time, such as 0.03 for 3 %. They may be negative.

    Examples
    --------
    >>> from sigbsde import Curve
    >>> Curve([0.5, 2.0], [0.031, 0.034]).discount([0.5, 1.0]).round(4)
    array([0.9846, 0.9675])
    """

    times: Any
    zero_rates: Any
    #: For one that was read from QuantLib, its reference date and that date's time.
    reference: tuple[date, float] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        times = _as_pillars(self.times)
        rates = _one_each("zero_rates", self.zero_rates, times)
        check_rate("zero_rates", rates)
        for name, values in (("times", times), ("zero_rates", rates)):
            if isinstance(values, np.ndarray):  # For a gradient, the rates are a tensor.
                values.flags.writeable = False
            object.__setattr__(self, name, values)

    @classmethod
    def from_discounts(cls, times: ArrayLike, factors: ArrayLike) -> Self:
        """Return the curve through these discount factors. One at time 0 must be 1."""
        pillars = _as_pillars(times)
        values, is_later = _one_each("factors", factors, pillars), pillars > 0
        if not 0 < values.min() <= values.max() < _MOST_FACTOR or not np.allclose(
            values[~is_later], 1
        ):
            raise ValueError(
                f"factors must be positive, for one unit, and 1 at time 0, got {values}."
            )
        return cls(pillars[is_later], -np.log(values[is_later]) / pillars[is_later])

    @classmethod
    def from_quantlib(cls, curve: Any, *, start: Any = None) -> "Curve":
        """Read a QuantLib yield curve, or its handle, with its own extrapolation.

        Time 0 is the date `start`, by default its reference date. Times are days over 365, as
        `year_fractions` gives them by default, whatever the curve's own day counter.
        """
        return read_quantlib(curve, None, start)

    def discount(self, t: ArrayLike) -> Any:
        """Return the value at time 0 of one unit paid at `t`, in the shape of `t`."""
        check_finite("t", np.atleast_1d(times := as_real("t", t)))
        return np.exp(-integrated_rate(self, times))


def read_quantlib(curve: Any, less: Any, start: Any) -> Curve:
    """Return a QuantLib `curve`, less any other, with time 0 at the date `start`."""
    own, day = Curve(*sampled_rates(curve, less)), reference_date(curve)
    object.__setattr__(own, "reference", (day, 0.0))
    return own if start is None else shifted(own, year_fractions(day, start)[0])


def shifted(curve: Curve, years: float, idle: float = 0.0) -> Curve:
    """Return a dated curve with all its times so much later. Its first rate goes back to time 0.

    In the last `idle` years before its reference date, the rate is zero.
    """
    assert curve.reference is not None
    day, time = curve.reference[0], curve.reference[1] + years
    times = np.union1d(curve.times + years, [time - idle, time] if idle else [])
    times = times[(times > 1e-9) & (np.diff(times, append=np.inf) > 1e-9)]
    times = times if times.size else np.ones(1)

    def integral(t: Any) -> Array:
        skipped = integrated_rate(curve, np.clip(t, time - idle, time) - years)
        return integrated_rate(curve, t - years) - skipped

    moved = Curve(times, (integral(times) - integral(0.0)) / times)
    object.__setattr__(moved, "reference", (day, time))
    return moved


def with_zero_rates(curve: Curve, zero_rates: Array) -> Curve:
    """Return the curve with other rates, and with its date."""
    other = copy.copy(curve)
    object.__setattr__(other, "zero_rates", zero_rates)
    return other


def integrated_rate(curve: Curve, t: Any) -> Array:
    """Return ∫r ds from 0 to `t`."""
    starts, integrals, forwards = _pieces(curve)
    piece = np.searchsorted(starts[1:], t)
    return integrals[piece] + forwards[piece] * (t - starts[piece])


def forward_rate(curve: Curve, t: Any) -> Array:
    """Return the instantaneous forward rate. At a pillar it is the one that begins there."""
    starts, _, forwards = _pieces(curve)
    return forwards[np.searchsorted(starts[1:] * (1 - _ROUNDING), t)]


def as_curve(name: str, rate: Any) -> Curve:
    """Return a `Curve` as it is, and a number as a flat one."""
    if isinstance(rate, Curve):
        return rate
    if np.ndim(rate) or np.asarray(rate).dtype.kind not in "fiu":
        hint = " Read it with Curve.from_quantlib." * hasattr(rate, "referenceDate")
        raise TypeError(f"{name} must be a number or a sigbsde.Curve, got {rate!r}.{hint}")
    check_rate(name, rates := as_numbers(name, rate))
    flat = Curve([1.0], [0.0])  # Set afterwards, or the warning would name zero_rates too.
    object.__setattr__(flat, "zero_rates", rates)
    return flat


def check_rate(name: str, rates: ArrayLike) -> None:
    """Warn of a rate of 100 % or more, which is far likelier to be a percentage."""
    warn_of([like_a_percentage(name, rates, 1.0)])


def _pieces(curve: Curve) -> tuple[Array, Array, Array]:
    """Return where each constant forward rate starts, ∫r ds up to there, and that rate."""
    is_later = curve.times > 0
    times = np.append(0.0, curve.times[is_later])
    integrals = times * np.append(0.0, curve.zero_rates[is_later])
    return times[:-1], integrals[:-1], np.diff(integrals) / np.diff(times)


def _as_pillars(values: Any) -> Array:
    times = as_times("times", values)
    if times[0] < 0 or times[-1] <= 0 or (np.diff(times) <= 0).any():
        raise ValueError(
            f"times must be strictly increasing, not negative, and reach beyond 0, got {times}."
        )
    return times


def _one_each(name: str, values: Any, times: Array) -> Array:
    if len(numbers := as_numbers(name, values)) != len(times):
        raise ValueError(f"{name} has {len(numbers)} numbers, for {len(times)} times.")
    return numbers
