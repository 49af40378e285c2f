"""Theta, from the pricing equation.

While a contract goes on, its discounted value drifts by minus the driver. So by Itô's formula, with
b and a the drift and the covariance of the states, and λ the intensity of jumps J,

    θ = r V − b · Δ − ½ a : Γ − λ E[V(x + J) − V(x)] − f.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import NOTICEABLE_WORK
from sigbsde.engine._future import Future
from sigbsde.engine._multilevel import Level, Limit
from sigbsde.engine._sample import Sample
from sigbsde.engine._today import Today
from sigbsde.paths._jumps import intensity_at, marks_of
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._simulation import Drawing
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._differences import Greeks
from sigbsde.statistics._figure import Figure

# The step that shows the drift and the covariance, as a share of the time to the next date.
_STEP = 1e-5


def theta_of(
    estimator: Estimator, value: Figure, greeks: tuple[Greeks, Greeks], drawing: Drawing
) -> Array:
    """Return theta and its error, (2, k), given the value after today's events and its Greeks.

    They are NaN where the model has no such equation, as a rough or a coupled one.
    """
    seasoned, survey, (own, errors) = estimator.seasoned, estimator.survey, greeks
    model, d = seasoned.model, seasoned.model.n_brownian
    if not model.is_markov or model.is_coupled or (survey.rate is None and not survey.driver):
        return np.full((2, len(value.value)), np.nan)
    dt = _STEP * np.diff(survey.dates[:2]).item()
    times, brownian = seasoned.today + np.array([0, dt]), np.zeros((2 * d, 2, d))
    brownian[:, 1] = np.sqrt(d * dt) * np.vstack([np.eye(d), -np.eye(d)])
    chunk = seasoned.simulate(times, brownian, lambda _, width: np.full((2 * d, width), 0.5))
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
    if model.jumps is not None:
        gain = _gain_by_jumps(estimator, drawing)
        theta, error = theta - gain.value, error + gain.error
    return np.array([theta, error])


def theta_of_exercise(today: Today, after: Array) -> Array:
    """Return the change a year of what exercise at any time pays today, (k,)."""
    seasoned, seen = today.seasoned, today.seasoned.observed
    rights = tuple(event for event in today.events if event.is_decision and event.is_continuous)
    if not rights or not today.onward:
        return 0 * after[0]
    dt = 100 * seasoned.slack
    now = replace(seasoned, terms=replace(seasoned.terms, events=rights))
    later = replace(seen, times=np.append(seen.times, seen.times[-1] + dt), brownian=None)
    later = replace(later, states=np.vstack([seen.states, seen.states[-1:]]))
    (paid, goes_on), (paid_later, goes_on_later) = (
        Today(each).settle(after) for each in (now, replace(now, observed=later))
    )
    return (paid_later - paid) / dt * ~(goes_on + goes_on_later).any(axis=0)


def _driver(driver: Any, t: float, x: Array, value: Figure, z: Array, z_error: Array) -> Array:
    """Return f, and how far the errors of Y and of each entry of Z may move it."""

    def f(y: Array, z: Array) -> Array:
        y, z = y.reshape(1, *driver.y_shape), z.reshape(1, *driver.y_shape, -1)
        return driver(np.array([t]), x, y, z).ravel()

    middle, y = f(value.value, z), value.value
    bumps: Any = [(value.error, 0 * z), *((0, z_error * unit) for unit in np.eye(z.shape[1]))]
    moves = [[abs(f(y + s * dy, z + s * dz) - middle) for s in (-1, 1)] for dy, dz in bumps]
    return np.array([middle, np.max(moves, axis=1).sum(axis=0)])


def _gain_by_jumps(estimator: Estimator, drawing: Drawing) -> Figure:
    """Return λ E[V(x + J) − V(x)]."""
    seasoned, levels = estimator.seasoned, []
    drawing = replace(drawing, is_wide=False)
    for level, weights in enumerate(estimator.ladder.weights.T):
        plan = drawing.plan(partial(_after_a_jump, estimator), [estimator], level)
        levels.append(
            Level.of(Sample(plan, drawing.resources, NOTICEABLE_WORK / 20, 2**14), weights)
        )
    limit, jumps = Limit.of(levels), seasoned.model.jumps
    assert jumps is not None
    rate = intensity_at(
        jumps.intensity, seasoned.today, seasoned.state[None], seasoned.parameters(1)
    )
    return (
        Figure(limit.value, limit.noise, steps=limit.bias + 2 * estimator.correction.error) * rate
    )


def _after_a_jump(estimator: Estimator, level: int, noise: Noise) -> Array:
    seasoned = estimator.seasoned
    assert seasoned.model.jumps is not None
    law, x = marks_of(seasoned.model.jumps), np.tile(seasoned.state, (len(noise), 1))
    marks = law.from_uniforms(noise.uniforms(3, len(law)))
    move = seasoned.model.jump_sizes_at(seasoned.today, x, marks, seasoned.parameters(len(x)))
    return estimator.draws(level, noise, move) - estimator.draws(level, noise)
