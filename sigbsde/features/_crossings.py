"""Whether a path touches a barrier between two points of its grid.

Over a step, the distance to the barrier in units of its own volatility is taken for a Brownian
bridge. From a to b, that touches zero with the probability exp(−2ab / Δt). Drawing those touches
leaves a bias of order Δt, where looking at the grid alone leaves √Δt (Gobet, 2000).
"""

from functools import cached_property

import numpy as np

from sigbsde._types import Array
from sigbsde.features._barrier import Barrier, first_true
from sigbsde.paths._dynamics import Dynamics
from sigbsde.paths._ranges import from_columns

# A touch is ignored where ab exceeds this many times the path's largest squared move, unless the
# steps are too few to judge by. More reach misses fewer touches, and costs time.
_REACH, _MIN_STEPS = 4.0, 16
# The bump of W, in units of √horizon, for the distance's slopes: less would drown in rounding. Then
# the Newton steps onto the barrier. One is exact for a flat barrier; more fit a curved one.
_BUMP, _NEWTON_STEPS = 1e-6, 2


class Crossings:
    """The touches of one `column` of a barrier, given x and its `distances` on the whole grid."""

    def __init__(
        self, barrier: Barrier, dynamics: Dynamics, column: int, x: Array, distances: Array
    ) -> None:
        self.barrier, self.dynamics, self.column = barrier, dynamics, column
        self.times, self.x, self.distances = barrier.times, x, distances

    @cached_property
    def survival(self) -> Array:
        """For each point, the chance of no touch in the step up to it, (n, n_steps + 1)."""
        distances, dt = self.distances, np.diff(self.times)
        seen = first_true(distances <= 0)
        with np.errstate(invalid="ignore"):  # Where there is no barrier, the distance is infinite.
            moves = np.square(np.diff(distances))
            products = distances[:, :-1] * distances[:, 1:]
        largest = np.where(moves < np.inf, moves, 0).max(axis=1, keepdims=True)
        is_near = products < (_REACH * largest if len(dt) >= _MIN_STEPS else np.inf)
        is_near &= np.arange(1, len(self.times)) < seen[:, None]
        stays = (distances > 0).astype(np.float64)
        if not is_near.any():
            return stays
        ends = np.nonzero(np.pad(is_near, [(0, 0), (1, 0)]) | np.pad(is_near, [(0, 0), (0, 1)]))
        scaled = np.empty(distances.shape)
        scaled[ends] = self._scaled(self.times[ends[1]], self.x[ends], distances[ends])
        path, step = np.nonzero(is_near)
        exponents = -2 * scaled[path, step] * scaled[path, step + 1] / dt[step]
        stays[path, step + 1] = -np.expm1(exponents)
        return stays

    def places(self, rows: Array, stops: Array, has_jumped: Array) -> tuple[Array, Array]:
        """Return t and x at each touch, with x on the barrier unless a jump took it beyond."""
        before = np.maximum(stops - 1, 0)
        far, near = np.abs(self.distances[rows, before]), np.abs(self.distances[rows, stops])
        is_inside = np.isfinite(far + near) & (stops > 0)
        is_inside &= ~has_jumped[rows, before] | (self.distances[rows, stops] > 0)
        share = np.divide(far, far + near, out=np.ones(len(rows)), where=is_inside)
        t = self.times[before] + share * (self.times[stops] - self.times[before])
        t = np.minimum(t, self.times[stops])
        x = self.x[rows, before] + share[:, None] * (self.x[rows, stops] - self.x[rows, before])
        if callable(self.barrier.event.rebate) and is_inside.any():
            x[is_inside] = self._projected(t[is_inside], x[is_inside], before[is_inside])
        return t, x

    def _scaled(self, t: Array, x: Array, distances: Array) -> Array:
        """Return the distances over their volatility, which is taken halfway to the barrier."""
        slopes = self._slopes(t, self._towards(t, x, distances / 2))[0]
        return distances / np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)

    def _projected(self, t: Array, x: Array, points: Array) -> Array:
        """Move x onto the barrier by Newton's method."""
        for _ in range(_NEWTON_STEPS):
            x = self._towards(self.times[points], x, self.barrier.distance(t, x)[:, self.column])
        return x

    def _towards(self, t: Array, x: Array, lengths: Array) -> Array:
        """Return x so much nearer to the barrier, in the likeliest direction σσᵀ∇distance."""
        (slopes, loadings), moved = self._slopes(t, x), x.copy()
        way = loadings * slopes if loadings.ndim == 2 else np.einsum("nsd,nd->ns", loadings, slopes)
        moved[:, : way.shape[1]] -= way * (lengths / ((slopes**2).sum(axis=1) + 1e-100))[:, None]
        return moved

    def _slopes(self, t: Array, x: Array) -> tuple[Array, Array]:
        """Return σᵀ∇distance, the distance's loading on each Brownian motion, and σ itself."""
        barrier, n_states = self.barrier, self.dynamics.n_states
        loadings = self.dynamics.loadings(t, x[:, :n_states], from_columns(barrier.names, x))
        size = _BUMP * np.sqrt(self.times[-1] - self.times[0])
        slopes = np.empty((len(x), loadings.shape[-1]))
        for j in range(slopes.shape[1]):
            moved = x.copy()
            if loadings.ndim == 2:
                moved[:, j] += size * loadings[:, j]
            else:
                moved[:, :n_states] += size * loadings[:, :, j]
            slopes[:, j] = barrier.distance(t, moved)[:, self.column]
        return (slopes - barrier.distance(t, x)[:, self.column, None]) / size, loadings
