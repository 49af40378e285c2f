"""The valuations of a portfolio's trades, as one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde._valuation import Valuation, lifetime_ends, networks_z, next_move_of, valuation_of
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.engine._ladder import joined
from sigbsde.market._market import Market
from sigbsde.paths._marginal import with_columns
from sigbsde.paths._paths import Paths
from sigbsde.solver._carry import carry_along

_LAZY = "y_error", "z", "delta", "gamma", "_next_move", "_record"


class SolvedTrade(NamedTuple):
    """A pipeline for one unit of a trade, or None if today settles it. Solvers save these fields.

    columns : the states that the pipeline reads.
    loadings : takes Z on its own Brownian motions to Z on the portfolio's.
    """

    pipeline: Any
    position: float
    horizon: float
    columns: list[int]
    loadings: Array


class _Part(NamedTuple):
    """A trade's valuation up to its maturity.

    points : its time for each of the portfolio's.
    lives : which of those are up to its maturity.
    """

    column: int
    trade: SolvedTrade
    valuation: Valuation
    points: Array
    lives: Array


class StackedValuation(Valuation):
    """A column for each trade, which is zero after its maturity.

    What a trade pays at its maturity is among the `payments`, unless that is the portfolio's.
    `X` has the states in the model's order, and `first_values` are the trades' values at time 0.
    """

    def __init__(
        self, trades: list[SolvedTrade], first_values: Array, market: Market, X: Paths, times: Array
    ) -> None:
        self.times, self.horizon = times, max(trade.horizon for trade in trades)
        self._trades, self._market, self._parts = trades, market, list[_Part]()
        self._paths, self._slack = X, SAME_DATE * self.horizon
        self.doubts = list[str | None]()
        for column, trade in enumerate(trades):
            if trade.pipeline is not None:
                own, points = np.unique(times.clip(max=trade.horizon), return_inverse=True)
                paths = with_columns(X, trade.columns)
                valuation, (_, *doubts) = valuation_of(trade.pipeline, paths, own)
                lives = times <= trade.horizon + self._slack
                self._parts.append(_Part(column, trade, valuation, points, lives))
                self.doubts += doubts
        self.x, self.discounts = self._along(times)
        settled = first_values * [trade.pipeline is None for trade in trades]
        self.y = self._in_money(lambda v: v.y) + np.outer(times <= self._slack, settled)
        self.u = (
            None
            if any(p.valuation.u is None for p in self._parts)
            else self._in_money(lambda v: v.u)
        )
        self.exercise = self._stacked(lambda p: p.valuation.exercise)
        self.by_issuer = self._stacked(
            lambda p: p.valuation.exercise & (p.valuation.by_issuer != (p.trade.position < 0))
        )
        self.ends = self._stacked(lambda p: p.valuation.ends & ~self._matures_early(p))
        self.rights_left = self._stacked(lambda p: p.valuation.rights_left)
        self.knocked_out, self.rebate = np.zeros(self.y.shape, bool), np.zeros(self.y[:, 0].shape)
        for column, trade, valuation, points, _ in self._parts:
            self.knocked_out[..., column] = valuation.knocked_out[:, points]
            self.rebate[:, column] = trade.position * valuation.rebate
        self.exercise_times = np.unique(
            [t for p in self._parts for t in p.valuation.exercise_times]
        )
        self.payment_times, self.payments = self._payments(settled)
        self.sensitivities = {}
        self._has_exits, self._has_exercise = (
            bool(self.knocked_out.any()),
            bool(self.rights_left.any()),
        )
        self._has_issuer, self._has_rights = self._has_exercise, self.rights_left.max() > 1

    @cached_property
    def y_error(self) -> Array:
        return np.abs(self._in_money(lambda v: v.y_error))

    @cached_property
    def z(self) -> Array:
        return self._stacked(lambda p: p.trade.position * p.valuation.z @ p.trade.loadings)

    @cached_property
    def delta(self) -> Array:
        return self._by_state(lambda v: v.delta)

    @cached_property
    def gamma(self) -> Array:
        return self._by_state(lambda v: v.gamma)

    @cached_property
    def _next_move(self) -> tuple[Array, ...]:
        volatility = np.zeros(self.x.shape)
        for _, trade, valuation, points, lives in self._parts:
            own = next_move_of(valuation).volatility[:, points[lives]]
            volatility[np.ix_(np.arange(len(own)), lives, np.array(trade.columns))] = own
        delta = self._by_state(lambda v: next_move_of(v).delta)
        return delta, self._by_state(lambda v: next_move_of(v).gamma), volatility

    @cached_property
    def _lifetime_ends(self) -> Array:
        return self._stacked(lambda p: lifetime_ends(p.valuation)[..., 0] & ~self._matures_early(p))

    @cached_property
    def _networks_z(self) -> Array:
        def z(part: _Part) -> Array:
            own = networks_z(part.valuation)[:, :, 0, : len(part.trade.loadings)]
            goes_on = part.valuation.times[:, None] < part.trade.horizon - self._slack
            return part.trade.position * (own * goes_on) @ part.trade.loadings

        return self._stacked(z)

    @cached_property
    def _record(self) -> tuple[Any, ...]:  # type: ignore[override]
        dates = np.concatenate([self._paths.times, self.payment_times, self._market.ex_dates])
        times = joined(np.array([0, self.horizon]), np.unique(dates))
        x, discounts = self._along(times)
        return tuple(carry_along(self._market, times, x, discounts))

    def _along(self, times: Array) -> tuple[Array, Array]:
        """Return the states and the discount factors at these times."""
        observed, every = self._paths.times, np.union1d(self._paths.times.clip(min=0), times)
        states = self._paths.states[:, np.searchsorted(observed, every + self._slack) - 1]
        points = np.searchsorted(every, times)
        accrued = self._market.accrued_along(every, states, {})[:, points]
        return states[:, points].astype(float), np.exp(-accrued) + np.zeros((len(states), 1))

    def _matures_early(self, part: _Part) -> Array:
        """Return which of its own times is a maturity before the portfolio's."""
        horizon = part.trade.horizon
        return (part.valuation.times >= horizon - self._slack) & (
            horizon < self.horizon - self._slack
        )

    def _payments(self, settled: Array) -> tuple[Array, Array]:
        n_paths, found = len(self.y), [(c, 0.0, v) for c, v in enumerate(settled) if v]
        for part in self._parts:
            column, trade, valuation, *_ = part
            dates, paid = valuation.payment_times, trade.position * valuation.payments
            found += [(column, date, own) for date, own in zip(dates, paid.T, strict=True)]
            if self._matures_early(part)[-1]:
                others = paid @ (dates >= trade.horizon - self._slack)
                last = trade.position * valuation.y[:, -1] - others
                found.append((column, trade.horizon, last * ~valuation.knocked_out[:, -1]))
        dates = np.unique([date for _, date, _ in found])
        dates = dates[np.diff(dates, prepend=-np.inf) > self._slack]
        payments = np.zeros((n_paths, len(dates), len(self._trades)))
        for column, date, paid in found:
            payments[:, np.abs(dates - date).argmin(), column] += paid
        return dates, payments

    def _stacked(self, read: Callable[[_Part], Array]) -> Array:
        """Return an array of each trade's own times on the portfolio's, with an axis of trades."""
        arrays = [(part, read(part)) for part in self._parts]
        first = arrays[0][1]
        whole = np.zeros(
            (len(first), len(self.times), len(self._trades), *first.shape[2:]), first.dtype
        )
        for part, values in arrays:
            whole[:, part.lives, part.column] = values[:, part.points[part.lives]]
        return whole

    def _in_money(self, read: Callable[[Valuation], Any]) -> Array:
        return self._stacked(lambda part: part.trade.position * read(part.valuation))

    def _by_state(self, read: Callable[[Valuation], Array]) -> Array:
        """Return derivatives in the trades' own states as those in all of the model's."""

        def spread(part: _Part) -> Array:
            own = read(part.valuation).copy()
            own[:, self._matures_early(part)] = 0  # Nothing is held from then on.
            whole = np.zeros((*own.shape[:2], *[self.x.shape[2]] * (own.ndim - 2)))
            places: Any = ..., *np.ix_(*[part.trade.columns] * (own.ndim - 2))
            whole[places] = part.trade.position * own
            return whole

        return self._stacked(spread)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """It is saved as a plain `Valuation`, with all of its arrays."""
        working = "_trades", "_market", "_parts", "_paths", "_slack", "doubts"
        state = vars(self) | {name: getattr(self, name) for name in _LAZY}
        plain = Valuation.__new__(Valuation)
        vars(plain).update({name: v for name, v in state.items() if name not in working})
        return plain.__reduce_ex__(protocol)
