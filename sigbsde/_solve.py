"""The public function."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from sigbsde._arrays import checked_device
from sigbsde._checks import as_seed, check_count
from sigbsde._fbsde import FBSDE, as_problem, contract_of, terms_of
from sigbsde._progress import progress_bar
from sigbsde._public import public
from sigbsde._threads import thread_count
from sigbsde._types import RandomState
from sigbsde._warnings import NotConvergedWarning, warn_of
from sigbsde.by_trade._solver import solved_by_trade
from sigbsde.callables._kept import KeptProblem
from sigbsde.contract._contract import Contract
from sigbsde.contract._schedule import holds, time_grid, within
from sigbsde.coupled._coupling import CoupledRounds
from sigbsde.coupled._first_guess import at_first_guess
from sigbsde.coupled._mean_field import MeanFieldRounds
from sigbsde.engine._clock import Clock
from sigbsde.engine._loop import NO_BETTER_SETTINGS
from sigbsde.engine._observed import at_the_start, start_of
from sigbsde.engine._own_grids import on_own_grids, steps_of
from sigbsde.engine._sample import Resources
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.engine._today import Today
from sigbsde.engine._workers import blas
from sigbsde.features._transformer import read_every_day
from sigbsde.models._coupled import CoupledSDE
from sigbsde.portfolio._portfolio import Portfolio
from sigbsde.pricing._figures import Scenario, Scenarios
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._network import Network
from sigbsde.pricing._pricer import Pricer
from sigbsde.rounds._later_values import sample_first_hedge, train_for_the_hedge
from sigbsde.rounds._measurement import Measurement
from sigbsde.rounds._rounds import Rounds
from sigbsde.rounds._sampler import Sampler, seed_stream
from sigbsde.rounds._settings import first_settings, template_for
from sigbsde.rounds._surface import SurfaceMeasurement
from sigbsde.solver._regressor import fitted_state, install
from sigbsde.solver._state import Estimate, Fitted
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.error_bar._diagnostics import check_converged, of_rare_paths
from sigbsde.statistics._figure import Figure, Tolerance

_REFUSED = {
    "sig__problem": "It is the first argument.",
    "bsde__driver": "It comes from the problem.",
    "bsde__obstacle": "It comes from the problem.",
    "bsde__exercise_times": "They come from the problem.",
    "bsde__checkpoint_dir": "A checkpoint is for one fit, and solve runs several.",
    "bsde__warm_start": "solve always begins anew.",
    "bsde__random_state": "Pass random_state.",
}
# The interpolator is trained as after at least so many epochs, and at most so many steps. More
# would sharpen the values between the nodes, at a cost that Y0 does not need.
_INTERPOLATOR_EPOCHS, _INTERPOLATOR_STEPS = 10, 1_000
# It gets this share of `max_time`, and at most so many seconds, which is about what it takes.
_INTERPOLATOR_SHARE, _INTERPOLATOR_SECONDS = 0.2, 6.0
# The rounds get this share of `max_time` where Y0 needs no network, and this where it does.
_HEDGE_SHARE, _NETWORK_SHARE = 0.5, 0.7
# A portfolio's trade gets one round of so many epochs. More sharpens its later values little.
_TRADE_EPOCHS = 8

_RARE_TAIL = (
    "Rare events that the training paths lack, such as jumps, add {} to Y0. Y0 and its error bar "
    "include that, but later values and the hedge do not."
)
_OVERRUN = (
    "solve took {:.0f} s, over max_time={:g}: one round at these sizes takes that long. Use fewer "
    "segments or steps, or allow more time."
)


@public
@own_modes()
def solve(
    problem: FBSDE | Portfolio,
    rtol: float = 1e-3,
    *,
    atol: float = 0.0,
    max_time: float | None = None,
    n_steps: int | None = None,
    random_state: RandomState = None,
    device: Any = "cpu",
    **params: Any,
) -> Pipeline:
    """Solve a problem until ``y0_error_ <= atol + rtol * abs(y0_)``, for each equation.

    It chooses the paths, steps, segments and training, and uses importance sampling for rare
    events and for a driver that is steep in z. Y0 is the limit for short steps, unless `n_steps`
    is given. The solver's `converged_` says whether the accuracy was met.

    Parameters
    ----------
    problem : FBSDE or Portfolio
        If its model has ranges, both Y0 and its error are root mean squares over them. On a
        `CoupledSDE` it iterates, and raises RuntimeError if that does not contract.
    rtol, atol : float
        The accuracy, as the half-width of a 95 % interval. A Y0 near zero needs `atol`.
    max_time : float, optional
        In seconds. Within a fifth or a second of that it returns what it has, with a warning.
        Without it, an accuracy that would take over an hour or so gets that warning.
    n_steps : int, optional
        The even steps that a payoff reads, where its grid is part of the contract. If none does,
        it fixes the model's steps. The grid gets more if the contract's dates need them.
    random_state : int, Generator or RandomState, optional
        Repeats the result, unless `max_time` changes what is done.
    device : str or torch.device
        Where signatures are computed, the network trains, and the paths for Y0 run as in `price`.
    **params
        Parameters of the pipeline that it must not choose, such as ``sig__order=2``.
        ``bsde__verbose`` says whether to show progress.

    Returns
    -------
    Pipeline
        Fitted, with the steps "sig" and "bsde". It predicts along the model's ordinary paths.
        For a portfolio without `n_steps` it ends in a `PortfolioSolver`, whose trades are solved
        side by side in ``sig__n_jobs`` processes, by default one for each core.

    Examples
    --------
    >>> import sigbsde
    >>> problem = sigbsde.problems.european_call()
    >>> solver = sigbsde.solve(problem, rtol=0.01, random_state=0, bsde__max_epochs=2)[-1]
    >>> round(solver.y0_), solver.y0_error_ < 0.01 * solver.y0_
    (10, True)
    """
    clock, tolerance = Clock(max_time), Tolerance.checked(rtol, atol)
    _check(problem, params)
    if checked_device(device) is not None:
        params = {"sig__device": device, "bsde__device": device} | params
    n_steps, seed = (
        None if n_steps is None else check_count("n_steps", n_steps),
        as_seed(random_state),
    )
    if not isinstance(problem, Portfolio) or n_steps:
        pipeline, doubts = _solved(as_problem(problem), tolerance, clock, seed, n_steps, params)
    else:
        terms = tolerance, clock.time_left, thread_count(params.get("sig__n_jobs")), seed
        pipeline, doubts = solved_by_trade(problem, partial(_of_one_trade, params), *terms)
    warn_of(doubts, NotConvergedWarning)
    if time.monotonic() > clock.last_moment + 1:
        warn_of([_OVERRUN.format(clock.elapsed, clock.max_time)], UserWarning)
    return pipeline


@own_modes()
def _of_one_trade(
    params: dict[str, Any], problem: FBSDE, tolerance: Tolerance, seconds: Any, seed: int
) -> tuple[Pipeline, list[str]]:
    quiet = {"bsde__verbose": False, "sig__verbose": False, "sig__n_jobs": None}
    own = {"bsde__max_epochs": _TRADE_EPOCHS} | params | quiet
    return _solved(problem, tolerance, Clock(seconds), seed, None, own, is_trade=True)


def _solved(
    problem: FBSDE,
    tolerance: Tolerance,
    clock: Clock,
    seed: int,
    n_steps: int | None,
    params: dict[str, Any],
    is_trade: bool = False,
) -> tuple[Pipeline, list[str]]:
    """Return the pipeline and its doubts. A trade's rule is not trained to Y0's tolerance."""
    seeds = seed_stream(seed)
    survey, trained, contract = _surveyed(problem, n_steps)
    sampler = Sampler(trained, contract, survey.y_shape, seeds)
    settings = first_settings(sampler, steps_of(problem, n_steps), params).within(clock.max_time)
    template = template_for(sampler, settings, survey, params)
    template.set_params(bsde__random_state=next(seeds))
    model = survey.seasoned.model
    needs_network = survey.rate is None or model.is_coupled or bool(model.ranges)
    reserve = min(_INTERPOLATOR_SHARE, _INTERPOLATOR_SECONDS / (clock.max_time or math.inf))
    share = 1 - reserve if model.ranges else _NETWORK_SHARE if needs_network else _HEDGE_SHARE
    with progress_bar("solving", None, "round", template[-1].verbose) as bar:

        def report(rounds: Rounds) -> None:
            bar.set_postfix_str(f"Y0 = {tolerance.status(rounds.figure)}", refresh=False)
            bar.update(len(rounds.residuals) - bar.n)

        arguments = template, sampler, settings, survey, tolerance, clock.part(share), report
        rounds = _rounds_for(problem)(*arguments)
        rounds.measures_steps = needs_network or (_learns_its_rule(survey) and not is_trade)
        if not model.is_coupled:
            train_for_the_hedge(rounds)
        if rounds.measures_steps:
            limit = rounds.run()
        else:
            rounds.go_back_if_better(0)
    latest = rounds.latest
    if isinstance(latest, SurfaceMeasurement):  # Y0 is the network's own value at each point.
        latest.scout()
        if np.any(latest.tails) and not tolerance.is_met_by(latest.figure):
            limit = limit or NO_BETTER_SETTINGS
            warn_of([_RARE_TAIL.format(np.squeeze(latest.tails * latest.scales.scale))])
        failed = _install(rounds, clock.last_moment)
        estimate, doubts = fitted_state(latest.pipeline[-1]).estimate, _doubts(rounds, limit)
    else:
        sample_first_hedge(rounds)
        failed = _install(rounds, clock.part(2 * reserve or 1).end)
        estimate, doubts = _priced(survey, rounds, needs_network, clock, next(seeds))
    solver, estimate = latest.pipeline[-1], replace(estimate, converged=not doubts)
    install(solver, solver.net_, _with_estimate(fitted_state(solver), estimate))
    has_own_steps = model.is_coupled or steps_of(problem, n_steps) is not None
    if survey.ladder.windows and not has_own_steps:
        read_every_day(latest.pipeline[0])
    return latest.pipeline, [*doubts, *failed]


def _surveyed(problem: FBSDE, n_steps: int | None) -> tuple[Survey, FBSDE, Contract]:
    """Return the survey, and the problem and contract to train on, whose grid holds its dates."""
    if isinstance(problem.forward, CoupledSDE):
        problem, contract = at_first_guess(problem)
        seasoned = SeasonedProblem.of(
            problem, at_the_start(problem.forward), None, n_steps is not None
        )
        return Survey(seasoned), problem, contract
    own, grid, is_fixed = on_own_grids(problem, n_steps)
    survey = Survey(SeasonedProblem.of(own, at_the_start(own.forward), grid, is_fixed))
    declared = within(terms_of(own).dates, 0, own.horizon)
    held = time_grid(own.horizon, n_steps, declared) if n_steps else declared
    if holds(held, survey.dates).all():
        return survey, own, contract_of(own)
    contract = contract_of(trained := replace(own, fixings=survey.dates))
    jumps = np.append(contract.payoff_jumps, survey.driver_nodes)
    # A payoff that counts points would take those dates for its own.
    kept = KeptProblem(own if survey.needs.point_counting else trained)
    return survey, trained, replace(contract, payoff_jumps=jumps, problem=kept)


def _learns_its_rule(survey: Survey) -> bool:
    """Return whether training on to the tolerance improves the later decisions and values.

    It does not if only nested paths can judge the rule, or if a trigger for the issuer's right
    needs far more dates than a network has nodes.
    """
    terms = survey.seasoned.terms
    rights: Any = [event for event in terms.events if event.is_decision]
    has_trigger = terms.is_game and any(right.when is not None for right in rights)
    return bool(rights) and not has_trigger and not survey.has_memory


def _rounds_for(problem: FBSDE) -> Callable[..., Rounds]:
    if not isinstance(model := problem.forward, CoupledSDE):
        return Rounds
    return CoupledRounds if model.mean_of is None else partial(MeanFieldRounds, stated=problem)


def _check(problem: Any, params: dict[str, Any]) -> None:
    if not isinstance(problem, FBSDE | Portfolio):
        raise TypeError(f"problem must be an FBSDE, got {problem!r}.")
    if start_of(problem.forward) is None:
        raise ValueError(
            "solve needs one starting point, or a Uniform for each that varies. For a sampler of "
            "starts, fit a Pipeline."
        )
    for name in params:
        if name in _REFUSED:
            raise ValueError(f"solve does not take {name}. {_REFUSED[name]}")
    if params.get("bsde__scheme", "chaos") != "chaos":
        raise ValueError("solve needs bsde__scheme='chaos'. For the baseline, fit a Pipeline.")


def _install(rounds: Rounds, end: float) -> list[str]:
    """Train the interpolator until the time `end` at most, and fill the pipeline's solver."""
    net, solver = rounds.latest.trained.net, rounds.latest.pipeline[-1]
    # A pilot run's values at the nodes are too rough to repay a long training between them.
    is_pilot = (n_epochs := len(net.history)) == net.n_pilot
    n_epochs = 2 * n_epochs if is_pilot else max(n_epochs, _INTERPOLATOR_EPOCHS)
    n_steps = min(_INTERPOLATOR_STEPS, n_epochs * solver.batches_per_epoch)
    fitted, failed = rounds.finished(math.ceil(rounds.settings.share * n_steps), end)
    install(solver, net, fitted)
    return failed


def _with_estimate(fitted: Fitted, estimate: Estimate) -> Fitted:
    """Whatever the pricer has added to Y0 beyond their noise, the later values lack."""
    own, errors = fitted.estimate, fitted.errors
    if errors and own.y0 is not None and estimate.y0 is not None:
        noise = np.hypot(own.y0_stderr, estimate.y0_stderr)  # type: ignore[arg-type]
        added = np.sqrt(np.maximum((estimate.y0 - own.y0) ** 2 - noise**2, 0))
        errors = replace(errors, bias=np.maximum(errors.bias, added / fitted.design.scales.scale))
    return replace(fitted, estimate=estimate, errors=errors)


def _of_rare_paths(latest: Measurement, figure: Figure) -> list[str]:
    budget = replace(latest.budget, noise=figure.noise / latest.scales.scale)
    measured = latest.statistics, budget, latest.scales, latest.trained.data.y
    return list(filter(None, [of_rare_paths(*measured, "Allow more time.")]))


def _doubts(rounds: Rounds, limit: str | None) -> list[str]:
    latest = rounds.latest
    doubts = [*_of_rare_paths(latest, latest.figure), latest.remark]
    if limit is not None:
        check_converged(latest.trained.residuals)
        shortfall = rounds.aim.shortfall("solve", limit, rounds.figure)
        doubts.insert(0, f"{shortfall} {latest.doubt or ''}".strip())
    return [doubt for doubt in doubts if doubt]


def _priced(
    survey: Survey, rounds: Rounds, needs_network: bool, clock: Clock, seed: int
) -> tuple[Estimate, list[str]]:
    """Return the estimate with Y0 as `price` finds it, given the pipeline, and the doubts."""
    latest, seasoned = rounds.latest, survey.seasoned
    check_converged(latest.trained.residuals)
    resources = Resources(1, clock, checked_device(latest.pipeline[0].device))
    methods = Methods(GivenSolver(latest.pipeline), rounds.aim, None, resources, seed)
    with blas().limit(limits=1):
        if not needs_network:
            scenario = methods.scenario(Today(seasoned), survey)
        else:
            if latest.trained.design.bsde.n_regimes > 1:  # Its draws have today's events in them.
                seasoned = replace(seasoned, terms=replace(seasoned.terms, events=()))
            today = Today(seasoned)
            scenario = Scenario(today, survey, [Network(p, survey, latest) for p in today.onward])
        scenarios = Scenarios([scenario], len(latest.y0))
        pricer = Pricer(scenarios, methods) if scenarios.estimators else None
    figure = pricer.result if pricer else scenarios.value([])
    if needs_network:
        figure = replace(figure, value=latest.trained.design.bounds.clip(figure.value))
    added = figure.value - latest.figure.value
    if pricer and needs_network and pricer.limit and rounds.lacks_time:
        pricer.limit = clock.limit
    least = rounds.aim.of(figure.value) + latest.figure.error
    if pricer and (np.minimum(np.abs(added), pricer.pilots.found) > least).any():
        warn_of([_RARE_TAIL.format(np.squeeze(added))])
    doubts = pricer.doubts("solve") if pricer else []
    if seasoned.model.is_coupled:  # It has had no scouts.
        doubts += _of_rare_paths(latest, figure)
    return _with_y0(latest, figure, _learns_its_rule(survey)), doubts


def _with_y0(latest: Measurement, figure: Figure, has_own_bounds: bool) -> Estimate:
    """Return the round's estimate with this figure for its Y0."""
    stderr = figure.stderr + 0 * figure.value
    own = latest.estimate((figure.value - latest.figure.value) / latest.scales.scale)
    own = replace(
        own, y0=figure.value, y0_stderr=stderr, y0_error=figure.error, error_budget=figure.parts
    )
    if own.y0_bounds is None:
        return own
    if has_own_bounds:
        learned: Any = latest.estimate().y0_bounds  # Those of `own` have moved with its Y0.
        bounds = np.minimum(learned[0], figure.value), np.maximum(learned[1], figure.value)
        return replace(own, y0_bounds=bounds)
    bounds = figure.value - figure.bias, figure.value + figure.bias
    return replace(own, y0_bounds=bounds, y0_bounds_stderr=(stderr, stderr))
