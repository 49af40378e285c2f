"""Whether a path touches a barrier between two points of its grid.

Over a step, the distance to the barrier in units of its own volatility is taken for a Brownian
bridge. From a to b, that touches zero with the probability exp(−2ab / Δt). Drawing those touches
leaves a bias of order Δt, where looking at the grid alone leaves √Δt (Gobet, 2000).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import holds, nearest_points
from sigbsde.paths._dynamics import Dynamics
from sigbsde.paths._jumps import JumpEvents
from sigbsde.paths._ranges import from_columns
from sigbsde.payments._barrier import Barrier, first_true
from sigbsde.payments._rights import Rights

# A touch is ignored where ab exceeds this many times the path's largest squared move, and the
# step's on any path, unless those moves are too few to judge by. More reach misses fewer touches.
_REACH, _MIN_STEPS = 4.0, 16
# The bump of W, in units of √horizon, for the distance's slopes: less would drown in rounding. Then
# the Newton steps onto the barrier. One is exact for a flat barrier; more fit a curved one.
_BUMP, _NEWTON_STEPS = 1e-6, 2
# No Newton step is longer than so many of W's standard deviations in a step of the grid. In the
# middle of a corridor the distance may have no slope, and would send it anywhere.
_LONGEST = 2.0


class _Bridges(NamedTuple):
    """The steps that may touch: their paths and numbers, and the scaled distance at both ends.

    directions : the unit vector along which W moves that distance.
    """

    paths: Array
    steps: Array
    early: Array
    late: Array
    directions: Array


@dataclass(eq=False)
class Crossings:
    """The touches of one `column` of a barrier, by paths that the `dynamics` have simulated.

    x, distances : along those paths, at all the barrier's `times`.
    """

    barrier: Barrier
    column: int
    times: Array
    x: Array
    distances: Array
    dynamics: Dynamics
    jumps: JumpEvents | None
    rights: Rights

    @property
    def pays_the_same_everywhere(self) -> bool:
        return not (callable(self.barrier.event.rebate) or self.rights.events)

    @cached_property
    def survival(self) -> Array:
        """For each point, the chance of no touch in the step up to it, (n, n_steps + 1)."""
        stays, (paths, steps, early, late, _) = 1.0 * (self.distances > 0), self._bridges
        stays[paths, steps + 1] = -np.expm1(-2 * early * late / np.diff(self.times)[steps])
        return stays

    def survival_given(self, times: Array, brownian: Array) -> Array:
        """Return `survival`, given W at finer `times` too.

        Its mean is the same, and it follows that of the finer grid's own paths closely. So the two
        grids can be compared on few paths (Giles, 2008).
        """
        stays, (paths, steps, early, late, directions) = 1.0 * (self.distances > 0), self._bridges
        ends = nearest_points(times, self.times)
        first, last = ends[steps], ends[steps + 1]
        points = np.minimum(first + np.c_[: np.max(last - first, initial=0) + 1], last)
        w = np.einsum("pnd,nd->pn", brownian[paths, points], directions)
        shares = (times[points] - times[first]) / (times[last] - times[first])
        inner = ((1 - shares) * (early + (w - w[0])) + shares * (late + (w - w[-1]))).clip(min=0)
        with np.errstate(over="ignore"):
            exponents = -2 * inner[1:] * inner[:-1] / (np.diff(times[points], axis=0) + 1e-300)
        stays[paths, steps + 1] = np.prod(-np.expm1(exponents), axis=0)
        return stays

    def touches(self, rows: Array, stops: Array) -> tuple[Array, Array]:
        """Return when these paths touch in the steps up to the `stops`, and what is then paid.

        That is the rebate on the barrier, or where the path lands if a jump takes it across.
        """
        before, rights = np.maximum(stops - 1, 0), self.rights
        far, near = np.abs(self.distances[rows, before]), np.abs(self.distances[rows, stops])
        is_inside = np.isfinite(far + near) & (stops > 0)
        is_inside &= ~self._has_jumped[rows, before] | (self.distances[rows, stops] > 0)
        share = np.divide(far, far + near, out=np.ones(len(rows)), where=is_inside)
        t = self.times[before] + share * (self.times[stops] - self.times[before])
        t = np.minimum(t, self.times[stops])
        x = self.x[rows, before] + share[:, None] * (self.x[rows, stops] - self.x[rows, before])
        if not self.pays_the_same_everywhere and is_inside.any():
            x[is_inside] = self._projected(t[is_inside], x[is_inside], before[is_inside])
        paid, n_past = self.barrier.rebate(t, x), len(rights.times) - len(self.times)
        for stop in np.unique(stops[is_inside]).tolist() if rights.events else ():
            now = is_inside & (stops == stop)
            best = rights.or_rebate(paid[now], rows[now], n_past + stop, x[now])
            paid = paid + np.zeros(best.shape[1])  # A book's rights may share one rebate.
            paid[now] = best
        return t, paid

    @cached_property
    def _has_jumped(self) -> Array:
        """Where a dividend or a jump comes in the step from a point, (n, n_steps + 1)."""
        has_jumped, times = np.zeros(self.x.shape[:2], bool), self.times
        if (ex_dates := self.dynamics.market.ex_dates).size:
            has_jumped[:, :-1] = holds(ex_dates, times[1:])
        if (jumps := self.jumps) is not None:
            has_jumped[jumps.paths, jumps.steps(times).clip(max=len(times) - 1)] = True
        return has_jumped

    @cached_property
    def _bridges(self) -> _Bridges:
        distances = self.distances
        with np.errstate(invalid="ignore"):  # Where there is no barrier, the distance is infinite.
            moves = np.square(np.diff(distances))
            products = distances[:, :-1] * distances[:, 1:]
        moves[~(moves < np.inf)] = 0
        reach = _REACH * np.maximum(moves.max(axis=1, keepdims=True), moves.max(axis=0))
        is_near = products < (reach if min(moves.shape) >= _MIN_STEPS else np.inf)
        is_near &= np.arange(1, len(self.times)) < first_true(distances <= 0)[:, None]
        paths, steps = np.nonzero(is_near)
        if not len(paths):
            none = np.empty((0, self.dynamics.n_brownian))
            return _Bridges(paths, steps, none[:, 0], none[:, 0], none)
        # Neighbouring steps share an end, which is scaled only once.
        is_start = np.pad(is_near, [(0, 0), (0, 1)])
        is_end = is_start | np.pad(is_near, [(0, 0), (1, 0)])
        ends, early = np.nonzero(is_end), np.flatnonzero(is_start[is_end])
        t, x = self.times[ends[1]], self.x[ends]
        lengths = np.pad(is_near * np.diff(self.times), [(0, 0), (1, 1)])
        dt = np.maximum(lengths[ends], lengths[ends[0], ends[1] + 1])
        # The distance's volatility is taken halfway to the barrier.
        slopes = self._slopes(t, self._towards(t, x, distances[ends] / 2, dt))[0]
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)
        scaled, directions = distances[ends] / sizes, slopes[early] / sizes[early, None]
        return _Bridges(paths, steps, scaled[early], scaled[early + 1], directions)

    def _projected(self, t: Array, x: Array, points: Array) -> Array:
        """Move x onto the barrier by Newton's method."""
        for _ in range(_NEWTON_STEPS):
            lengths = self.barrier.distance(t, x)[:, self.column]
            x = self._towards(self.times[points], x, lengths, np.diff(self.times)[points])
        return x

    def _towards(self, t: Array, x: Array, lengths: Array, dt: Array) -> Array:
        """Return x so much nearer to the barrier, in the likeliest direction σσᵀ∇distance."""
        (slopes, loadings), moved = self._slopes(t, x), x.copy()
        way = loadings * slopes if loadings.ndim == 2 else np.einsum("nsd,nd->ns", loadings, slopes)
        sizes, longest = np.linalg.norm(slopes, axis=1) + 1e-50, _LONGEST * np.sqrt(dt)
        reach = (lengths / sizes).clip(-longest, longest)
        moved[:, : way.shape[1]] -= way * (reach / sizes)[:, None]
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
