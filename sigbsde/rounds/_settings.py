"""The sizes that `solve` chooses, and what work at those sizes costs.

Costs are in nominal microseconds and come from the sizes alone. A clock would make the choices,
and so the answer, differ from run to run.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from sklearn.pipeline import Pipeline

from sigbsde._checks import check_count
from sigbsde._pipelines import MANY_STATES, pipeline_for
from sigbsde.contract._contract import Contract, segments_for
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.contract._schedule import holds, within
from sigbsde.engine._survey import Survey
from sigbsde.rounds._sampler import Sampler

# The paths carry the problem to the transformer, and Y0 comes from fresh ones.
_DEFAULTS = {"sig__problem": None, "bsde__validation_fraction": 0.1}
# Whoever sets one of these has chosen what the network reads.
_OF_THE_PAST = {"sig__order", "bsde__lstm_size", "bsde__network"}
# The first round is small, since it mostly shows where the error lies. Beyond the largest sizes,
# a round takes minutes and gains little.
_FIRST_SEGMENTS, _MAX_SEGMENTS = 10, 160
_FIRST_EPOCHS, _MAX_EPOCHS = 3, 48
# The values in one path, and in all the paths that are held at a time. They bound the memory.
_MAX_STEP_VALUES, _MAX_DATA_VALUES = 2**16, 2 * 10**8
# What a step costs under a coupled model's policy, as measured.
_POLICY_COST = 1.2
# Up to this many dates of a knock-out become nodes, which sharpens the values around them.
_MAX_DATES_AS_NODES = 26
# Beyond this many segments, each is short enough to do with the fewest steps.
_MANY_SEGMENTS = 60
# A first round, with its pilots and its interpolator, needs the time of about so many paths. In
# less time it takes fewer, down to this share.
_FIRST_ROUND_PATHS, _LEAST_SHARE = 80_000, 1 / 8


@dataclass(frozen=True)
class Settings:
    """`fixed` names those of n_steps, n_segments and n_epochs that the user has set.

    is_noisy : whether the hedge is rough, so that a network would learn its paths' noise.
    n_terms : those of a segment's signature, once a round has shown them.
    share : of the usual numbers of paths. It is below 1 where `max_time` is too short for those.
    """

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
    is_noisy: bool = False
    n_terms: int = 0
    share: float = 1.0

    @property
    def has_many_states(self) -> bool:
        return self.n_states > MANY_STATES

    @property
    def n_training_paths(self) -> int:
        """As many paths as lets training see each about four times.

        A coupled model's paths cost more, so they are seen more often, unless it has many states.
        Other paths with many states or much noise are seen once, as far as the memory allows.
        """
        n_views = self.n_epochs * self.batches_per_epoch * self.batch_size
        wanted = n_views // (8 if self.is_coupled and not self.has_many_states else 4)
        if (self.has_many_states or self.is_noisy) and not self.is_coupled:
            wanted = max(wanted, min(n_views, 2 * self._fitting(self.n_terms) // 3))
        return int(self.share * max(4_000, min(wanted, self.most_paths)))

    @property
    def most_paths(self) -> int:
        """How many are held at a time."""
        return self._fitting(0)

    def _fitting(self, n_terms: int) -> int:
        width = 50 + 2 * self.n_states + 3 * self.n_brownian + n_terms
        return max(1_000, _MAX_DATA_VALUES // (width * self.n_segments))

    @property
    def simulation_cost(self) -> float:
        return self.n_steps * self.step_cost

    @property
    def network_cost(self) -> float:
        """The cost of running the network along one path."""
        return self.n_segments * (1.3 + 0.1 * (1 + self.n_equations) * self.n_states)

    @property
    def path_cost(self) -> float:
        return self.simulation_cost + self.network_cost

    @property
    def round_cost(self) -> float:
        batch = 10_000 + 2.5 * self.batch_size * self.network_cost
        data = self.n_training_paths * self.simulation_cost
        return self.n_epochs * self.batches_per_epoch * batch + data

    def within(self, max_time: float | None) -> Self:
        """Return them with few enough paths for a first round to end well within that time."""
        share = 1e6 * (max_time or math.inf) / (_FIRST_ROUND_PATHS * self.path_cost)
        return replace(self, share=min(max(share, _LEAST_SHARE), 1))

    def with_more_training(self) -> Self | None:
        if "n_epochs" in self.fixed:
            return None
        return replace(self, n_epochs=min(2 * self.n_epochs, _MAX_EPOCHS))

    def with_more_segments(self) -> Self | None:
        n_segments = 2 * self.n_segments
        if "n_segments" in self.fixed or n_segments > _MAX_SEGMENTS:
            return None
        finer = replace(self, n_segments=n_segments)
        if "n_steps" in self.fixed:
            return finer if n_segments <= self.n_steps else None
        # A multiple of four in a segment, so that the grid can be halved twice.
        least = n_segments * (4 if self.has_many_states and not self.is_coupled else 8)
        return replace(finer, n_steps=self.n_steps * math.ceil(least / self.n_steps))

    def with_steps_a_segment(self, n_steps: int) -> Self:
        return self if "n_steps" in self.fixed else replace(self, n_steps=n_steps * self.n_segments)

    def with_more_steps(self) -> Self | None:
        if "n_steps" in self.fixed or 4 * self.n_steps * self.n_states > _MAX_STEP_VALUES:
            return None
        return replace(self, n_steps=4 * self.n_steps)


def template_for(
    sampler: Sampler, settings: Settings, survey: Survey, given: dict[str, Any]
) -> Pipeline:
    """Return the pipeline that each round copies, with the `given` parameters.

    It reads no more of the past than matters. That may be nothing, which needs no LSTM, or the
    states at the nodes, which need no signature beyond the increments.
    """
    model, own = survey.seasoned.model, _DEFAULTS | {"bsde__batch_size": settings.batch_size}
    if model.is_markov and not model.is_coupled and given.keys().isdisjoint(_OF_THE_PAST):
        nodes = sampler.grid(settings.n_steps, settings.n_segments).node_times
        if not (survey.has_memory or survey.reads_start):
            own |= {"sig__order": 1, "bsde__lstm_size": 0}
        elif not survey.ladder.windows and holds(nodes, survey.dates).all():
            own |= {"sig__order": 1}
    return pipeline_for(sampler.problem, **own | given)


def refinement_of(contract: Contract) -> int:
    """Return how many times the usual segments it takes to follow exercise at any time."""
    return 8 if contract.is_game else 2 if contract.is_american else 1


def first_settings(
    sampler: Sampler,
    n_steps: int | None,
    given: dict[str, Any],
    about: int = _FIRST_SEGMENTS,
    n_epochs: int = _FIRST_EPOCHS,
) -> Settings:
    """Return the first round's, with `about` so many segments before their refinement.

    `given` has the pipeline's parameters that the user has set.
    """
    problem, contract, forward = sampler.problem, sampler.contract, sampler.problem.forward
    n_gaps, n_node_gaps = (
        len(within(dates, sampler.start, problem.horizon)) - 1
        for dates in (contract.dates, contract.node_dates)
    )
    unit = n_gaps if n_gaps <= _MAX_DATES_AS_NODES else n_node_gaps
    n_segments = unit * math.ceil((about - 1) / unit) if unit > 1 else about
    n_segments *= refinement_of(contract)
    n_segments = max(n_segments, segments_for(contract.payoff_jumps, problem.horizon))
    if n_steps is not None:
        n_segments = min(n_segments, check_count("n_steps", n_steps))
    n_segments = check_count("n_segments", given.get("sig__n_segments", n_segments))
    is_coupled, n_channels = forward.is_coupled, forward.n_states + forward.n_brownian
    has_many_states = forward.n_states > MANY_STATES
    per_segment = 8 if is_coupled or contract.is_american else 16
    if (has_many_states and not is_coupled) or (
        n_segments > _MANY_SEGMENTS and not contract.is_game
    ):
        per_segment = 4
    # Four steps or more between two dates, so that the grid can be halved twice.
    chosen = n_steps or 4 * n_gaps * math.ceil(n_segments * per_segment / (4 * n_gaps))
    grid = sampler.grid(chosen, n_segments)
    names = {"n_segments": "sig__n_segments", "n_epochs": "bsde__max_epochs"}
    fixed = {name for name, parameter in names.items() if parameter in given}
    batch_size = 128 if has_many_states or contract.is_game else 256
    return Settings(
        n_steps=len(grid.times) - 1,
        n_segments=grid.n_segments,
        n_epochs=check_count("max_epochs", given.get("bsde__max_epochs", n_epochs)),
        n_states=forward.n_states,
        n_brownian=forward.n_brownian,
        n_equations=math.prod(sampler.y_shape) * n_regimes_of(contract.events),
        batch_size=check_count("batch_size", given.get("bsde__batch_size") or batch_size),
        batches_per_epoch=check_count(
            "batches_per_epoch", given.get("bsde__batches_per_epoch", 50)
        ),
        step_cost=(_POLICY_COST if is_coupled else 0.1) + 0.02 * n_channels * (1 + 2 * is_coupled),
        is_coupled=is_coupled,
        fixed=frozenset(fixed | ({"n_steps"} if n_steps else set())),
    )
