"""The sizes that `solve` chooses, and what work at those sizes costs.

Costs are in nominal microseconds and come from the sizes alone. A clock would make the choices,
and so the answer, differ from run to run.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_real, check_count, check_finite
from sigbsde.contract._knock_out import dates_of
from sigbsde.models._coupled import Following
from sigbsde.problems._fbsde import FBSDE

_FIRST_SEGMENTS, _MAX_SEGMENTS = 10, 160
_FIRST_EPOCHS, _MAX_EPOCHS = 3, 48
_MAX_STEP_VALUES, _MAX_DATA_VALUES = 2**16, 2 * 10**8
_POLICY_COST = 1.2
_MANY_STATES, _MAX_DATES_AS_NODES = 8, 26


@dataclass(frozen=True)
class Settings:
    """`fixed` names those of n_steps, n_segments and n_epochs that the user has set."""

    n_steps: int
    n_segments: int
    n_epochs: int
    n_states: int
    n_brownian: int
    n_equations: int
    batch_size: int
    batches_per_epoch: int
    fixed: frozenset[str]
    step_cost: float
    is_coupled: bool

    @property
    def is_wide(self) -> bool:
        return self.n_states > _MANY_STATES

    @property
    def n_training_paths(self) -> int:
        """Enough for each to be seen about four times.

        A policy makes paths dear, but one for many states needs many of them.
        """
        n_uses = 4 if not self.is_coupled else 2 if self.is_wide else 8
        wanted = self.n_epochs * self.batches_per_epoch * self.batch_size // n_uses
        return max(4_000, min(wanted, self.most_paths))

    @property
    def most_paths(self) -> int:
        """How many are held at a time."""
        width = 50 + 2 * self.n_states + 3 * self.n_brownian
        return max(1_000, _MAX_DATA_VALUES // (width * self.n_segments))

    @property
    def simulation_cost(self) -> float:
        return self.n_steps * self.step_cost

    @property
    def network_cost(self) -> float:
        """Of evaluating one path."""
        return self.n_segments * (1.3 + 0.1 * (1 + self.n_equations) * self.n_states)

    @property
    def path_cost(self) -> float:
        return self.simulation_cost + self.network_cost

    @property
    def round_cost(self) -> float:
        batch = 10_000 + 2.5 * self.batch_size * self.network_cost
        data = self.n_training_paths * self.simulation_cost
        return self.n_epochs * self.batches_per_epoch * batch + data

    def with_more_training(self) -> Self | None:
        if "n_epochs" in self.fixed:
            return None
        return replace(self, n_epochs=min(2 * self.n_epochs, _MAX_EPOCHS))

    def with_more_segments(self) -> Self | None:
        n_segments = 2 * self.n_segments
        if "n_segments" in self.fixed or n_segments > _MAX_SEGMENTS:
            return None
        if "n_steps" in self.fixed:
            return replace(self, n_segments=n_segments) if n_segments <= self.n_steps else None
        # A multiple of four in a segment, so that the grid can be halved twice.
        least = n_segments * (4 if self.is_wide and not self.is_coupled else 8)
        return replace(
            self, n_segments=n_segments, n_steps=self.n_steps * math.ceil(least / self.n_steps)
        )

    def with_more_steps(self) -> Self | None:
        if "n_steps" in self.fixed or 4 * self.n_steps * self.n_states > _MAX_STEP_VALUES:
            return None
        return replace(self, n_steps=4 * self.n_steps)


def first_settings(
    problem: FBSDE, n_equations: int, n_steps: int | None, given: dict[str, Any]
) -> Settings:
    """`given` has the pipeline's parameters that the user has set."""
    forward, is_american = problem.forward, isinstance(problem.exercise_times, str)
    unit = 1 if is_american else _even_grid("exercise", problem.exercise_times, problem.horizon)
    step_unit = _even_grid("monitoring", dates_of(problem.knock_out), problem.horizon)
    step_unit, is_wide = math.lcm(unit, step_unit), forward.n_states > _MANY_STATES
    if n_steps is not None and check_count("n_steps", n_steps) % step_unit:
        raise ValueError(
            f"The exercise times or monitoring dates are not all on a grid of n_steps={n_steps}. "
            f"Pass a multiple of {step_unit}."
        )
    unit = step_unit if step_unit <= _MAX_DATES_AS_NODES else unit
    n_segments = unit * math.ceil((_FIRST_SEGMENTS - 1) / unit) if unit > 1 else _FIRST_SEGMENTS
    n_segments *= 1 + is_american
    n_segments = min(n_segments, n_steps or n_segments)
    n_segments = check_count("n_segments", given.get("sig__n_segments", n_segments))
    is_coupled, n_channels = isinstance(forward, Following), forward.n_states + forward.n_brownian
    per_segment = 8 if is_coupled or is_american else 16
    least = n_segments * (4 if is_wide and not is_coupled else per_segment)
    # The dates stay on the grid when it is halved twice.
    step_unit = math.lcm(4 * step_unit, unit)
    names = {"n_segments": "sig__n_segments", "n_epochs": "bsde__max_epochs"}
    fixed = {name for name, parameter in names.items() if parameter in given}
    return Settings(
        n_steps=n_steps or step_unit * math.ceil(least / step_unit),
        n_segments=n_segments,
        n_epochs=check_count("max_epochs", given.get("bsde__max_epochs", _FIRST_EPOCHS)),
        n_states=forward.n_states,
        n_brownian=forward.n_brownian,
        n_equations=n_equations,
        batch_size=check_count(
            "batch_size", given.get("bsde__batch_size") or (128 if is_wide else 256)
        ),
        batches_per_epoch=check_count(
            "batches_per_epoch", given.get("bsde__batches_per_epoch", 50)
        ),
        step_cost=(_POLICY_COST if is_coupled else 0.1) + 0.02 * n_channels * (1 + 2 * is_coupled),
        is_coupled=is_coupled,
        fixed=frozenset(fixed | ({"n_steps"} if n_steps else set())),
    )


def signature_settings(n_states: int) -> dict[str, Any]:
    """About a hundred terms at the most. Of many states, the signature is their mean's."""
    if n_states > _MANY_STATES:
        return {"order": 2, "projection": np.full((n_states, 1), 1 / n_states)}
    return {"order": 3 if n_states <= 3 else 2}


def _even_grid(kind: str, dates: Any, horizon: float) -> int:
    """The fewest even parts of the horizon that have an end at every date."""
    if dates is None:
        return 1
    times = np.ravel(as_real(f"{kind}_times", dates)) / horizon
    check_finite(f"{kind}_times", times)
    for n in range(1, 1_001):
        if np.abs(times * n - np.round(times * n)).max(initial=0) < 1e-6 * n:
            return n
    raise ValueError(
        f"The {kind} times are on no even grid of up to 1,000 parts. Round them, for instance to "
        "whole days."
    )
