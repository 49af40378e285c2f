"""Recognising a driver that only discounts, f = −r y, so that its price needs no network."""

from functools import partial

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.callables._keywords import as_rows, call_with, named_by
from sigbsde.callables._precision import call_in_precision
from sigbsde.pricing._dependence import Dependence
from sigbsde.solver._equation import JUMP_NAMES

# Points at which the driver is tried. A kink or a rate that none of them meets goes unseen.
_N_POINTS = 1_024


def flat_rate(dependence: Dependence) -> Array | None:
    """Return r, (k,), if the driver is −r y at all times, states, y and z that are tried."""
    position, driver = dependence.position, dependence.position.problem.driver
    assert driver is not None
    if JUMP_NAMES & set(named_by(driver, 4)):
        return None
    rng, paid, d = np.random.default_rng(0), dependence.flows.terminal, position.dynamics.n_brownian
    x, shape = dependence.flows.x, (_N_POINTS, *dependence.y_shape)
    rows = x.reshape(-1, x.shape[2])
    # Half of the sizes are about those of g, and half range over twelve powers of ten around them.
    powers = rng.uniform(-1, 1, shape).T * np.resize([0.5, 6], _N_POINTS)
    y = (np.abs(paid).mean(axis=0) + np.abs(paid).max(axis=0) / 10 + 1e-3) * 10**powers.T
    z = y[..., None] * rng.uniform(-3, 3, (*shape, d))
    y *= rng.choice([-1, 1], shape)
    t = np.linspace(position.today, position.horizon, _N_POINTS)
    tensors = [torch.from_numpy(v) for v in (t, rows[rng.integers(len(rows), size=len(t))], y, z)]
    known = position.dynamics.constants.taken_by(driver, 4) | position.observed.parameters
    try:
        f = call_in_precision(partial(call_with, driver, as_rows(known, tensors[0])), *tensors)
        rates = -f.detach().double().numpy() / y
    except Exception:  # The solver says what is wrong with it.
        return None
    is_flat = f.shape == shape and (np.abs(rates - rates[0]) <= 1e-6 * np.abs(rates[0])).all()
    return np.atleast_1d(rates.mean(axis=0)) if is_flat else None
