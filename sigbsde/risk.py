"""What a counterparty may come to owe, and the price of its default."""

import math
from collections.abc import Callable
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sigbsde._checks import as_real, check_between, check_finite
from sigbsde._collateral import Collateral, Exposed, Margining, Netted
from sigbsde._pipelines import solver_of, steps_of
from sigbsde._public import Public, record_of
from sigbsde._types import Array
from sigbsde._valuation import SeveralSolvers, Valuation, lifetime_ends, networks_z, valuation_of
from sigbsde._warnings import warn_of
from sigbsde.contract._schedule import SAME_DATE, nearest_points
from sigbsde.features._transformer import SignatureTransformer, as_paths
from sigbsde.market._curve import Curve, check_rate
from sigbsde.paths._paths import Paths
from sigbsde.solver._carry import Carry
from sigbsde.solver._regressor import fitted_state

__all__ = ["Adjustment", "Collateral", "Exposure", "exposure"]

# The values that are computed at a time. More is fewer calls, and more memory.
_CHUNK_VALUES = 2**22
# Standard errors come from the means of this many groups of paths. More steadies them, and takes
# more memory.
_N_GROUPS = 512
# Initial margin is regressed on the first paths, up to so many values of each kind.
_MARGIN_VALUES = 2**23
# It needs so many of them beyond its quantile.
_LEAST_TAIL = 10

_InTime = float | Callable[[Array], ArrayLike]


class Adjustment(NamedTuple):
    """A valuation adjustment, as a positive amount at the first time."""

    value: float
    """The expected discounted loss."""
    stderr: float
    """Its standard error: that of the sampling, plus half of the values' own error bars."""


class Exposure(Public):
    """What `exposure` returns, for m times.

    Attributes
    ----------
    times : ndarray of shape (m,)
        In the model's unit.
    epe, ene : ndarray of shape (m,)
        The means of max(Y, 0) and of max(−Y, 0), so neither is negative. They are not discounted.
        Under collateral, Y is less what is held.
    epe_stderr, ene_stderr : ndarray of shape (m,)
        Their standard errors: those of the sampling, plus half of the mean `y_error` of the paths
        that may count.
    discounted_epe, discounted_ene : ndarray of shape (m,)
        The same means, with each path discounted to time 0 by the problem's `discount`.
    pfe : ndarray of shape (m,)
        The `quantile` of max(Y, 0).
    quantile : float
        As it was asked for.
    initial_margin, initial_margin_stderr : ndarray of shape (m,)
        The mean of the margin that is called at each time against the value's rise, or zeros.
    """

    def __init__(
        self, times: Array, sums: Array, counts: Array, pfe: Array, quantile: float
    ) -> None:
        self.times, self.pfe, self.quantile = times, pfe, quantile
        self._sums, self._margins, self._counts = sums[:4], sums[4:], counts
        self.initial_margin, self.initial_margin_stderr = self._mean(sums[4])
        self.epe, self.epe_stderr = self._mean(sums[0])
        self.ene, self.ene_stderr = self._mean(sums[1])
        self.discounted_epe, self.discounted_ene = (self._mean(part)[0] for part in sums[2:4])

    def cva(
        self, hazard: _InTime, recovery: float = 0.4, *, rate: _InTime | Curve | None = None
    ) -> Adjustment:
        """Return the expected loss from the counterparty's default, independent of the paths.

        Parameters
        ----------
        hazard : float or callable
            The default's intensity, or a function that gives it for an array of times.
        recovery : float
            The share of the exposure that is recovered.
        rate : float, Curve or callable, optional
            The short rate, for discounting to the first of the times. By default each path is
            discounted to time 0 by the problem's `discount`, or by a driver that is ``-r * y``.
        """
        return self._adjustment(0, hazard, recovery, rate)

    def dva(
        self, hazard: _InTime, recovery: float = 0.4, *, rate: _InTime | Curve | None = None
    ) -> Adjustment:
        """Return the counterparty's expected loss from your default. Arguments are as in `cva`."""
        return self._adjustment(1, hazard, recovery, rate)

    def mva(self, spread: _InTime) -> Adjustment:
        """Return the cost of funding the `initial_margin`, discounted by the problem's `discount`.

        `spread` is the rate that funding costs, or a function that gives it for an array of times.
        """
        costs = _on_steps("spread", spread, self.times) * np.diff(self.times)
        return self._integral(self._margins[1], costs, 1.0)

    def to_frame(self) -> pd.DataFrame:
        """A row for each time, with a column for each of the arrays."""
        arrays = {name: v for name, v in vars(self).items() if np.shape(v) == self.times.shape}
        shown = {name: v for name, v in arrays.items() if name != "times" and name[0] != "_"}
        return pd.DataFrame(shown, pd.Index(self.times, name="time"))

    def _adjustment(self, side: int, hazard: _InTime, recovery: float, rate: Any) -> Adjustment:
        if not 0 <= check_between("recovery", recovery, -np.inf) <= 1:
            raise ValueError(f"recovery must be between 0 and 1, got {recovery!r}.")
        if ((intensity := _on_steps("hazard", hazard, self.times)) < 0).any():
            raise ValueError(f"hazard must not be negative, got {intensity.min():g}.")
        survival = np.exp(-np.append(0, np.cumsum(intensity * np.diff(self.times))))
        sums = self._sums[:2][side]
        if rate is None:  # Each path has been discounted already.
            sums, discounts = self._sums[-2:][side], np.ones(len(self.times))
        elif isinstance(rate, Curve):
            discounts = rate.discount(self.times) / rate.discount(self.times[0])
        else:
            check_rate("rate", rates := _on_steps("rate", rate, self.times))
            discounts = np.exp(-np.append(0, np.cumsum(rates * np.diff(self.times))))
        return self._integral(sums, -np.diff(survival), (1 - recovery) * discounts)

    def _integral(self, sums: Array, steps: Array, factors: Any) -> Adjustment:
        """Integrate a mean times the `factors` by the trapezoid rule, given each step's weight."""
        weights = factors * (np.append(steps, 0) + np.append(0, steps)) / 2
        value, stderr = self._mean(sums @ weights[:, None])
        return Adjustment(value.item(), stderr.item())

    def _mean(self, sums: Array) -> tuple[Array, Array]:
        """Return the mean and its error, given sums of the values and of their bars, by group."""
        counts, n_paths, (sums, bars) = self._counts[:, None], self._counts.sum(), sums
        mean = sums.sum(axis=0) / n_paths
        if len(counts) == 1:
            return mean, np.full_like(mean, np.nan)
        variance = ((sums - counts * mean) ** 2 / counts).sum(axis=0) / (len(counts) - 1)
        return mean, np.sqrt(variance / n_paths) + bars.sum(axis=0) / n_paths / 2

    def __repr__(self) -> str:
        return f"Exposure({len(self.times)} times, peak epe {self.epe.max():g})"


def _on_steps(name: str, curve: _InTime, times: Array) -> Array:
    if len(times) < 2:
        raise ValueError("An adjustment needs the exposure at two times or more.")
    middles = (times[1:] + times[:-1]) / 2
    values = as_real(name, curve(middles) if callable(curve) else curve)
    if values.shape not in ((), middles.shape if callable(curve) else ()):
        raise ValueError(f"{name} must be a number, or a function with a value for each time.")
    check_finite(name, np.atleast_1d(values))
    return np.broadcast_to(values, middles.shape)


def exposure(
    estimator: Any,
    X: Any,
    times: ArrayLike | None = None,
    *,
    quantile: float = 0.95,
    positions: ArrayLike = 1.0,
    collateral: Collateral | None = None,
) -> Exposure:
    """Return the exposure of a contract, or of a netted book, over the paths `X`.

    A contract counts up to the exercise or knock-out that ends it, and is zero after it. A cash
    flow counts up to its date. The paths are valued in chunks, and may come from another law than
    the one fitted, such as a real-world drift.

    Parameters
    ----------
    estimator : fitted Pipeline, solver or search
        As for `sigbsde.value_at`.
    X : Paths or array
        What its `predict` takes.
    times : array of float, optional
        By default every time at which `X` is observed, up to maturity.
    quantile : float
        The level of `pfe`.
    positions : float or array of shape (k,)
        The units held of each contract; negative if sold. A portfolio has its own already.
    collateral : Collateral, optional
        Simulated paths get more points for its calls. Others must have them.

    Returns
    -------
    Exposure
    """
    check_between("quantile", quantile, 0, 1)
    is_several = isinstance(last := steps_of(estimator)[-1], SeveralSolvers)
    pipelines = last.pipelines if is_several else [estimator]
    designs = [fitted_state(solver_of(each)).design for each in pipelines if each is not None]
    weights = _positions(positions, len(pipelines) * designs[0].bsde.n_equations)
    design = max(designs, key=lambda each: each.grid.times[-1])
    if isinstance(first := steps_of(estimator)[0], SignatureTransformer):
        X = as_paths(first, X)
    first_path, (expired, *_) = valuation_of(estimator, X[:1], times)
    times, doubts = np.unique(first_path.times), [expired]
    margining = _margining(collateral, times, X, design.grid.times[-1])
    X, needed = (margining.paths(X), [margining.calls, margining.ends]) if margining else (X, [])
    # An exercise between the times that were asked for ends the contract too.
    dates = np.concatenate([each.grid.node_times[list(each.bsde.decisions)] for each in designs])
    valued = np.concatenate([times, *needed])
    valued = np.sort([*valued, *dates[dates < valued.max()]])
    valued = valued[np.diff(valued, prepend=-np.inf) > design.grid.slack]
    n_paths, chosen = len(X), nearest_points(valued, times)
    n_groups, n_largest = min(n_paths, _N_GROUPS), n_paths - math.floor((n_paths - 1) * quantile)
    sums, largest = np.zeros((6, 2, n_groups, len(times))), np.empty((0, len(times)))
    width = (len(valued) + design.grid.n_segments) * (design.layout.n_x + design.n_brownian + 6)
    size = n_groups * max(1, _CHUNK_VALUES // (width * len(weights) * n_groups))
    has_margin = bool(collateral and collateral.initial_margin)

    def netted_from(start: int) -> Netted:
        valuation, (_, *found) = valuation_of(estimator, X[start : start + size], valued)
        doubts.extend(found)
        return _netted(valuation, weights, has_margin)

    chunks: Any = map(netted_from, range(0, n_paths, size))
    if margining:
        margining.place(valued)
    if margining and has_margin:
        head = list(islice(chunks, max(_MARGIN_VALUES // len(valued), 2**14) // size + 1))
        margining.fit(Netted(*map(np.concatenate, zip(*head, strict=True))))
        chunks = chain(head, chunks)
    for netted in chunks:
        exposed = margining.exposed(netted) if margining else _in_full(netted, chosen)
        amounts, bars = np.swapaxes(exposed, 0, 1)
        parts = np.stack([amounts.clip(min=0), bars * (amounts > -bars)], axis=1)
        # The rows are the two exposures, both discounted, and then the margin in the same way.
        discounted = parts * netted.discounts[:, chosen]
        parts = np.concatenate([parts[:2], discounted[:2], parts[2:], discounted[2:]])
        grouped = np.pad(parts, [(0, 0), (0, 0), (0, -len(netted.value) % n_groups), (0, 0)])
        sums += grouped.reshape(6, 2, -1, n_groups, len(times)).sum(axis=2)
        largest = np.concatenate([largest, parts[0, 0]])
        if len(largest) > 2 * n_largest:
            largest = np.partition(largest, -n_largest, axis=0)[-n_largest:]
    low, high = np.sort(largest, axis=0)[[-n_largest, min(1 - n_largest, -1)]]
    pfe = low + (high - low) * ((n_paths - 1) * quantile % 1)
    pfe[np.isnan(sums[0, 0]).any(axis=0)] = np.nan  # Some path had no value.
    counts = n_paths // n_groups + (np.arange(n_groups) < n_paths % n_groups)
    warn_of(doubts)
    return Exposure(times, sums, counts, pfe, quantile)


def _positions(positions: ArrayLike, k: int) -> Array:
    weights = np.atleast_1d(as_real("positions", positions)).astype(np.float64)
    if weights.shape not in ((1,), (k,)):
        raise ValueError(f"positions has shape {weights.shape}, for a book of {k} contracts.")
    check_finite("positions", weights)
    return np.resize(weights, k)


def _margining(collateral: Any, times: Array, X: Any, horizon: float) -> Margining | None:
    if collateral is None:
        return None
    if not isinstance(collateral, Collateral) or not isinstance(X, Paths):
        raise TypeError("collateral must be a risk.Collateral, with a whole pipeline and paths.")
    if (level := collateral.initial_margin) and len(X) * (1 - level) < _LEAST_TAIL - 1e-9:
        raise ValueError(
            f"initial_margin={level:g} needs {_LEAST_TAIL / (1 - level):,.0f} paths or more, and X "
            f"has {len(X):,}."
        )
    return Margining(collateral, times, X.times, horizon)


def _in_full(netted: Netted, chosen: Array) -> Exposed:
    value, bar = netted.value[:, chosen], netted.bar[:, chosen]
    return Exposed(np.array([value, bar]), np.array([-value, bar]), np.zeros((2, *value.shape)))


def _netted(valuation: Valuation, weights: Array, has_margin: bool) -> Netted:
    """Return the contracts' sum, in which each is zero once exercise has ended it."""
    ends = lifetime_ends(valuation)
    lives = ends.cumsum(axis=1) == ends
    values, bars = (
        np.where(lives, np.atleast_3d(part), 0)
        for part in (valuation.y, np.nan_to_num(valuation.y_error))  # An older solver has no bar.
    )
    of_driver = Carry(*record_of(valuation)).discounts_of_driver(valuation.times)
    # Where the contracts' rates differ, each counts by its size.
    sizes = np.abs(np.nan_to_num(values) * weights) + 1e-300
    discounts = valuation.discounts * (of_driver * sizes).sum(axis=2) / sizes.sum(axis=2)
    netted = Netted(values @ weights, bars @ np.abs(weights), discounts)
    if not has_margin:
        return netted
    z = np.einsum("nmkd,nmk,k->nmd", np.nan_to_num(networks_z(valuation)), lives & ~ends, weights)
    wealth = _wealth(valuation, values, lives) @ weights
    return netted._replace(wealth=wealth, volatility=np.linalg.norm(z, axis=2))


def _wealth(valuation: Valuation, values: Array, lives: Array) -> Array:
    """Return each contract's value plus what it has paid before, (n, m, k)."""
    lags = (valuation.times[:, None] - valuation.payment_times) / valuation.horizon
    payments, is_out = np.atleast_3d(valuation.payments), np.atleast_3d(valuation.knocked_out)
    before, until = ((lags > side * SAME_DATE).astype(float) @ payments for side in (1, -1))
    rebates = valuation.rebate.reshape(len(values), 1, -1)
    wealth = np.where(is_out, until + rebates, before + values)
    last = lives.sum(axis=1, keepdims=True) - 1
    return np.where(lives, wealth, np.take_along_axis(wealth, last, axis=1))
