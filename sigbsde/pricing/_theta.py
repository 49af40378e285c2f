"""Theta: the value's change as time passes, with today's states held."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import NOTICEABLE_WORK
from sigbsde.engine._future import Future
from sigbsde.engine._multilevel import Level, Limit, Multilevel
from sigbsde.engine._sample import Sample
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._pilots import PILOT_COST
from sigbsde.pricing._pricer import Pricer
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._differences import BIAS_SCALE, Greeks
from sigbsde.statistics._figure import ROUNDING, Figure

# The first delay, and the step that shows the drift, as shares of the time to the next date.
_DELAY, _STEP = 1 / 8, 1e-5
# A delay is tried too where the pricing equation leaves a bar of over this share of theta.
_ROUGH = 0.5
# From the changes after 1, 2 and 4 delays: the slope of second order, and its gap to the next.
_WEIGHTS = np.array([[2, -1 / 2, 0], [2, -3 / 2, 1 / 4]])


def theta_of(
    estimator: Estimator, value: Figure, greeks: tuple[Greeks, Greeks], pricer: Pricer
) -> Array:
    """Return theta and its error, (2, k), given the value after today's events and its Greeks.

    They are NaN where a later day has no such value, or the pricing equation does not give it.
    """
    seasoned, survey, model = estimator.seasoned, estimator.survey, estimator.seasoned.model
    theta = np.full((2, len(value.value)), np.nan)
    if not model.is_markov or model.is_coupled or estimator.ladder.even:
        return theta
    is_read = survey.reads_start or any(
        a <= seasoned.today for a, _ in survey.needs.undeclared.windows
    )
    if (survey.rate is not None or survey.driver) and model.jumps is None and not is_read:
        theta = _by_equation(seasoned, survey, value, *greeks)
    if isinstance(estimator, MonteCarlo) and not (theta[1] <= _ROUGH * np.abs(theta[0])).all():
        other = _Delayed(estimator, pricer).sampled()
        theta = np.where(theta[1] < other[1], theta, other)
    return theta


class _Delayed(Multilevel):
    """Theta from the same paths, valued a little later. Its aim is a few tolerances a lifetime."""

    def __init__(self, estimator: MonteCarlo, pricer: Pricer) -> None:
        self.estimator, self.pricer, drawing = estimator, pricer, pricer.simulation.drawing
        self.delay = _DELAY * np.diff(estimator.survey.dates[:2]).item()
        draw = partial(_slopes, estimator, [estimator.delayed(n * self.delay) for n in (1, 2, 4)])
        plans = [drawing.plan(draw, [estimator], level) for level in range(len(estimator.ladder))]
        self.samples = [
            Sample(replace(plan, cost=4 * plan.cost), drawing.resources, PILOT_COST, 2**10)
            for plan in plans
        ]
        self.read()

    def read(self) -> None:
        self.limit = Limit.of(list(map(Level.of, self.samples, self.estimator.ladder.weights.T)))
        self.widths = self.limit.widths[:, 0] / self.delay

    def sampled(self) -> Array:
        seasoned, simulation = self.estimator.seasoned, self.pricer.simulation
        span, clock = (
            BIAS_SCALE * (seasoned.horizon - seasoned.today),
            simulation.drawing.resources.clock,
        )
        aim, most = (
            2 * self.pricer.tolerance / span + 1e-300,
            max(NOTICEABLE_WORK, 2 * simulation.spent),
        )
        while (
            (self.limit.noise[0] > aim * self.delay).any()
            and 1.25 * self.spent < most
            and clock.time_left > 0
        ):
            self.grow(aim, most - self.spent)
        limit = self.limit
        slope, gap = (
            limit.value[0],
            np.sqrt(np.maximum(limit.value[1] ** 2 - limit.stderr[1] ** 2, 0)),
        )
        error = limit.noise[0] + limit.bias[0] + gap + ROUNDING * np.abs(slope)
        return np.array(
            [slope / self.delay, error / self.delay + self.estimator.correction.error / span]
        )


def _slopes(estimator: MonteCarlo, delayed: list[MonteCarlo], level: int, noise: Noise) -> Array:
    now = estimator.draws(level, noise)
    draws = np.tensordot(_WEIGHTS, [later.draws(level, noise) - now for later in delayed], 1)
    return draws * noise.weights if noise.is_wide else draws


def _by_equation(
    seasoned: SeasonedProblem, survey: Survey, value: Figure, own: Greeks, errors: Greeks
) -> Array:
    """Return θ = r V − b · Δ − ½ a : Γ − f, with b and a the states' drift and covariance.

    That fails with jumps, and if a payoff reads today's price, since a bump moves that too.
    """
    d = seasoned.model.n_brownian
    dt = _STEP * np.diff(survey.dates[:2]).item()
    times, brownian = seasoned.today + np.array([0, dt]), np.zeros((2 * d, 2, d))
    brownian[:, 1] = np.sqrt(d * dt) * np.vstack([np.eye(d), -np.eye(d)])
    chunk = seasoned.simulate(times, brownian, None)  # type: ignore[arg-type]
    flows = Future(
        seasoned, 0.0 if survey.rate is None else survey.rate, times, np.arange(2), chunk
    )
    moves, rate = (
        chunk.states[:, 1] - seasoned.state,
        -np.log(flows.discounts[:, 1]).mean(axis=0) / dt,
    )
    loadings = (moves[:d] - moves[d:]).T / (2 * np.sqrt(d * dt))
    drift, half = moves.mean(axis=0) / dt, loadings @ loadings.T / 2
    theta = rate * value.value - own.delta @ drift - (own.gamma * half).sum(axis=(1, 2))
    error = np.abs(rate) * value.error + errors.delta @ np.abs(drift)
    error = error + (errors.gamma * np.abs(half)).sum(axis=(1, 2))
    if survey.rate is None:
        z = own.delta @ loadings, errors.delta @ np.abs(loadings)
        f, spread = _driver(survey.driver, seasoned.today, flows.x[:1, 0], value, *z)
        theta, error = theta - f, error + spread
    return np.array([theta, error])


def _driver(driver: Any, t: float, x: Array, value: Figure, z: Array, z_error: Array) -> Array:
    """Return f, and how far the errors of Y and of each entry of Z may move it."""

    def f(y: Array, z: Array) -> Array:
        y, z = y.reshape(1, *driver.y_shape), z.reshape(1, *driver.y_shape, -1)
        return driver(np.array([t]), x, y, z).ravel()

    middle, y = f(value.value, z), value.value
    bumps: Any = [(value.error, 0 * z), *((0, z_error * unit) for unit in np.eye(z.shape[1]))]
    moves = [[abs(f(y + s * dy, z + s * dz) - middle) for s in (-1, 1)] for dy, dz in bumps]
    return np.array([middle, np.max(moves, axis=1).sum(axis=0)])
