"""Collateral: what has been called along each path, and the exposure that it leaves."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize, special

from sigbsde._checks import check_between
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE, nearest_points
from sigbsde.engine._ladder import joined
from sigbsde.paths._paths import Paths, paths_from
from sigbsde.paths._refined import Refined
from sigbsde.paths._sources import Recipe
from sigbsde.pricing._splines import Splines

# An observed price may stand for one that is this share of the margin period away.
_NEAR = 0.05
# The paths beyond the quantile that each coefficient of its regression needs, and the most knots.
_TAIL_A_COEFFICIENT, _MOST_KNOTS = 10, 9
# The width over which the quantile's loss is smoothed, as a share of the move's usual size.
_SMOOTHING = 0.03
# The share of all paths' usual move that joins each path's own, for risks that Z does not show.
_COMMON_SIZE = 0.25


@dataclass(frozen=True)
class Collateral:
    """A collateral agreement, with the same terms for both parties.

    What is held at t was called at t − `margin_period`, or at the first time. Payments go on as
    they fall due within that period, so one that you make opens a gap until the next call is met.

    Parameters
    ----------
    threshold : float
        The value, to either side, up to which nothing is called.
    minimum_transfer : float
        A smaller call is not made, after the first. Calls come as often as the paths have
        points.
    margin_period : float
        The margin period of risk, in the model's unit of time.
    initial_margin : float, optional
        A level such as 0.99. Each party then also posts that quantile of its loss over the period,
        given the past. What is paid meanwhile counts as no gain or loss.

    Examples
    --------
    >>> from sigbsde import risk
    >>> terms = risk.Collateral(threshold=5.0, initial_margin=0.99)
    """

    threshold: float = 0.0
    minimum_transfer: float = 0.0
    margin_period: float = 10 / 252
    initial_margin: float | None = None

    def __post_init__(self) -> None:
        for name in ("threshold", "minimum_transfer", "margin_period"):
            if (name, getattr(self, name)) != ("threshold", np.inf):
                check_between(name, getattr(self, name), closed=True)
        if self.initial_margin is not None:
            check_between("initial_margin, a level such as 0.99,", self.initial_margin, 0.5, 1)


class Netted(NamedTuple):
    """A netting set along some paths. Each array is (n, n_times).

    value, bar : what is outstanding, and the half-width of its error.
    wealth : the value plus all that was paid before.
    volatility : the length of its Z.
    """

    value: Array
    bar: Array
    discounts: Array
    wealth: Array | None = None
    volatility: Array | None = None


class Exposed(NamedTuple):
    """What each party is owed beyond its collateral, and the initial margin that is called.

    Each is (2, n, n_times): the amount, which may be negative, and its bar.
    """

    positive: Array
    negative: Array
    margin: Array


class Margining:
    """An agreement's calls, for the exposure at `times` of paths that are `observed` at others."""

    def __init__(self, terms: Collateral, times: Array, observed: Array, horizon: float) -> None:
        self.terms, self.times, period = terms, times, terms.margin_period
        calls = (
            joined(np.append(observed[0] - 1, times), observed)[1:]
            if terms.minimum_transfer
            else times
        )
        self.calls, self.held = (calls - period).clip(min=observed[0]), nearest_points(calls, times)
        self.ends = (times + period).clip(max=horizon) if terms.initial_margin else times
        if self.ends[-1] > observed[-1] + SAME_DATE * horizon:
            raise ValueError(
                f"Initial margin needs paths up to t = {self.ends[-1]:g}, a margin period beyond "
                f"the last of the times, and X ends at {observed[-1]:g}."
            )
        self.quantiles = list[list[_Quantile]]()

    def paths(self, X: Paths) -> Paths:
        """Return `X` with a point at each call. An observed path must have one near it."""
        selection, needed = record_of(X), np.unique([*self.calls, *self.ends])
        if isinstance(source := selection.source, Recipe):
            if len(times := joined(X.times, needed)) > len(X.times):
                selection = replace(selection, source=Refined(source, times))
            return paths_from(selection, X.functionals, X.names)
        nearest = X.times[nearest_points(X.times, needed)]
        if (is_far := abs(nearest - needed) > _NEAR * self.terms.margin_period + 1e-9).any():
            raise ValueError(
                f"Collateral needs the prices at t = {needed[is_far][0]:g}, and X has none near "
                "that. Pass simulated paths, or a margin_period that is a multiple of X's steps."
            )
        self.calls, self.ends = (
            X.times[nearest_points(X.times, t)] for t in (self.calls, self.ends)
        )
        return X

    def place(self, valued: Array) -> None:
        """Find its times among those at which the netting set is `valued`."""
        self.now, self.at_calls, self.at_ends = (
            nearest_points(valued, t) for t in (self.times, self.calls, self.ends)
        )

    def fit(self, netted: Netted) -> None:
        """Regress the margins: what each party holds at each time, and what is called then."""
        assert self.terms.initial_margin
        before = self.at_calls[self.held]
        spans = (before, self.now, 1), (before, self.now, -1), (self.now, self.at_ends, 1)
        self.quantiles = [
            [
                _Quantile.of(netted, i, j, sign, self.terms.initial_margin)
                for i, j in zip(starts, ends, strict=True)
            ]
            for starts, ends, sign in spans
        ]

    def exposed(self, netted: Netted) -> Exposed:
        terms, calls = self.terms, self.at_calls
        value, bar = netted.value[:, calls], netted.bar[:, calls]
        balance = value - value.clip(-terms.threshold, terms.threshold)
        for i in range(1, len(calls) if terms.minimum_transfer else 0):
            is_small = np.abs(balance[:, i] - balance[:, i - 1]) < terms.minimum_transfer
            balance[is_small, i] = balance[is_small, i - 1]
        is_called = (np.abs(value) + bar > terms.threshold)[:, self.held]
        gap = netted.value[:, self.now] - balance[:, self.held]
        own = netted.bar[:, self.now]
        # A value that is called at once covers its own error.
        bars = np.where(
            calls[self.held] == self.now, own * ~is_called, own + bar[:, self.held] * is_called
        )
        margins = [np.stack([q(netted) for q in row], axis=2) for row in self.quantiles]
        received, posted, called = margins or np.zeros((3, 2, *gap.shape))
        return Exposed(
            np.array([gap - received[0], bars]), np.array([-gap - posted[0], bars]), called
        )


@dataclass(frozen=True, eq=False)
class _Quantile:
    """A quantile of the wealth's move from the time `start` to `end`, given the past.

    It is the move's likely size, from Z, times splines of Z's length and of the value.

    sizes : that size for each unit of Z's length, and its part that all paths share.
    noise : the half-width of the regression's own error, as a share of the quantile.
    """

    start: int
    end: int
    sizes: tuple[float, float]
    splines: Splines
    coefficients: Array
    noise: float

    @classmethod
    def of(cls, netted: Netted, start: int, end: int, sign: int, level: float) -> Self:
        assert netted.wealth is not None
        moves, variables = (
            sign * (netted.wealth[:, end] - netted.wealth[:, start]),
            _variables(netted, start),
        )
        rows = np.isfinite(moves) & variables.any(axis=0)
        moves, variables = moves[rows], variables[:, rows]
        n_tail, usual = len(moves) * (1 - level), np.sqrt(np.sum(moves**2) / max(len(moves), 1))
        if not usual:  # Nothing moves, so any two paths give a margin of zero.
            moves, variables = np.zeros(2), np.zeros((2, 2))
        sizes = usual / (np.sqrt(np.mean(variables[0] ** 2)) + 1e-300), _COMMON_SIZE * usual
        n_knots = int(np.clip(n_tail / _TAIL_A_COEFFICIENT - 3, 0, _MOST_KNOTS))
        splines = Splines.placed(variables, n_knots, np.random.default_rng(0))
        ratios = moves / (sizes[0] * variables[0] + sizes[1] + 1e-300)
        coefficients = _regressed(splines(variables).astype(float), ratios, level)
        z = special.ndtri(level)  # The noise is that of a normal's quantile.
        noise = 2 * np.sqrt(2 * np.pi * level * (1 - level) / len(moves)) * np.exp(z**2 / 2) / z
        return cls(start, end, sizes, splines, coefficients, noise)

    def __call__(self, netted: Netted) -> Array:
        """Return it and its bar, (2, n). They are zero where all has ended."""
        variables = _variables(netted, self.start)
        size = (self.sizes[0] * variables[0] + self.sizes[1]) * variables.any(axis=0)
        margin = size * (self.coefficients @ self.splines(variables)).clip(min=0)
        own = netted.bar[:, self.start] + netted.bar[:, self.end]
        return np.array([margin, self.noise * margin + own * (self.end > self.start)])


def _variables(netted: Netted, time: int) -> Array:
    assert netted.volatility is not None
    return np.nan_to_num([netted.volatility[:, time], netted.value[:, time]])


def _regressed(basis: Array, targets: Array, level: float) -> Array:
    """Return the coefficients that minimise the pinball loss (Koenker and Bassett, 1978)."""
    sizes, axes = linalg.eigh(basis @ basis.T / len(targets))
    whitening = axes[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
    basis = whitening.T @ basis

    def loss(coefficients: Array) -> tuple[float, Array]:
        excess = (targets - coefficients @ basis) / _SMOOTHING
        value = _SMOOTHING * np.mean(np.logaddexp(0, excess) - (1 - level) * excess)
        return value / (1 - level), basis @ (1 - special.expit(excess) / (1 - level)) / len(targets)

    flat = np.quantile(targets, level) * basis.mean(axis=1)
    return whitening @ optimize.minimize(loss, flat, jac=True, method="L-BFGS-B", tol=1e-4).x
