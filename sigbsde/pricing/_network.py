"""A network's Newton step from today on, for a nonlinear driver or a hard exercise rule.

The rounds of `solve` train it and measure its bias, on the contract's remainder. They stop where
only the value's noise is left, which the caller samples.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import NotFiniteError
from sigbsde._fbsde import FBSDE, with_events
from sigbsde._pipelines import MANY_STATES
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.contract._contract import Contract, with_the_instants_beside
from sigbsde.contract._event import Event
from sigbsde.contract._schedule import later_than
from sigbsde.coupled._coupling import CoupledRounds
from sigbsde.engine._clock import STAGE_SHARE
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._sample import Resources
from sigbsde.engine._seasoned import SeasonedProblem, path_callables
from sigbsde.engine._survey import Survey
from sigbsde.payments._after_past import AfterPast
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.rounds._measurement import Measurement
from sigbsde.rounds._rounds import Rounds
from sigbsde.rounds._sampler import Sampler, seed_stream
from sigbsde.rounds._settings import first_settings, refinement_of, template_for
from sigbsde.sampling._noise import Noise
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.error_bar._estimate import FLOAT32_ROUNDING
from sigbsde.statistics._figure import Tolerance

# The first round's segments. With many states, where a batch is dear, it has only so many batches:
# a price alone often needs no more.
_FIRST_SEGMENTS, _WIDE_BATCHES = 4, 16


class Network(Estimator):
    """The Newton step of the network that a round has measured. It draws on its own grid alone."""

    def __init__(self, seasoned: SeasonedProblem, survey: Survey, latest: Measurement) -> None:
        self.seasoned, self.survey, self.settings = seasoned, survey, latest.settings
        self.ladder, scale = Ladder((latest.grid.times,)), latest.scales.scale
        self.reader = latest.reader._replace(sampler=replace(latest.sampler, seeds=iter(())))
        self.statistics, self.doubt = latest.statistics, latest.doubt or latest.remark
        rounding = FLOAT32_ROUNDING * np.abs(latest.y0)
        self.correction = replace(latest.budget, noise=latest.side_noise, rounding=rounding) * scale
        self.of_steps = scale * (latest.steps.limit.value if latest.steps else 0.0)
        # Far from its own paths, a policy is no guide.
        self.takes_wide_paths = not seasoned.model.is_coupled

    def cost(self, level: int) -> float:
        return self.settings.path_cost

    def chunk_size(self, level: int) -> int:
        return min(2**12, self.settings.most_paths // 6)

    @own_modes()
    def draws(self, level: int, noise: Noise, move: Any = 0.0) -> Array:
        scales = self.reader.scales
        paths = self.reader.sampler.paths_on(noise, self.ladder.rungs[0], move)
        values = self.statistics.draws(self.reader.dataset(paths, 0))["value"]
        return (scales.level + scales.scale * values).T


class Training(NamedTuple):
    """What a network is trained for.

    solver : the first round takes it as it is, if it fits the contract.
    spread : of the training paths' starts, so that the network holds at a bumped state too.
    """

    seasoned: SeasonedProblem
    survey: Survey
    solver: GivenSolver | None
    spread: Array | None
    tolerance: Tolerance
    resources: Resources
    seed: int

    @own_modes()
    def network(self) -> Network:
        """Return one whose bias leaves room within the `tolerance`, if any does."""
        try:
            return Network(self.seasoned, self.survey, self._measured())
        except (FloatingPointError, NotFiniteError):
            if self.solver is None:
                raise
            return self._replace(solver=None).network()  # It was from too far a market.

    def _measured(self) -> Measurement:
        seasoned, survey, seeds = self.seasoned, self.survey, seed_stream(self.seed)
        (problem, contract), model = _remainder_of(seasoned, survey), seasoned.model
        given = None if model.is_coupled else self.solver
        if given and survey.has_memory and not given.solver.lstm_size:
            given = None
        if given:  # Its network knows what is locked in along these alone.
            contract = replace(contract, scenarios=given.segmentation.contract.scenarios)
        times = None if seasoned.grid is None else survey.dates
        sampler = Sampler(problem, contract, survey.y_shape, seeds, start=seasoned.today)
        sampler = replace(sampler, fixed_times=times, spread=self.spread)
        is_brief = not (given or model.is_coupled) and model.n_states > MANY_STATES
        sizes = {"about": _FIRST_SEGMENTS, "n_epochs": 1} if is_brief else {}
        if given:
            about = given.n_segments_after(seasoned.today) // refinement_of(contract)
            sizes = {"about": max(about, _FIRST_SEGMENTS)}
        settings = first_settings(sampler, None if times is None else len(times) - 1, {}, **sizes)
        settings = settings.within((clock := self.resources.clock).max_time)
        template = template_for(sampler, settings, survey, given.params if given else {})
        template.set_params(bsde__random_state=next(seeds))
        if self.resources.device is not None:
            template.set_params(bsde__device=self.resources.device)
        rounds = (CoupledRounds if model.is_coupled else Rounds)(
            template, sampler, settings, survey, self.tolerance, clock.part(STAGE_SHARE)
        )
        settings = rounds.settings
        if given:
            rounds.train(settings, partial(given.resumed, seasoned.observed))
        elif is_brief:
            rounds.train(
                replace(settings, batches_per_epoch=_WIDE_BATCHES, share=settings.share / 2)
            )
            rounds.settings = settings
        rounds.run()
        return rounds.latest


def _remainder_of(seasoned: SeasonedProblem, survey: Survey) -> tuple[FBSDE, Contract]:
    """Return what is left of the contract as a problem of its own, with its `Contract`.

    It starts today, though its times still count from the contract's start.
    """
    problem, past, terms = seasoned.problem, seasoned.past, seasoned.terms

    def after_past(event: Event) -> Event:
        own = {name: AfterPast(getattr(event, name), past) for name in path_callables(event)}
        return replace(event, **own) if own else event  # type: ignore[type-var]

    def later(dates: Array) -> Array:
        return later_than(seasoned.today, dates, seasoned.horizon)

    events = [after_past(event) for event in dict.fromkeys(seasoned.events)]
    rest = replace(
        with_events(problem, events),
        forward=seasoned.model.started_at(seasoned.state, seasoned.observed.parameters),
        terminal=AfterPast(seasoned.terminal, past),
        functionals=[AfterPast(function, past, True) for function in seasoned.functionals],
    )
    contract = replace(
        terms,
        terminal=Captured(rest.terminal, "terminal"),
        events=with_the_instants_beside(events),
        payoff_jumps=later(np.append(terms.payoff_jumps, survey.driver_nodes)),
        fixings=survey.dates[1:-1],
        market=terms.market.until(np.inf, seasoned.today + seasoned.slack),
    )
    return rest, contract
