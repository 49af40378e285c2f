"""The rough Heston model."""

import copy
import functools
import math
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from sigbsde._arrays import fast_route_of
from sigbsde._checks import check_between
from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.market._curve import Curve
from sigbsde.market._dividends import Dividends
from sigbsde.models._stocks import TOO_ROUGH, Stocks
from sigbsde.models._uniform import Uniform, check_range
from sigbsde.paths._ranges import Parameters

# The weights of a longer grid would take too much memory.
_MOST_STEPS = 6_000
# The table of quantiles: its rows, its columns, and the largest normal that it holds.
_N_SHAPES, _N_NORMALS, _REACH = 256, 2048, 8.0
# The middles of the parts of an observed step.
_PARTS = (np.arange(8) + 0.5) / 8
# Paths are stepped so many at a time, which lets the processor overlap their work.
_TILE = 64


class RoughHeston(Stocks):
    """Rough Heston, with the states "price" and "variance".

    ::

        dS = rate S dt + √V S (ρ dW¹ + √(1 − ρ²) dW²)
        V = V₀ + K ∗ (κ (θ − V) dt + σ √V dW¹),    K(t) = t^(H − ½) / Γ(H + ½)

    Each step draws U = ∫V dt from an inverse Gaussian law, as in Abi Jaber and Attal (2025), so V
    stays positive and the discounted S is a martingale. The state is U over the step's length. An
    observed path needs no W, since its variances tell what the model remembers.

    Parameters
    ----------
    spot, variance : float or Uniform
        S and V at time 0.
    rate : float, Uniform or Curve
        The price's rate of growth.
    kappa, theta, sigma, rho, hurst : float
        As in the equations, with H in (0, ½]. At ½ it is Heston's model.
    dividends : Dividends, optional
        Those of the stock.
    """

    n_brownian = 2
    n_traded = 1
    is_markov = False
    # When each past input σ dZ + κ (θ − V) dt came, and its size, (1 or n, ·).
    _inputs: tuple[tuple[Array, Array], ...] = ()
    # V₀ less today's variance. So a bump of that variance moves V₀ with it.
    _drop: Any = 0.0

    def __init__(
        self,
        spot: float | Uniform,
        variance: float | Uniform,
        *,
        rate: float | Uniform | Curve,
        kappa: float,
        theta: float,
        sigma: float,
        rho: float,
        hurst: float,
        dividends: Dividends | None = None,
    ) -> None:
        start = [check_range("spot", spot), check_range("variance", variance, closed=True)]
        super().__init__(start, ("price", "variance"))
        self._set_carry(rate, dividends)
        self.kappa, self.theta = self._number("kappa", kappa), self._number("theta", theta)
        self.sigma, self.rho = self._number("sigma", sigma), self._number("rho", rho, -1, 1)
        self.hurst = self._number("hurst", check_between("hurst", hurst), 0, 0.5)
        if ranged := set(self._ranged) - {"rate"}:
            raise TypeError(f"RoughHeston takes no range of {ranged.pop()}. Pass a number.")

    def arguments(self) -> dict[str, Any]:
        start: Any = self.x0
        return super().arguments() | {"spot": start[0], "variance": start[1]}

    def diffusion(self, t: float, x: Array) -> Array:
        """Raise ValueError: the variance moves too much in a segment for Z / σ to be a hedge."""
        raise ValueError(TOO_ROUGH)

    def loadings(self, times: Array, x: Array, parameters: Parameters) -> Array:
        """Return the price's diffusion, and zero for the variance, whose own is infinite."""
        size = x[:, :1] * np.sqrt(x[:, 1:].clip(min=0))
        return size[..., None] * [[self.rho, math.sqrt(1 - self.rho**2)], [0, 0]]

    def after(self, times: Array, states: Array, brownian: Any, parameters: Parameters) -> Self:
        if len(times) == 1:
            return self
        variances = states[:, :, 1]
        excess = variances[:, 1:] * np.diff(times) - self._expected(times, variances[:, :1])
        if brownian is not None:  # These are the scheme's own steps, with an input at each start.
            origins = times[:-1]
            inputs = linalg.solve_triangular(
                _weights(self.hurst, times, origins), excess.T, lower=True
            )
        else:  # A real day's inputs come all through it. These are their means, were they normal.
            origins = (times[:-1, None] + np.outer(np.diff(times), _PARTS)).ravel()
            weights = _weights(self.hurst, times, origins)
            links = weights * np.diff(times).repeat(len(_PARTS))
            inputs = links.T @ linalg.solve(links @ weights.T, excess.T, assume_a="pos")
        model = copy.copy(self)
        model._inputs = (*self._inputs, (origins, inputs.T))  # noqa: SLF001
        model._drop = self._drop + variances[:, :1] - variances[:, -1:]  # noqa: SLF001
        return model

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        dt, steps = np.diff(times), np.diff(brownian, axis=1)
        expected = self._expected(times, starts[:, 1:])
        integrals, shocks = _drawn(
            _weights(self.hurst, times, times[:-1]),
            expected,
            steps[..., 0] / np.sqrt(dt),
            np.append(self.kappa * self.theta * dt, [self.kappa, self.sigma]),
        )
        returns = self.rho * shocks + np.sqrt((1 - self.rho**2) * integrals / dt) * steps[..., 1]
        returns += self._constant_rate * dt - integrals / 2
        states = np.repeat(starts[:, None], len(times), axis=1)
        states[:, 1:, 0] *= np.exp(returns.cumsum(axis=1))
        states[:, 1:, 1] = integrals / dt
        return states

    def _expected(self, times: Array, variance: Array) -> Array:
        """Return each step's U if no more input came, given the `variance` (n, 1) at the start."""
        added = (inputs @ _weights(self.hurst, times, when).T for when, inputs in self._inputs)
        return sum(added, (variance + self._drop) * np.diff(times))


def _weights(hurst: float, times: Array, origins: Array) -> Array:
    """Return ∫K(t − origin) dt over each step of `times`, (n_steps, n_origins)."""
    if len(times) > _MOST_STEPS + 1:
        raise ValueError(
            f"RoughHeston takes up to {_MOST_STEPS:,} steps, got {len(times) - 1:,}. Pass a "
            "smaller n_steps."
        )
    lags = np.maximum(times[:, None] - origins, 0)
    return np.diff(lags ** (hurst + 0.5), axis=0) / math.gamma(hurst + 1.5)


@functools.cache
def _quantiles() -> Array:
    """Return T = (u − 1) / (a √u) at each normal's quantile of the inverse Gaussian u.

    u has the mean 1 and the variance a². The rows are even in a / (1 + a), from 0 to 1.
    """
    shares = np.linspace(0, 1, _N_SHAPES + 1).clip(1e-9, 1 - 1e-6)[:, None]
    t = np.linspace(-_REACH - 1, _REACH + 1, 2 * _N_NORMALS)
    s = np.hypot(t, 2 * (1 - shares) / shares)
    # P(T ≤ t) = Φ(t) + φ(t) Φ(−s) / φ(s). Each tail is taken on its own, to keep its digits.
    mirrored = np.exp(-(t**2) / 2) * special.erfcx(s / math.sqrt(2)) / 2
    tails = special.ndtri(special.ndtr(-np.abs(t)) - np.sign(t) * mirrored)
    normals = np.linspace(-_REACH, _REACH, _N_NORMALS + 1)
    return np.array([np.interp(normals, row, t) for row in -np.sign(t) * tails])


def _stepwise(weights: Array, expected: Array, normals: Array, terms: Array) -> tuple[Array, Array]:
    kappa, sigma, table = terms[-2], terms[-1], np.asarray(_quantiles(), like=normals)
    columns = (normals / _REACH + 1).clip(0, 2 - 1e-9) * (_N_NORMALS / 2)
    later, integrals, shocks = np.asarray(weights, like=normals), [], []
    for i, own in enumerate(weights.diagonal()):
        size = np.sqrt(np.maximum(expected[:, 0] + own * terms[i], 1e-100) / (1 + kappa * own))
        a = sigma * own / ((1 + kappa * own) * size)
        row = np.minimum(a / (1 + a) * _N_SHAPES, _N_SHAPES - 1e-9)
        r, c = row.astype(int), columns[:, i].astype(int)
        left, right = (
            table[r, j] + (row - r) * (table[r + 1, j] - table[r, j]) for j in (c, c + 1)
        )
        t = left + (columns[:, i] - c) * (right - left)
        root = size * (a * t / 2 + np.sqrt(1 + (a * t) ** 2 / 4))
        integrals.append(root * root)
        shocks.append(root * t)
        inputs = terms[i] - kappa * integrals[-1] + sigma * shocks[-1]
        expected = expected[:, 1:] + inputs[:, None] * later[i + 1 :, i]
    return np.stack(integrals, axis=1), np.stack(shocks, axis=1)


@fast_route_of(_stepwise)
def _drawn(weights: Array, expected: Array, normals: Array, terms: Array) -> tuple[Array, Array]:
    """Draw each step's U = ∫V dt and Z = ∫√V dW. `terms` has each step's κθ Δt, then κ and σ.

    With k the step's own weight, U = α + k (σ Z − κ U), where α is what is known at its start.
    """
    integrals, shocks = np.empty((2, *expected.shape))
    _fill(weights, expected, normals, terms, _quantiles(), integrals=integrals, shocks=shocks)
    return integrals, shocks


@kernel
def _fill(
    weights: Array,
    expected: Array,
    normals: Array,
    terms: Array,
    quantiles: Array,
    integrals: Array,
    shocks: Array,
) -> None:
    kappa, sigma = terms[-2], terms[-1]
    inputs, known = np.zeros((len(weights), _TILE)), np.empty(_TILE)
    for first in range(0, len(normals), _TILE):
        for i in range(len(weights)):
            own = weights[i, i]
            known[:] = own * terms[i]
            for j in range(i):
                for p in range(len(known)):
                    known[p] += weights[i, j] * inputs[j, p]
            for p, path in enumerate(range(first, min(first + _TILE, len(normals)))):
                size = math.sqrt(max(known[p] + expected[path, i], 1e-100) / (1 + kappa * own))
                a = sigma * own / ((1 + kappa * own) * size)
                row = min(a / (1 + a) * _N_SHAPES, _N_SHAPES - 1e-9)
                column = min(max(normals[path, i] / _REACH + 1, 0), 2 - 1e-9) * _N_NORMALS / 2
                r, c = int(row), int(column)
                down, across = row - r, column - c
                left = (1 - down) * quantiles[r, c] + down * quantiles[r + 1, c]
                right = (1 - down) * quantiles[r, c + 1] + down * quantiles[r + 1, c + 1]
                t = left + across * (right - left)
                root = size * (a * t / 2 + math.sqrt(1 + (a * t) ** 2 / 4))
                integrals[path, i], shocks[path, i] = root * root, root * t
                inputs[i, p] = terms[i] - kappa * root * root + sigma * root * t
