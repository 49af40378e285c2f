"""Shares of the underlying that hedge a contract, and the profit and loss of holding them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import as_real, check_between, check_finite
from sigbsde._no_trade_band import Band, volatility_so_far, whalley_wilmott
from sigbsde._public import record_of, set_record
from sigbsde._types import Array
from sigbsde._valuation import Valuation, next_move_of
from sigbsde._warnings import warn_of
from sigbsde.contract._schedule import holds, points_of
from sigbsde.market._curve import Curve, as_curve
from sigbsde.models._model import Model
from sigbsde.paths._paths import Paths
from sigbsde.paths._ranges import from_columns
from sigbsde.solver._carry import Carry
from sigbsde.solver._prediction import Prediction

__all__ = ["Ledger", "backtest", "hedge_ratio", "ledger"]

_VANISHING = (
    "The diffusion nearly vanishes at some nodes, where Z / σ can be far from any hedge. Pass "
    "value_at(...) in place of the prediction: its hedge comes from delta."
)


def hedge_ratio(
    prediction: Prediction | Valuation, forward: Model, assets: Sequence[int] | None = None
) -> Array:
    """Return the units of each asset to hold from each time, against one contract sold.

    They solve Z = Δ σ(t, X). Where the assets do not span Z, as under stochastic volatility or
    jumps, they leave the least variance. From a `Valuation` they are its delta, plus a hedge of the
    jumps and of the states that cannot be traded.

    Parameters
    ----------
    prediction : Prediction or Valuation
        From `predict` or `value_at`.
    forward : forward model
        The model that the solver was trained on, for its diffusion σ.
    assets : list of int, optional
        The states that can be traded. By default all, but the price alone for `Heston`.

    Returns
    -------
    ndarray of shape (n_paths, n_segments or n_times[, k], n_assets)
        NaN at nodes that a path has not reached.
    """
    if not isinstance(forward, Model):
        raise TypeError(f"forward must be a forward model, such as problem.forward: {forward!r}.")
    z, n_states = prediction.z, forward.n_states
    if z.shape[-1] != forward.n_brownian or prediction.x.shape[2] < n_states:
        raise ValueError(
            f"forward has {n_states} states and {forward.n_brownian} Brownian motions, so it is "
            f"not the model behind a z of shape {z.shape}."
        )
    if (prediction.u is None) != (forward.jumps is None):
        raise ValueError(
            "forward is not the model behind these values: only one of them has jumps."
        )
    traded = _positions(assets, forward.n_traded or forward.n_states, n_states)
    others = [state for state in range(n_states) if state not in traded]
    shares, is_doubtful = np.full((*z.shape[:-1], len(traded)), np.nan), False
    for i in range(min(_n_reached(prediction), z.shape[1])):
        t, x = prediction.times[i], prediction.x[:, i]
        loadings = _loadings(forward, t, x)
        check_finite("The diffusion", loadings)
        if isinstance(prediction, Valuation):
            delta = prediction.delta[:, i]
            exposure = np.einsum("n...s,nsd->n...d", delta[..., others], loadings[:, others])
            shares[:, i] = delta[..., traded]
        else:
            exposure, shares[:, i] = z[:, i], 0
            is_doubtful |= _nearly_vanishes(forward, t, x, prediction.times[i + 1] - t, traded)
        if prediction.u is not None:  # Each mark is one more source of variance.
            moves, rates = forward.jump_moves(t, *_states_and_parameters(forward, x))
            left = prediction.u[:, i] - np.einsum(
                "n...a,naq->n...q", shares[:, i], moves[:, traded]
            )
            exposure = np.append(exposure, np.einsum("n...q,nq->n...q", left, rates**0.5), axis=-1)
            loadings = np.append(loadings, moves * rates[:, None] ** 0.5, axis=2)
        shares[:, i] += np.einsum("n...d,nda->n...a", exposure, np.linalg.pinv(loadings[:, traded]))
    if is_doubtful:
        warn_of([_VANISHING])
    return shares


def _states_and_parameters(forward: Model, x: Array) -> tuple[Array, dict[str, Array]]:
    return x[:, : forward.n_states], from_columns(list(forward.ranges.parameters), x)


def _loadings(forward: Model, t: float, x: Array) -> Array:
    sigma = forward.diffusion_at(t, *_states_and_parameters(forward, x))
    return sigma[:, :, None] * np.eye(forward.n_states) if sigma.ndim == 2 else sigma


def _nearly_vanishes(forward: Model, t: float, x: Array, length: float, traded: list[int]) -> bool:
    """Whether an asset's diffusion is zero, or triples with one usual move of the states."""
    sizes = np.linalg.norm(_loadings(forward, t, x), axis=2)
    with np.errstate(all="ignore"):
        step = np.pad(sizes * np.sqrt(length), [(0, 0), (0, x.shape[1] - forward.n_states)])
        moved = np.linalg.norm(_loadings(forward, t, x + step), axis=2)
    return bool((moved > 3 * sizes)[:, traded].any() or not sizes[:, traded].any(axis=1).all())


class Ledger(NamedTuple):
    """The result of `ledger`. Money is discounted to the first time."""

    times: Array
    """(m,)."""
    shares: Array
    """(n_paths, m[, k], n_assets): what is held from each time on, and so zero at the last."""
    costs: Array
    """(n_paths, m[, k]): the trading costs so far."""
    profit: Array
    """(n_paths, m[, k]): the premium and the gains so far, less costs and all that is owed."""


def ledger(
    prediction: Prediction | Valuation | Paths,
    shares: ArrayLike | None = None,
    payoff: ArrayLike | None = None,
    *,
    rate: float | Curve | None = None,
    dividend: float = 0.0,
    assets: Sequence[int] | None = None,
    cost: float = 0.0,
    band: float = 0.0,
    risk_aversion: float | None = None,
) -> Ledger:
    """Return the holdings, costs and profit of `backtest` at every time. It takes the same."""
    for name, value in (("cost", cost), ("band", band)):
        if value != 0:
            check_between(name, value)
    if isinstance(prediction, Paths):
        prediction = _prices_alone(prediction, shares, payoff)
    n_times = _n_reached(prediction)
    times = prediction.times[:n_times]
    if (np.diff(times) <= 0).any():
        raise ValueError("A back-test needs the valuation's times in increasing order.")
    warn_of([_skipped_exercise(prediction, times)])
    aims, traded = _aims(prediction, shares, assets)
    check_finite("shares", aims[:, : n_times - 1])
    carry = Carry(*record_of(prediction))
    if carry.is_short_rate and aims[:, : n_times - 1].any():
        raise ValueError(
            "The state is a short rate, which cannot be bought. Hedge with a bond, in the ratio of "
            "the two deltas, or pass shares of zero for the contract's own ledger."
        )
    discounts, at_nodes = _discounts(prediction, carry, times, rate)
    flows, paid_so_far = _cash_flows(prediction, times, at_nodes)
    values, stops = _owed(prediction, payoff, flows)
    alive = stops.cumsum(axis=1) == 0

    prices = prediction.x[:, :n_times, None, traded] * discounts[..., None]
    moves = prices[:, 1:] * np.exp(dividend * np.diff(times))[:, None, None] - prices[:, :-1]
    _add_dividends(moves, carry, times, traded, at_nodes)
    held = np.zeros((*values.shape, len(traded)))
    aims = aims[:, : n_times - 1].reshape(held[:, :-1].shape)
    low, high = aims - band, aims + band
    if risk_aversion is not None:
        _check_band(prediction, traded, band, risk_aversion)
        if cost:
            own, ratio = None if shares is None else aims, cost / risk_aversion
            low, high = _best_band(prediction, own, traded[0], discounts, moves[..., 0], ratio)
    for i in range(n_times - 1):
        held[:, i] = np.clip(held[:, i - 1], low[:, i], high[:, i]) * alive[:, i, :, None]
    gains = np.zeros(values.shape)
    gains[:, 1:] = np.einsum("nska,nska->nsk", held[:, :-1], moves).cumsum(axis=1)
    trades = np.abs(np.diff(held, axis=1, prepend=0))
    costs = cost * np.einsum("nska,nska->nsk", trades, np.abs(prices)).cumsum(axis=1)
    settled = np.minimum(np.arange(n_times)[:, None], alive.sum(axis=1, keepdims=True))
    owed = values * discounts + paid_so_far
    profit = owed[:, :1] + gains - costs - np.take_along_axis(owed, settled, axis=1)
    shape = prediction.y[:, :n_times].shape
    return Ledger(times, held.reshape(*shape, -1), costs.reshape(shape), profit.reshape(shape))


def backtest(
    prediction: Prediction | Valuation | Paths,
    shares: ArrayLike | None = None,
    payoff: ArrayLike | None = None,
    *,
    rate: float | Curve | None = None,
    dividend: float = 0.0,
    assets: Sequence[int] | None = None,
    cost: float = 0.0,
    band: float = 0.0,
    risk_aversion: float | None = None,
) -> Array:
    """Return each path's profit from selling at the first value and hedging, discounted to then.

    It trades at a prediction's nodes, or at every time of a valuation. Each party exercises as the
    solver says. A knock-out is settled at the next of those times. Cash flows are paid, and the
    model's `Dividends` received, on their own dates.

    Parameters
    ----------
    prediction : Prediction, Valuation or Paths
        From `predict` or `value_at`; it has the prices. `Paths` take a `DeepHedger`'s holdings as
        `shares`, and a `payoff`. They have no first value, so the profit is before any premium.
    shares : array of shape (n_paths, n_segments or n_times[, k], n_assets), optional
        From `hedge_ratio`, or any other strategy. By default a valuation's delta.
    payoff : array of shape (n_paths[, k]), optional
        The contract's terminal values. Without them, the contract is bought back at the
        solver's value at the last time reached.
    rate : float or Curve, optional
        The interest on cash. If it is left out, the problem's `discount`, or else the r of a
        driver that is ``-r * y``, or else zero.
    dividend : float
        The assets' yield, continuously compounded.
    assets : list of int, optional
        The positions of the states that are traded. By default the first, as many as `shares` has.
        To trade on the delta of a model with several states, it must be given.
    cost : float
        The cost of a trade as a share of its value, the first and the closing trade included.
    band : float
        A holding within this many units of `shares` is left alone, and any other is brought to the
        band's nearer edge.
    risk_aversion : float, optional
        The a of a utility −exp(−a × profit), in place of `band`, for a valuation in one asset. The
        band is then Whalley and Wilmott's, (3 cost S Γ² / 2a)^⅓ to either side, corrected for the
        time between trades and for the closing trade. Without `shares`, it lies about the delta
        of the next move, which cannot undo what the present price has fixed.

    Returns
    -------
    ndarray of shape (n_paths[, k])
    """
    terms: Any = {"dividend": dividend, "cost": cost, "band": band, "risk_aversion": risk_aversion}
    return ledger(prediction, shares, payoff, rate=rate, assets=assets, **terms).profit[:, -1]


def _prices_alone(paths: Paths, shares: Any, payoff: ArrayLike | None) -> Prediction:
    """Return the prices at the nodes that the transformer would choose, with no values."""
    contract = record_of(paths).contract
    if np.ndim(shares) != 3 or payoff is None or contract.events or contract.market.ex_dates.size:
        raise ValueError(
            "A back-test on Paths needs shares of shape (n_paths, n_segments, n_assets) and the "
            "payoff. For events or dividends, pass a prediction or a valuation."
        )
    grid = contract.grid_on(paths.times, np.shape(shares)[1])
    nothing = np.zeros((len(paths), len(grid.nodes)))
    prediction = Prediction(nothing, nothing[:, 1:, None])
    prediction.y, prediction.rebate = nothing, nothing[:, 0]
    prediction.ends = prediction.by_issuer = prediction.knocked_out = nothing > 0
    prediction.times, prediction.x = grid.node_times, paths.states[:, grid.nodes].astype(float)
    prediction.payment_times, prediction.payments = np.empty(0), nothing[:, :0]
    set_record(prediction, tuple(Carry(grid.node_times, None, {}, False)))
    return prediction


def _aims(
    prediction: Prediction | Valuation, shares: ArrayLike | None, assets: Sequence[int] | None
) -> tuple[Array, list[int]]:
    """The holdings that the strategy asks for, and the states that they are of."""
    if shares is None:
        if not isinstance(prediction, Valuation):
            raise TypeError("A Prediction has no delta. Pass shares, as hedge_ratio gives them.")
        n_states = prediction.delta.shape[-1]
        if assets is None and n_states > 1:
            raise ValueError("There are several states. Say which can be traded with assets=.")
        traded = _positions(assets, 1, n_states)
        return prediction.delta[..., traded], traded
    aims, shape = as_real("shares", shares), prediction.z.shape[:-1]
    # Nothing is held from the last time on, so its row may be left out.
    if aims.shape[:-1] not in (shape, prediction.y[:, :-1].shape):
        raise ValueError(f"shares has shape {aims.shape}, expected {shape} and an axis of assets.")
    traded = _positions(assets, aims.shape[-1], prediction.x.shape[2])
    if len(traded) != aims.shape[-1]:
        raise ValueError(f"shares has {aims.shape[-1]} assets, and assets lists {len(traded)}.")
    return aims, traded


def _best_band(
    valuation: Any, aims: Array | None, asset: int, discounts: Array, moves: Array, ratio: float
) -> Band:
    """Return the band (n, m − 1, k, 1) about `aims`, for `ratio` = cost / risk aversion.

    The aversion is to money of the first time, in which the price is D S and gamma is Γ / D.
    """
    times, factors = valuation.times[:, None], discounts[:, :-1]
    delta, gamma, volatility, price = (
        np.atleast_3d(values[:, :-1, ..., asset])
        for values in (*next_move_of(valuation), np.abs(valuation.x))
    )
    low, high = whalley_wilmott(
        delta if aims is None else aims[..., 0],
        gamma / factors,
        ratio * price * factors,
        volatility_so_far(volatility * factors, moves, np.diff(times, axis=0)),
        np.diff(times, axis=0),
        valuation.horizon - times[:-1],
    )
    return Band(low[..., None], high[..., None])


def _check_band(
    prediction: Prediction | Valuation, traded: list[int], band: float, risk_aversion: float
) -> None:
    check_between("risk_aversion", risk_aversion)
    if band:
        raise ValueError("risk_aversion chooses the band. Pass it or band, and not both.")
    if not isinstance(prediction, Valuation):
        raise TypeError("risk_aversion needs gamma. Pass value_at(...) in place of the prediction.")
    if len(traded) > 1 or traded[0] >= prediction.delta.shape[-1]:
        raise ValueError("risk_aversion gives the band for one traded state. Otherwise pass band.")


def _skipped_exercise(prediction: Prediction | Valuation, times: Array) -> str | None:
    dates = getattr(prediction, "exercise_times", times)  # A prediction has every node.
    dates = dates[(times[0] < dates) & (dates < times[-1])]
    if not (missed := dates[~holds(times, dates)]).size:
        return None
    return (
        f"The valuation lacks {len(missed)} of the exercise dates, from t = {missed[0]:g} on. The "
        "ledger has no exercise then, so its profit is wrong. Add them to value_at's times."
    )


def _discounts(
    prediction: Prediction | Valuation, carry: Carry, times: Array, rate: float | Curve | None
) -> tuple[Array, Callable[[Array], Array]]:
    """Return the factors from the first time, (n or 1, m, k or 1), and a function for any node."""
    if rate is None and (own := carry.discounts) is not None:
        first = prediction.discounts[:, :1, None]
        at_times = prediction.discounts[:, : len(times), None] / first
        return at_times, lambda dates: own[:, points_of(carry.times, dates), None] / first
    from_start = carry.discounts_of_driver if rate is None else as_curve("rate", rate).discount

    def factors(dates: Array) -> Array:
        return np.atleast_3d(from_start(dates) / from_start(times[:1]))

    return factors(times), factors


def _cash_flows(
    prediction: Prediction | Valuation, times: Array, discounts: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return what is paid at each time (n, m, k), and the discounted sum of all from the first."""
    dates, payments = prediction.payment_times, np.atleast_3d(prediction.payments)
    since, slack = times[:, None] - dates, 1e-7 * np.abs(times).max()
    is_paid = (since >= -slack) & (since[0] <= slack)
    now = np.einsum("mp,npk->nmk", np.abs(since) <= slack, payments)
    return now, np.einsum("mp,npk->nmk", is_paid, payments * discounts(dates))


def _add_dividends(
    moves: Array, carry: Carry, times: Array, traded: list[int], discounts: Callable[[Array], Array]
) -> None:
    """Add what a share is paid to the discounted `moves`, (n, m − 1, k or 1, n_assets)."""
    for (node, stock), amounts in carry.dividends.items():
        period = np.searchsorted(times, carry.times[node] * (1 - 1e-7)) - 1
        if 0 <= period < len(times) - 1:
            worth = amounts[:, None] * discounts(carry.times[[node]])[:, 0]
            moves[:, period] += worth[..., None] * np.equal(traded, stock)


def _owed(
    prediction: Prediction | Valuation, payoff: ArrayLike | None, flows: Array
) -> tuple[Array, Array]:
    """Return the contract's value without that time's `flows` (n, m, k), and where it ends."""
    n_times = flows.shape[1]
    values = np.atleast_3d(prediction.y)[:, :n_times] - flows
    stops = np.atleast_3d(prediction.ends)[:, :n_times].copy()
    if payoff is not None:
        paid, shape = as_real("payoff", payoff), prediction.y[:, 0].shape
        horizon = getattr(prediction, "horizon", prediction.times[-1])
        if not np.isclose(prediction.times[n_times - 1], horizon, rtol=1e-6, atol=0):
            raise ValueError("These paths end before maturity, so there is no payoff yet. Omit it.")
        if paid.shape != shape:
            raise ValueError(f"payoff has shape {paid.shape}, expected {shape}.")
        check_finite("payoff", paid)
        paid = paid.reshape(len(paid), -1)
        is_called = np.atleast_3d(prediction.by_issuer)[:, n_times - 1]
        taken = np.where(is_called, values[:, -1], np.maximum(paid, values[:, -1]))
        values[:, -1] = np.where(stops[:, -1], taken, paid)
    ended = np.atleast_3d(prediction.knocked_out)[:, :n_times]
    stops[:, -1] = True
    return np.where(ended, prediction.rebate.reshape(len(values), 1, -1), values), stops | ended


def _n_reached(prediction: Prediction | Valuation) -> int:
    return int(np.isfinite(prediction.x[0, :, 0]).sum())


def _positions(assets: Sequence[int] | None, default: int, n_states: int) -> list[int]:
    positions = list(range(default)) if assets is None else np.atleast_1d(assets).tolist()
    if not positions or any(p not in range(n_states) for p in positions):
        raise ValueError(f"assets must list positions of states below {n_states}, got {positions}.")
    return positions
