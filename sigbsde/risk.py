"""What a counterparty may come to owe, and the price of its default."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import as_real, check_between, check_finite
from sigbsde._pipelines import solver_of, steps_of
from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde._valuation import Valuation, lifetime_ends, valuation_of
from sigbsde._warnings import warn_of
from sigbsde.features._transformer import SignatureTransformer, as_paths
from sigbsde.market._curve import Curve, check_rate
from sigbsde.solver._regressor import fitted_state

__all__ = ["Adjustment", "Exposure", "exposure"]

# The values that are computed at a time. More is fewer calls, and more memory.
_CHUNK_VALUES = 2**22
# Standard errors come from the means of this many groups of paths. More steadies them, and takes
# more memory.
_N_GROUPS = 512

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
    epe_stderr, ene_stderr : ndarray of shape (m,)
        Their standard errors: those of the sampling, plus half of the mean `y_error` of the paths
        that may count.
    discounted_epe, discounted_ene : ndarray of shape (m,)
        The same means, with each path discounted to time 0 by the problem's `discount`.
    pfe : ndarray of shape (m,)
        The `quantile` of max(Y, 0).
    quantile : float
        As it was asked for.
    """

    def __init__(
        self, times: Array, sums: Array, counts: Array, pfe: Array, quantile: float
    ) -> None:
        self.times, self.pfe, self.quantile = times, pfe, quantile
        self._sums, self._counts = sums, counts
        self.epe, self.epe_stderr = self._mean(sums[0])
        self.ene, self.ene_stderr = self._mean(sums[1])
        self.discounted_epe, self.discounted_ene = (self._mean(part)[0] for part in sums[-2:])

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
            discounted to time 0 by the problem's `discount`, if it has one.
        """
        return self._adjustment(0, hazard, recovery, rate)

    def dva(
        self, hazard: _InTime, recovery: float = 0.4, *, rate: _InTime | Curve | None = None
    ) -> Adjustment:
        """Return the counterparty's expected loss from your default. Arguments are as in `cva`."""
        return self._adjustment(1, hazard, recovery, rate)

    def _adjustment(self, side: int, hazard: _InTime, recovery: float, rate: Any) -> Adjustment:
        if not 0 <= check_between("recovery", recovery, -np.inf) <= 1:
            raise ValueError(f"recovery must be between 0 and 1, got {recovery!r}.")
        if len(self.times) < 2:
            raise ValueError("An adjustment needs the exposure at two times or more.")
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
        defaults = -np.diff(survival)
        weights = (1 - recovery) * discounts * (np.append(defaults, 0) + np.append(0, defaults)) / 2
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
        The units held of each contract; negative if sold.

    Returns
    -------
    Exposure
    """
    check_between("quantile", quantile, 0, 1)
    design = fitted_state(solver_of(estimator)).design
    weights = _positions(positions, design.bsde.n_equations)
    if isinstance(first := steps_of(estimator)[0], SignatureTransformer):
        X = as_paths(first, X)
    first_path, (expired, *_) = valuation_of(estimator, X[:1], times)
    times, doubts = np.unique(first_path.times), [expired]
    # An exercise between the times that were asked for ends the contract too.
    dates = design.grid.node_times[list(design.bsde.decisions)]
    is_missed = np.abs(dates[:, None] - times).min(axis=1) > design.grid.slack
    valued = np.union1d(times, dates[is_missed & (dates < times[-1])])
    n_paths, chosen = len(X), np.searchsorted(valued, times)
    n_groups, n_largest = min(n_paths, _N_GROUPS), n_paths - math.floor((n_paths - 1) * quantile)
    sums, largest = np.zeros((4, 2, n_groups, len(times))), np.empty((0, len(times)))
    width = (len(valued) + design.grid.n_segments) * (design.layout.n_x + design.n_brownian + 6)
    size = n_groups * max(1, _CHUNK_VALUES // (width * len(weights) * n_groups))
    for start in range(0, n_paths, size):
        valuation, (_, *found) = valuation_of(estimator, X[start : start + size], valued)
        values, bars = (part[:, chosen] for part in _outstanding(valuation))
        netted, bar, doubts = values @ weights, bars @ np.abs(weights), doubts + found
        # The rows are the positive and the negative exposure, and then both discounted.
        discounts = valuation.discounts[:, chosen]
        factors = np.stack(np.broadcast_arrays(1.0, 1.0, discounts, discounts))
        signed = np.array([netted, -netted] * 2)
        parts = np.stack([signed.clip(min=0), bar * (signed > -bar)], axis=1) * factors[:, None]
        grouped = np.pad(parts, [(0, 0), (0, 0), (0, -len(netted) % n_groups), (0, 0)])
        sums += grouped.reshape(4, 2, -1, n_groups, len(times)).sum(axis=2)
        largest = np.concatenate([largest, netted.clip(min=0)])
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


def _outstanding(valuation: Valuation) -> list[Array]:
    """Return Y and its bar (n, m, k), both zero after exercise has ended the contract."""
    ends = lifetime_ends(valuation)
    parts = valuation.y, np.nan_to_num(valuation.y_error)  # An older solver has no bar.
    return [np.where(ends.cumsum(axis=1) == ends, np.atleast_3d(part), 0) for part in parts]
