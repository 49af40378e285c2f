"""What a valuation must know of the market, beside the paths themselves."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.market._curve import Curve, forward_rate, integrated_rate
from sigbsde.market._dividends import Dividends
from sigbsde.saving._packing import HoldsCallables


@dataclass(frozen=True, eq=False)
class Market(HoldsCallables):
    """Discounting and dividends.

    discount : a `Curve`, a short rate as a callable (t, x), or None.
    dividends : an entry for each stock, or none at all.
    initial_curve : if the state is a short rate, today's curve. The state jumps with its forwards.
    """

    discount: Any = None
    dividends: tuple[Dividends | None, ...] = ()
    initial_curve: Curve | None = None

    @property
    def has_short_rate(self) -> bool:
        """Whether the discount follows the state."""
        return not isinstance(self.discount, Curve | None)

    @property
    def ex_dates(self) -> Array:
        return np.unique(np.concatenate([(), *(each.times for each in self.dividends if each)]))

    def until(self, horizon: float, start: float = 0.0) -> Self:
        """Return it with the dividends after `start` and up to `horizon` alone."""

        def cut(each: Dividends | None) -> Dividends | None:
            if each is None or not (kept := (each.times > start) & (each.times <= horizon)).any():
                return None
            return Dividends(each.times[kept], each.cash[kept], each.fraction[kept])

        return replace(self, dividends=tuple(map(cut, self.dividends)))

    def accrued_along(self, times: Array, states: Array, parameters: dict[str, Array]) -> Array:
        """Return ∫r ds from the first of the `times` to each, (1 or n, n_times)."""
        steps = self.accrued((times[:-1], times[1:]), (states[:, :-1], states[:, 1:]), parameters)
        accrued = np.zeros((len(steps), len(times)), like=steps)
        accrued[:, 1:] = steps.cumsum(axis=1)
        return accrued

    def accrued(
        self, times: tuple[Array, Array], states: tuple[Array, Array], parameters: dict[str, Array]
    ) -> Array:
        """Return ∫r ds over m steps, (1 or n, m), given the `times` and `states` at both ends.

        It is exact for a curve. A short rate takes the trapezoid rule in the state, and the middle
        in time, so that it may jump at a step's end.
        """
        (early, late), lengths = times, times[1] - times[0]
        if self.discount is None:
            return 0 * lengths[None]
        if isinstance(self.discount, Curve):
            return np.diff(integrated_rate(self.discount, np.stack(times)), axis=0)
        ends = list(states)
        if (curve := self.initial_curve) is not None:  # Its forwards may jump within a step.
            mean = np.diff(integrated_rate(curve, np.stack(times)), axis=0)[0] / (lengths + 1e-300)
            ends = [
                x + (mean - forward_rate(curve, t))[:, None]
                for t, x in zip(times, ends, strict=True)
            ]
        t = np.tile((early + late) / 2, len(ends[0]))
        named = {name: np.repeat(values, len(early)) for name, values in parameters.items()}
        first, last = (self.short_rates(t, x.reshape(len(t), -1), named) for x in ends)
        return (first + last).reshape(len(ends[0]), -1) * (lengths / 2)

    def short_rates(self, t: Array, x: Array, parameters: dict[str, Array]) -> Array:
        """Return the short rate for rows of times and states."""
        rates = as_real("discount", call_with(self.discount, parameters, t, x))
        if rates.shape not in ((), t.shape, (len(t), 1)):
            raise ValueError(
                f"discount returned shape {rates.shape}, expected {t.shape}: one short rate for "
                "each row of t and x. Take a state as x[:, i]."
            )
        check_finite("The result of discount", rates := np.broadcast_to(rates.ravel(), t.shape))
        return rates


NO_MARKET = Market()
