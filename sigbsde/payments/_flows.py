"""What a contract's events offer along paths. The transformer and the engine both read it here."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array, PathFunction
from sigbsde.callables._keywords import call_with
from sigbsde.contract._event import Event, History
from sigbsde.contract._payments import Exits, Payments
from sigbsde.paths._functionals import along_paths
from sigbsde.paths._ranges import Parameters, as_columns
from sigbsde.payments._barrier import Barrier

# Up to this many points, or with several states, paths lie side by side in memory. Users' sums and
# extremes over a short axis are then ten times faster.
_SHORT = 32


class Past(NamedTuple):
    """The `times` (p,) and `states` (p, n_states) that users' callables see before the future.

    skips_today : whether they skip today's simulated price, so that a bump of the spot moves only
        later ones. They do if today is off a fixed grid, or is a date whose fixing is past.
    """

    times: Array
    states: Array
    skips_today: bool

    def joined(self, times: Array, states: Array) -> tuple[Array, Array]:
        """Return whole paths, given their future from today on."""
        first, n_past = int(self.skips_today), len(self.times)
        shape = len(states), n_past + len(times) - first, states.shape[2]
        is_short = shape[1] <= _SHORT or shape[2] > 1
        if not n_past and not is_short:
            return times, states
        whole = np.empty(shape, order="F" if is_short else "C", like=states)
        whole[:, :n_past], whole[:, n_past:] = self.states, states[:, first:]
        return np.concatenate([self.times, times[first:]]), whole


class Flows:
    """Some `events` along the `states` at `times`, which may follow an observed `past`.

    functions : give x's columns between the states and the `parameters`, as `x_columns` lists them.
    whole : the times and states that users' callables see.
    """

    def __init__(
        self,
        events: Sequence[Event],
        times: Array,
        states: Array,
        parameters: Parameters,
        functions: Sequence[PathFunction],
        past: Past | None = None,
    ) -> None:
        self.events, self.times, self.states, self.n_paths = events, times, states, len(states)
        self.parameters, self.functions = parameters, functions
        self.whole = (times, states) if past is None else past.joined(times, states)

    @cached_property
    def columns(self) -> list[Array]:
        """The states and then each function's values, (n, n_times, width)."""
        found = along_paths(self.functions, *self.whole)[1:]
        return [self.states, *(column[:, -len(self.times) :] for column in found)]

    @cached_property
    def x(self) -> Array:
        """The driver's x at each time."""
        columns = self.columns + as_columns(self.parameters, self.states.shape)
        return np.concatenate(columns, axis=2) if len(columns) > 1 else self.states

    def at_the_end(self, terminal: PathFunction) -> Array:
        """Return g on these paths, not discounted."""
        check_finite("The result of terminal", values := terminal_of(terminal, {}, *self.whole))
        return values

    def offered(self, points: Array, is_wanted: Array | bool, horizon: float) -> Payments:
        """Return what the events offer at those `points` that are wanted, not discounted."""
        (times, states), n_past = self.whole, len(self.whole[0]) - len(self.times)
        x = self.x if any(event.reads_x for event in self.events) else self.states

        def history_at(i: int) -> History:
            known = slice(n_past + points[i] + 1)
            return History(times[known], states[:, known], x[:, points[i]], self.parameters)

        wanted = np.where(is_wanted, self.times[points], np.nan)
        return Payments.observed(self.events, wanted, horizon, self.n_paths, history_at)

    @cached_property
    def barriers(self) -> list[Barrier]:
        events: list[Any] = [event for event in self.events if event.is_barrier]
        return [Barrier(e, i, self.times, tuple(self.parameters)) for i, e in enumerate(events)]

    def watched(self, barrier: Barrier, first: int = 0) -> tuple[Array, Array, Array]:
        """Return the barrier's times from the point `first` on, with x and its distance there."""
        points = barrier.points[barrier.points >= first]
        if len(points) == len(self.times) - first:  # With all the points, x needs no copy.
            distances = barrier.distances(self.times, self.x)
            return self.times[first:], self.x[:, first:], distances[:, first:]
        times, x = self.times[points], np.take(self.x.T, points, axis=1)
        rows = x.reshape(len(x), -1).T  # Side by side in memory, as in `Past`.
        distances = barrier.distance(times.repeat(self.n_paths), rows)
        return times, x.T, distances.reshape(len(times), self.n_paths, -1).swapaxes(0, 1)

    def discounted(self, exits: Exits, discounts: Array) -> Exits:
        """Return the exits with their rebates discounted, by factors (1 or n, n_times, ·)."""
        place = np.interp(exits.times, self.times, np.arange(len(self.times)))[:, None]
        early, late = (
            np.take_along_axis(discounts, end(place).astype(int), 1) for end in (np.floor, np.ceil)
        )
        return replace(exits, paid=exits.paid * (early * (late / early) ** (place % 1))[:, 0])


def terminal_of(terminal: Any, parameters: Parameters, times: Array, states: Array) -> Array:
    """Return g, as (n,) or (n, k)."""
    values, n = as_real("terminal", call_with(terminal, parameters, times, states)), len(states)
    if values.ndim not in (1, 2) or len(values) != n:
        raise ValueError(
            f"terminal returned shape {values.shape}, expected ({n},) or ({n}, k). "
            "states is (n_paths, n_steps + 1, n_states), so the first state's last value is "
            "states[:, -1, 0]."
        )
    return values
