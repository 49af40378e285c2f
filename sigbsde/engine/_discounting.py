"""Recognising a driver that only discounts, f = −r(t, x) y, so that its price needs no network."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import torch

from sigbsde._checks import FLOAT32_SLACK
from sigbsde._types import Array
from sigbsde.callables._keywords import as_rows, call_with, named_by
from sigbsde.callables._precision import call_in_precision, checked_rows
from sigbsde.engine._probes import Probes
from sigbsde.engine._scans import N_SCANNED, OfRows
from sigbsde.solver._equation import JUMP_NAMES

# The spread, in logarithms, of the factors that take half of the states far from the probes'.
_SPREAD = 1.5


@dataclass(frozen=True, eq=False)
class Driver:
    """A driver on NumPy rows. `known` are the parameters that it takes."""

    function: Any
    known: dict[str, float]
    y_shape: tuple[int, ...]
    n_brownian: int

    @classmethod
    def of(cls, probes: Probes) -> Self | None:
        """Return the problem's driver, or None if it has none or one that reads jumps."""
        seasoned, driver = probes.seasoned, probes.seasoned.problem.driver
        if driver is None or JUMP_NAMES & set(named_by(driver, 4)):
            return None
        known = seasoned.model.constants.taken_by(driver, 4) | seasoned.observed.parameters
        return cls(driver, known, probes.y_shape, seasoned.model.n_brownian)

    def __call__(self, t: Array, x: Array, y: Array, z: Array) -> Array:
        point = [torch.from_numpy(np.array(values, np.float64)) for values in (t, x, y, z)]
        function = partial(call_with, self.function, as_rows(self.known, point[0]))
        result = checked_rows("driver", call_in_precision(function, *point), y.shape, *point)
        return result.detach().double().numpy()

    def rate(self, t: Array, x: Array) -> Array:
        """Return r, (n, k), given that it is −r(t, x) y."""
        y = np.ones((len(t), *self.y_shape))
        return -self(t, x, y, np.zeros((*y.shape, self.n_brownian))).reshape(len(t), -1)

    def _some_y_and_z(self, probes: Probes, n: int) -> tuple[Array, Array]:
        """Return n random y and z: half about as large as g, half over twelve powers of ten."""
        rng, paid, shape = np.random.default_rng(0), np.abs(probes.flows.terminal), self.y_shape
        powers = rng.uniform(-1, 1, (n, *shape)).T * np.resize([0.5, 6], n)
        y = (paid.mean(axis=0) + paid.max(axis=0) / 10 + 1e-3) * 10**powers.T
        z = y[..., None] * rng.uniform(-3, 3, (n, *shape, self.n_brownian))
        return y * rng.choice([-1, 1], y.shape), z

    def at_fixed_y_and_z(self, probes: Probes) -> OfRows:
        """Return it as a function of t and x, for a scan in time."""
        points = self._some_y_and_z(probes, N_SCANNED)
        return lambda t, x: self(t, x, *(np.resize(v, (len(t), *v.shape[1:])) for v in points))

    def as_discount(self, probes: Probes) -> Any:
        """Return r as numbers (k,) if it is flat, else `rate`, or None if f is not −r y."""
        rng, x = np.random.default_rng(1), probes.flows.x
        points = np.resize(np.arange(len(probes.times)), N_SCANNED * len(probes.times))
        t, rows = probes.times[points], x[rng.integers(len(x), size=len(points)), points]
        y, z = self._some_y_and_z(probes, len(t))
        far = rows * np.exp(
            _SPREAD * rng.normal(size=(len(t), 1)) * (rng.random((len(t), 1)) < 0.5)
        )
        for tried in (far, rows):
            try:
                rates, f = self.rate(t, tried), self(t, tried, y, z)
            except Exception:  # It need not be defined that far out. The solver says what is wrong.
                continue
            if not np.allclose(-(f / y).reshape(rates.shape), rates, rtol=FLOAT32_SLACK, atol=0):
                return None
            return rates[0] if (rates == rates[0]).all() else self.rate
        return None
