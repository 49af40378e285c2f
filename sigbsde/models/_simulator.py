"""A user's own model with memory: any function from a Brownian path to states."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_real, check_between, check_count, check_finite
from sigbsde._types import Array
from sigbsde.contract._event import Event
from sigbsde.contract._schedule import SAME_DATE, holds, nearest_points
from sigbsde.models._model import Model
from sigbsde.paths._dynamics import STEPWISE_VALUES
from sigbsde.paths._ranges import Parameters

# The steps on which a function is first tried, and those on which one without a `step` is checked.
_N_FIRST, _N_CHECKED = 8, 64
# The most multiples of `step` in a contract's life.
_MOST_STEPS = 2**15


class Simulator(Model):
    """States that are any function of the Brownian path so far, as in a delay equation or GARCH.

    Parameters
    ----------
    function : callable
        Maps `times` (m,) and `brownian` (n, m, n_brownian), both from 0, to states
        (n, m, n_states). It must not look ahead, draw random numbers or mix paths, which is
        checked. It runs in several threads, and on grids that end at any time.
    n_brownian : int
        The number of independent Brownian motions.
    step : float, optional
        The model's own step. `times` are then always its multiples, and the states stay as they
        are in between. Without it the grid may be uneven, and `solve` and `price` take the limit of
        short steps.
    names : sequence of str, optional
        The states' names.

    Examples
    --------
    >>> import numpy as np
    >>> from sigbsde import Simulator
    >>> def moving_average(times, brownian):
    ...     return brownian - 0.5 * np.pad(brownian, [(0, 0), (1, 0), (0, 0)])[:, :-1]
    >>> Simulator(moving_average, step=0.1).simulate(n_paths=5, n_steps=10).shape
    (5, 11, 1)
    """

    chunk_values = STEPWISE_VALUES
    is_markov = has_greeks = has_smooth_bias = False
    needs_brownian = True
    # The times up to today, and W along them, (1 or n, ·, n_brownian).
    _past: tuple[Array, Array] | None = None

    def __init__(
        self,
        function: Callable[[Array, Array], Array],
        *,
        n_brownian: int = 1,
        step: float | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError("function must be a callable (times, brownian) -> states.")
        self.function, self.n_brownian = function, check_count("n_brownian", n_brownian)
        self.step = None if step is None else check_between("step", step)
        self.is_exact = step is not None
        start = self._checked_start(np.arange(_N_FIRST + 1) * (self.step or 1 / _N_CHECKED))
        super().__init__(start, names)

    def own_times(self, horizon: float) -> Array:
        if self.step is None:
            return np.empty(0)
        n_steps = round(horizon / self.step)
        if not n_steps or abs(n_steps * self.step - horizon) > SAME_DATE * horizon:
            raise ValueError(f"The horizon {horizon:g} is no multiple of step={self.step:g}.")
        if n_steps > _MOST_STEPS:
            raise ValueError(f"step={self.step:g} gives over {_MOST_STEPS:,} steps to the horizon.")
        return np.linspace(0, horizon, n_steps + 1)

    def check_contract(self, horizon: float, events: Sequence[Event]) -> None:
        own = self.own_times(horizon)
        for event in events:
            if event.is_continuous and event.is_barrier:
                raise ValueError(
                    f"{type(self).__name__} cannot tell what a path touches between its points. "
                    'Pass monitoring="discrete", whose limit solve and price take, or the dates.'
                )
            if event.is_continuous and self.step is not None:
                raise ValueError("A model with a step has no exercise at any time. List the dates.")
            if event.is_decision and own.size and not holds(own, event.dates).all():
                raise ValueError(
                    f"The date of exercise {event.dates[~holds(own, event.dates)][0]:g} lies "
                    f"within a step of {self.step:g}, where W has moved and the states have not. "
                    "Put each date on a multiple of the step."
                )
        self._checked_start(own if own.size else np.linspace(0, horizon, _N_CHECKED + 1))

    def check_past(self, times: Array, states: Array, brownian: Array | None) -> None:
        if brownian is None and len(times) > 1:
            raise ValueError(
                "A Simulator goes on from the Brownian path so far, and not from the states. Pass "
                f"Paths(states, brownian, times), with {self.n_brownian} Brownian motion(s)."
            )
        own = np.atleast_2d(self.x0) if len(times) == 1 else self._states(times, brownian)[0]
        if not (is_same := _agree(own, states, 1e-5).all(axis=1)).all():
            point = is_same.argmin()
            raise ValueError(
                f"At t = {times[point]:g} X has the states {states[point]}, and the model's "
                f"function makes {own[point]} of its Brownian path. Pass the Brownian path that "
                "drove these states, on the grid that it did. A bump with another function has "
                "another past, so it serves at time 0 alone."
            )

    def after(self, times: Array, states: Array, brownian: Any, parameters: Parameters) -> Self:
        if len(times) == 1:
            return self
        if brownian is None:  # Only the probes of an expired contract come without it.
            brownian = np.zeros((1, len(times), self.n_brownian))
        model = copy.copy(self)
        model._past = self._from_the_start(times, brownian - brownian[:, :1])  # noqa: SLF001
        return model

    def diffusion(self, t: float, x: Array) -> Array:
        """Raise ValueError: the function does not say what its diffusion is."""
        raise ValueError(
            f"{type(self).__name__} has no diffusion that would turn Z into a hedge. Take "
            "value_at(...).delta, or train a DeepHedger."
        )

    def loadings(self, times: Array, x: Array, parameters: Parameters) -> Array:
        return np.zeros((*x.shape, self.n_brownian))

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        return self._states(*self._from_the_start(times, brownian))[:, -len(times) :]

    def _from_the_start(self, times: Array, brownian: Array) -> tuple[Array, Array]:
        """Put any past in front of a Brownian path that starts from zero today."""
        if self._past is None:
            return times, brownian
        earlier, past = self._past
        past = np.broadcast_to(past, (len(brownian), *past.shape[1:]))
        whole = np.hstack([past[:, :-1], past[:, -1:] + brownian])
        if self.step is not None and len(times) > 1:
            # Within a step nothing is known of its shock yet, so the rest of it draws the whole.
            start = self._passed(earlier)[-1] * self.step
            last, end = nearest_points(earlier, start), nearest_points(times, start + self.step)
            shock = brownian[:, end] * np.sqrt(self.step / (start + self.step - times[0]))
            later = whole[:, len(earlier) - 1 + end :]
            later += (past[:, last] + shock - later[:, 0])[:, None]
        return np.append(earlier[:-1], times), whole

    def _passed(self, times: Array) -> Array:
        """Return how many whole steps lie before each time."""
        return np.floor((times + SAME_DATE * times[-1]) / (self.step or 1)).astype(int)

    def _states(self, times: Array, brownian: Any) -> Array:
        """Return the states on a grid from 0, which may have points between the model's own."""
        if self.step is None:
            return self._called(times, brownian)
        passed = self._passed(times)
        own = np.arange(passed[-1] + 1) * self.step
        if not (is_held := holds(times, own)).all():
            raise ValueError(
                f"The path has no point at t = {own[is_held.argmin()]:g}. It needs every multiple "
                f"of step={self.step:g}."
            )
        return self._called(own, brownian[:, nearest_points(times, own)])[:, passed]

    def _called(self, times: Array, brownian: Array) -> Array:
        states = as_real("function", self.function(times.copy(), brownian.copy()))
        if states.ndim != 3 or states.shape[:2] != brownian.shape[:2] or not states.size:
            raise ValueError(
                f"function returned shape {states.shape}, expected {(*brownian.shape[:2],)} and an "
                "axis of states: a state at each of the times, the first included. For one state, "
                "add [..., None]."
            )
        check_finite("The result of function", states)
        return states.astype(np.float64)

    def _checked_start(self, times: Array) -> Array:
        """Return the states at time 0. Refuse a function that is no model on this grid."""
        steps = np.random.default_rng(0).normal(size=(2, 3, len(times), self.n_brownian))
        steps *= np.sqrt(np.diff(times, prepend=0))[:, None]
        states = self._called(times, steps[0].cumsum(axis=1))
        if not _agree(states[:1], self._called(times, steps[0, :1].cumsum(axis=1))).all():
            raise ValueError(
                "function gives a path other states when it is called on that path alone. It must "
                "draw no random numbers of its own, and treat each row by itself."
            )
        for point in np.unique(np.linspace(0, len(times) - 2, _N_FIRST).astype(int)):
            parted = np.hstack([steps[0, :, : point + 1], steps[1, :, point + 1 :]])
            other = self._called(times, parted.cumsum(axis=1))
            if not _agree(states, other)[:, : point + 1].all():
                raise ValueError(
                    f"function looks ahead: its states up to t = {times[point]:g} depend on the "
                    "Brownian path after that."
                )
        return states[0, 0]


def _agree(states: Array, others: Array, share: float = 1e-7) -> Array:
    """Return where they differ by under a `share` of that state's size along the paths."""
    sizes = np.abs(states).reshape(-1, states.shape[-1]).max(axis=0)
    return np.abs(states - others) <= share * sizes
