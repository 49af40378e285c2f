"""The best simple method for each problem of the race. None shares code with the solver."""

import itertools
import time

import numpy as np
import QuantLib as ql
import torch
from oracles import black_scholes_process
from scipy import special, stats
from torch import nn

# The rate, the covariance of the log prices that a payoff reads, their times, and that payoff.
_DATES, _SIGMAS = np.arange(1, 51) / 50, np.array([0.2, 0.22, 0.25, 0.28, 0.3])
_CORRELATION = 0.5 + 0.5 * np.eye(5)
CALL = 0.05, np.array([[0.04]]), 1.0, lambda prices: prices[:, 0] - 100
ASIAN = (
    0.05,
    0.04 * np.minimum.outer(_DATES, _DATES),
    _DATES,
    lambda prices: prices.mean(axis=1) - 100,
)
WORST_OF = (
    0.03,
    _CORRELATION * np.outer(_SIGMAS, _SIGMAS),
    1.0,
    lambda prices: 100 - prices.min(axis=1),
)


def with_a_bar(terms, rtol, seed):
    """Sobol points on principal components, in 16 scrambles that double until the bar fits."""
    rate, covariance, times, gain = terms
    variances, axes = np.linalg.eigh(covariance)
    loadings = (axes * np.sqrt(variances)).T[::-1].copy()
    means = rate * times - np.diag(covariance) / 2
    engines = [
        stats.qmc.Sobol(len(axes), seed=rng) for rng in np.random.default_rng(seed).spawn(16)
    ]
    sums, n_points, quantile = np.zeros(16), 0, special.stdtrit(15, 0.975)
    while not n_points or quantile * sums.std(ddof=1) / 4 > rtol * sums.mean():
        n_points += (size := max(n_points, 256))
        for i, engine in enumerate(engines):
            logs = means + special.ndtri(engine.random(size) + 2.0**-31) @ loadings
            sums[i] += np.maximum(gain(100 * np.exp(logs)), 0).sum()
    return np.exp(-rate) * sums.mean() / n_points


def worst_of(n_paths, seed):
    """QuantLib's engine for baskets, in one step."""
    markets = [black_scholes_process(100.0, 0.03, sigma) for sigma in _SIGMAS]
    payoff = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, 100.0))
    option = ql.BasketOption(payoff, ql.EuropeanExercise(markets[0][0] + 360))
    assets = ql.StochasticProcessArray([process for _, process in markets], _CORRELATION.tolist())
    option.setPricingEngine(
        ql.MCEuropeanBasketEngine(assets, "ld", 1, requiredSamples=n_paths, seed=seed)
    )
    return option.NPV()


def daily_barrier(n_paths, seed):
    """Its engine for barriers, on a Brownian bridge. Biased means watched at the steps alone."""
    today, process = black_scholes_process(100.0, 0.03, 0.25)
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 360)
    option = ql.BarrierOption(ql.Barrier.UpOut, 130.0, 0.0, *terms)
    settings = {"brownianBridge": True, "requiredSamples": n_paths, "isBiased": True, "seed": seed}
    option.setPricingEngine(ql.MCBarrierEngine(process, "ld", 250, **settings))
    return option.NPV()


def _controlled(payoffs, controls, control_mean):
    return payoffs.mean() - np.polyfit(controls, payoffs, 1)[0] * (controls.mean() - control_mean)


def lookback(n_paths, seed, rate=0.01, sigma=1.0):
    """The last price and the minimum, exactly from Sobol points, with the stock as control."""
    points = stats.qmc.Sobol(2, seed=seed).random(n_paths) + 2.0**-31
    end = rate - sigma**2 / 2 + sigma * special.ndtri(points[:, 0])
    low = (end - np.sqrt(end**2 - 2 * sigma**2 * np.log(points[:, 1]))) / 2
    return np.exp(-rate) * _controlled(np.exp(end) - np.exp(low), np.exp(end), np.exp(rate))


def asian(n_paths, seed, n_dates=50, rate=0.05, sigma=0.2):
    """At S = K = 100: Sobol points on principal components, with the geometric Asian as control."""
    times = np.arange(1, n_dates + 1) / n_dates
    means, covariance = (rate - sigma**2 / 2) * times, sigma**2 * np.minimum.outer(times, times)
    variances, axes = np.linalg.eigh(covariance)
    points = stats.qmc.Sobol(n_dates, seed=seed).random(n_paths) + 2.0**-31
    logs = means + special.ndtri(points) @ (axes * np.sqrt(variances)).T[::-1]
    mean, spread = means.mean(), np.sqrt(covariance.mean())
    exact = np.exp(mean + spread**2 / 2) * special.ndtr(mean / spread + spread)
    exact -= special.ndtr(mean / spread)
    averages = np.exp(logs).mean(axis=1), np.exp(logs.mean(axis=1))
    return 100 * np.exp(-rate) * _controlled(*(np.maximum(a - 1, 0) for a in averages), exact)


def bermudan_put(n_paths, seed):
    """QuantLib's Longstaff–Schwartz engine, which exercises at each of its steps.

    Sobol points beat its antithetic paths, and its control variate adds nothing to them.
    """
    today, process = black_scholes_process(36.0, 0.06, 0.2)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40.0)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 360))
    sizes = {"requiredSamples": n_paths, "nCalibrationSamples": n_paths // 4}
    option.setPricingEngine(
        ql.MCAmericanEngine(process, "ld", 10, seed=seed, polynomOrder=5, **sizes)
    )
    return option.NPV()


def max_call(n_paths, seed):
    """Its engine for baskets. Beyond quadratics it gains little, and is far slower."""
    today, process = black_scholes_process(100.0, 0.05, 0.2, 0.1)
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100.0))
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 1_080))
    assets = ql.StochasticProcessArray([process] * 5, np.eye(5).tolist())
    sizes = {"requiredSamples": n_paths, "nCalibrationSamples": n_paths // 4}
    option.setPricingEngine(ql.MCAmericanBasketEngine(assets, "ld", 9, seed=seed, **sizes))
    return option.NPV()


class _Networks(nn.Module):
    """One for each step, with batch normalisation at every layer. All steps run as one product."""

    def __init__(self, n_steps, sizes):
        super().__init__()
        shapes = itertools.pairwise(sizes)
        self.weights = nn.ParameterList(
            (2 * torch.rand(n_steps, b, a) - 1) * (6 / (a + b)) ** 0.5 for a, b in shapes
        )
        self.gains = nn.ParameterList(0.1 + 0.4 * torch.rand(n_steps * n) for n in sizes)
        self.shifts = nn.ParameterList(0.1 * torch.randn(n_steps * n) for n in sizes)

    def _normalised(self, values, layer):
        rows, scaling = values.flatten(0, 1)[None], (self.gains[layer], self.shifts[layer])
        return nn.functional.batch_norm(rows, None, None, *scaling, True, eps=1e-6).view_as(values)

    def forward(self, values):  # (n_steps, dim, n_paths)
        values = self._normalised(values, 0)
        for layer, weights in enumerate(self.weights, start=1):
            values = self._normalised(weights @ values, layer)
            values = values.relu() if layer < len(self.weights) else values
        return values


def deep_bsde(states_of, terminal, driver, seed, *, n_steps, n_iterations, lr, start, dim=100):
    """Han, Jentzen and E (2018), up to T = 1: the seconds so far, and Y0, after each iteration.

    `states_of` maps times and W to X. States and Z have their components on the second-last axis.
    """
    torch.manual_seed(seed)
    began, dt, record = time.perf_counter(), 1 / n_steps, []
    times = dt * torch.arange(1, n_steps + 1)[:, None, None]
    networks = _Networks(n_steps - 1, (dim, dim + 10, dim + 10, dim))
    y0 = nn.Parameter(torch.empty(()).uniform_(*start))
    z0 = nn.Parameter(torch.empty(1, dim, 1).uniform_(-0.1, 0.1))
    optimizer = torch.optim.Adam([y0, z0, *networks.parameters()], lr, fused=True)
    for _ in range(n_iterations):
        moves = dt**0.5 * torch.randn(n_steps, dim, 64)
        states = states_of(times, moves.cumsum(dim=0))
        z, y = torch.cat([z0.expand(1, dim, 64), networks(states[:-1]) / dim]), y0
        for squares, gain in zip(z.square().sum(dim=1), (z * moves).sum(dim=1), strict=True):
            y = y - driver(y, squares) * dt + gain
        optimizer.zero_grad()
        nn.functional.huber_loss(y, terminal(states[-1]), delta=50).backward()
        optimizer.step()
        record.append((time.perf_counter() - began, y0.item()))
    return np.transpose(record)


def hjb(seed):
    return deep_bsde(
        lambda t, w: 2**0.5 * w,
        lambda x: torch.log((1 + x.square().sum(dim=0)) / 2),
        lambda y, squares: -squares / 2,
        seed, n_steps=20, n_iterations=2_000, lr=0.01, start=(0, 1),
    )  # fmt: skip


def default_risk(seed):
    return deep_bsde(
        lambda t, w: 100 * torch.exp(0.2 * w),  # The drift of 0.02 cancels σ² / 2.
        lambda x: x.amin(dim=0),
        lambda y, squares: -(torch.clamp(0.2 - 0.009 * (y - 50), 0.02, 0.2) / 3 + 0.02) * y,
        seed, n_steps=40, n_iterations=6_000, lr=0.008, start=(40, 50),
    )  # fmt: skip
