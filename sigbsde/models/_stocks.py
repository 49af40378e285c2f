"""What the models of stock prices share: a rate that may be a curve, and dividends."""

from typing import Any

import numpy as np

from sigbsde._checks import like_a_percentage
from sigbsde._types import Array
from sigbsde._warnings import warn_of
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.market._curve import Curve, as_curve, check_rate, integrated_rate
from sigbsde.market._dividends import Dividends, after_drop, as_dividends, drops
from sigbsde.market._market import Market
from sigbsde.models._model import Model, Ranged
from sigbsde.models._uniform import split_ranges

Rate = Ranged | Curve | list[Curve | float]
# A volatility of 500 % or more is far likelier to be a slip.
UNLIKELY_VOLATILITY = 5.0
TOO_ROUGH = (
    "A rough variance moves too much within a segment for Z / σ to be a hedge. Take "
    "value_at(...).delta, which needs no diffusion."
)


class Stocks(Model):
    """A model whose leading states are prices.

    A subclass steps them at `_constant_rate`, without dividends. Where the returns do not depend on
    the price's level, `_with_carry` then multiplies the curves and the drops in, exactly.
    """

    rate: Any
    n_positive: int | None = None
    _curves: tuple[Curve, ...] = ()
    _dividends: tuple[Dividends | None, ...] = ()

    @property
    def market(self) -> Market:
        return Market(dividends=self._dividends)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"dividends": list(self._dividends) or None}

    def _set_carry(self, rate: Rate, dividends: Any) -> None:
        n_stocks = self.n_traded or self.n_states
        self._dividends = as_dividends(dividends, n_stocks)
        listed = rate if isinstance(rate, list | tuple) else [rate] * n_stocks
        if any(hasattr(each, "discount") for each in listed):
            if len(listed) != n_stocks:
                raise ValueError(f"rate lists {len(listed)} entries, for {n_stocks} stocks.")
            self.rate, self._curves = rate, tuple(as_curve("rate", each) for each in listed)
            return
        if self.n_traded == 1:
            self.rate = self._number("rate", rate, -np.inf)
        else:
            self.rate = self._per_state("rate", rate)  # type: ignore[arg-type]
        check_rate("rate", split_ranges(rate)[0])

    def _volatilities(self, sigma: Ranged) -> Array:
        values = self._per_state("sigma", sigma)
        given = np.nan_to_num(values)  # A range leaves NaN.
        warn_of([like_a_percentage("sigma", given, UNLIKELY_VOLATILITY)])
        return values

    @property
    def _constant_rate(self) -> Any:
        return 0.0 if self._curves else self.rate

    def _growth(self, times: Array) -> Array:
        """Return ∫r ds along each stock's curve, (n_times, n_stocks), or zeros without curves."""
        distinct = {id(curve): curve for curve in self._curves}
        integrals = {key: integrated_rate(curve, times) for key, curve in distinct.items()}
        return np.stack([integrals[id(curve)] for curve in self._curves] or [0 * times], axis=1)

    def _drops(self, times: Array) -> list[dict[int, tuple[float, float]]]:
        slack = np.min(np.diff(times[:2]) / 2, initial=SAME_DATE * times[-1])
        return [drops(each, times, slack) for each in self._dividends]

    def _with_carry(self, times: Array, states: Array) -> None:
        """Multiply the curves' growth and the dividends' drops into `states`, in place."""
        if self._curves:
            growth = self._growth(times)
            states[..., : len(self._curves)] *= np.exp(growth - growth[0])
        for stock, found in enumerate(self._drops(times)):
            for point, terms in found.items():
                before = states[:, point, stock]
                share = after_drop(before, *terms) / np.where(before > 0, before, 1)
                states[:, point:, stock] *= share[:, None]
