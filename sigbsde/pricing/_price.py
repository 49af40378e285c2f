"""The public function."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sigbsde._arrays import checked_device
from sigbsde._checks import as_seed, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._public import public
from sigbsde._threads import thread_count
from sigbsde._types import RandomState
from sigbsde._warnings import NotConvergedWarning, warn_of
from sigbsde.engine._clock import STAGE_SHARE, Clock
from sigbsde.engine._following import marked
from sigbsde.engine._sample import Resources
from sigbsde.engine._workers import blas
from sigbsde.portfolio._jobs import Job, for_each_trade, jobs_of
from sigbsde.portfolio._portfolio import Portfolio, check_starts_today, scenarios_of
from sigbsde.pricing._by_trade import stacked_quote
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._greeks import FIRST_BUMP, todays_greeks
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._pricer import Pricer
from sigbsde.pricing._quote import Quote
from sigbsde.pricing._request import CheckedProblem, as_problems, checked_problems, given_solver
from sigbsde.pricing.sensitivities._arguments import Arguments
from sigbsde.pricing.sensitivities._today import Sensitivities, todays_sensitivities
from sigbsde.statistics._differences import Greeks
from sigbsde.statistics._figure import Tolerance

_NO_GREEKS: Any = Greeks(None, None)  # type: ignore[arg-type]
_NO_TIME = "max_time left no time for the Greeks, which take six valuations a state. They are NaN."


class Wanted(NamedTuple):
    """What is asked for beside the value after the path `X`."""

    X: Any = None
    greeks: bool = False
    sensitivities: bool = False


@public
def price(
    problem: FBSDE | Portfolio,
    X: Any = None,
    *,
    solver: Any = None,
    rtol: float = 1e-3,
    atol: float = 0.0,
    greeks: bool = False,
    bumps: Mapping[Any, Any] | None = None,
    max_time: float | None = None,
    n_steps: int | None = None,
    n_jobs: int | None = None,
    random_state: RandomState = None,
    rights_used: Any = None,
    sensitivities: bool = False,
    device: Any = "cpu",
) -> Quote:
    """Return today's value and Greeks, each with its error bar.

    It simulates on from the observed path until ``error <= atol + rtol * abs(value)``, and trains
    only what the problem needs.

    Parameters
    ----------
    problem : FBSDE or Portfolio
        The contract, in today's market. Its times count from the contract's start. A portfolio's
        trades are priced one by one, each to the accuracy, unless a `solver`, `n_steps` or
        `rights_used` is given.
    X : Paths, optional
        One observed path from time 0, with a column for each state. Today is its last time. The
        past is as observed, and the future follows ``problem.forward`` from the last state. By
        default today is time 0.
    solver : fitted Pipeline, optional
        Serves as a control variate, as the exercise rule, or for the Y and Z that a driver reads,
        where that pays. It may be from another market: a copy trains on if it is too stale.
    rtol, atol : float
        The accuracy of the value, as the half-width of a 95 % interval.
    greeks : bool
        Whether to give delta, gamma and theta too.
    bumps : dict, optional
        Other problems by name, priced on the same random numbers. Where one starts elsewhere, the
        last state of `X` moves by the same amount, and the past stays. Each change is sampled to
        the value's accuracy in money. A portfolio takes other portfolios, or models.
    max_time : float, optional
        In seconds. Within a fifth or a second of that it returns what it has, with a warning.
    n_steps : int, optional
        The even steps from time 0 to maturity that a payoff reads, where its grid is part of the
        contract. If none does, it fixes the model's steps. Without it, figures are the limit for
        short steps.
    n_jobs : int, optional
        The workers, as joblib reads it. The answer does not depend on their number.
    random_state : int, Generator or RandomState, optional
        Repeats the result, unless `max_time` binds.
    rights_used : list of times or dates, optional
        For an `Exercise` of several rights, when they were used; ``[]`` if none was. By default
        they were used where the `solver`'s rule says so.
    sensitivities : bool
        Whether to give delta, and the derivative in each number of the model and of the discount.
        A driver that does more than discount is refused.
    device : str or torch.device
        Where paths and payoffs are computed, and any network trains. A payoff that cannot run there
        runs on the host, as an exercise rule from regression does.

    Returns
    -------
    Quote

    Examples
    --------
    >>> from sigbsde import FBSDE, GeometricBrownianMotion, Paths, price
    >>> call = lambda times, states: (states[:, -1, 0] - 100).clip(min=0)
    >>> problem = FBSDE(GeometricBrownianMotion(100, 0.05, 0.2), call, discount=0.05)
    >>> observed = Paths([[100, 104, 110]], times=[0, 0.25, 0.5])
    >>> quote = price(problem, observed, greeks=True, random_state=0)
    >>> round(quote.value, 1), quote.delta.round(2)
    (14.1, array([0.82]))
    """
    clock, tolerance = Clock(max_time), Tolerance.checked(rtol, atol)
    thread_count(n_jobs)
    n_steps = None if n_steps is None else check_count("n_steps", n_steps)
    given, seed, device = given_solver(solver), as_seed(random_state), checked_device(device)
    wanted = Wanted(X, greeks, sensitivities)
    if isinstance(problem, Portfolio):
        check_starts_today(X, problem.today)
    if isinstance(problem, Portfolio) and given is n_steps is rights_used is None:
        bumps = scenarios_of(problem, bumps)
        jobs = jobs_of([problem, *bumps.values()], keeps_all_states=X is not None or sensitivities)
        if sensitivities:
            jobs = [job._replace(problems=[*map(marked, job.problems)]) for job in jobs]
        work = partial(of_one_trade, wanted, device, [*bumps])
        quotes, doubts = for_each_trade(work, jobs, tolerance, clock.time_left, n_jobs, seed)
        quote = stacked_quote(problem, jobs, quotes)
    else:
        problem, bumps = as_problems(problem, bumps)
        problem = marked(problem) if sensitivities else problem
        cases = checked_problems(problem, X, given, bumps, n_steps, rights_used)
        warn_of(doubt for case in cases for doubt in case.doubts)
        methods = Methods(given, tolerance, None, Resources(n_jobs, clock, device), seed)
        quote, doubts = _of_cases(problem, cases, bumps, methods, wanted)
    warn_of(doubts, NotConvergedWarning)
    return quote


def of_one_trade(
    wanted: Wanted,
    device: Any,
    labels: list[Any],
    job: Job,
    tolerance: Tolerance,
    seconds: Any,
    seed: int,
) -> tuple[Quote, list[str]]:
    problem, bumps = job.problems[0], dict(zip(labels, job.problems[1:], strict=True))
    methods = Methods(None, tolerance, None, Resources(1, Clock(seconds), device), seed)
    cases = checked_problems(problem, wanted.X, None, bumps, None, None)
    quote, doubts = _of_cases(problem, cases, bumps, methods, wanted)
    # A path may well outlast one trade.
    live = [case for case in cases if not case.today.has_expired]
    return quote, [*(doubt for case in live for doubt in case.doubts), *doubts]


def _of_cases(
    stated: FBSDE, cases: list[CheckedProblem], bumps: Any, methods: Methods, wanted: Wanted
) -> tuple[Quote, list[str]]:
    for case in cases:
        model, seen = case.today.seasoned.problem.forward, case.today.seasoned.observed
        if case is cases[0] or len(seen.times) > 1:  # A bump may move the start.
            model.check_past(seen.times, seen.states, seen.brownian)
        if wanted.greeks and not model.has_greeks:
            raise ValueError(
                f"{type(model).__name__} does not say what a bump of today's state does to the "
                "later ones, so price has no Greeks. Pass bumps, or take value_at(...).delta."
            )
    arguments = Arguments(stated, wanted.X, cases[0].survey) if wanted.sensitivities else None
    quote, doubts = quote_of(cases, methods, wanted.greeks, arguments)
    changes = dict(zip(bumps or (), quote.changes.values(), strict=True))
    return replace(quote, changes=changes), doubts


def valued(cases: list[CheckedProblem], methods: Methods) -> tuple[Scenarios, Pricer | None]:
    """Return the cases with their estimators, and their pricer unless today settles all."""
    with blas().limit(limits=1):
        members = [methods.scenario(case.today, case.survey) for case in cases]
        scenarios = Scenarios(members, math.prod(cases[0].survey.y_shape))
        pricer = Pricer(scenarios, methods) if scenarios.estimators else None
    return pricer.simulation.scenarios if pricer else scenarios, pricer


def quote_of(
    cases: list[CheckedProblem],
    methods: Methods,
    has_greeks: bool,
    arguments: Arguments | None = None,
) -> tuple[Quote, list[str]]:
    """Return the quote and its doubts.

    It has the bumps' changes by their numbers, and the sensitivities to any `arguments`.
    """
    survey, resources, values, errors = cases[0].survey, methods.resources, _NO_GREEKS, _NO_GREEKS
    theta: Any = None, None
    if has_greeks or arguments:
        methods = replace(methods, resources=resources.part(STAGE_SHARE))
    if has_greeks:
        methods = replace(methods, spread=2 * FIRST_BUMP * survey.probes.moves)
    scenarios, pricer = valued(cases, methods)
    found = Sensitivities({}, (None, None), [])
    with blas().limit(limits=1):
        if has_greeks:
            own = resources.part(1 / 2) if arguments else resources
            values, errors, theta = todays_greeks(scenarios, pricer, own)
        if arguments:
            found = todays_sensitivities(arguments, scenarios, pricer, resources)
    delta = (values.delta, errors.delta) if has_greeks else found.delta
    sums, model = pricer.simulation.sums if pricer else [], survey.seasoned.problem.forward
    figure = pricer.result if pricer else scenarios.value(sums)
    doubts = pricer.doubts("price") if pricer else []
    doubts += [_NO_TIME] * bool(has_greeks and np.isnan(values.delta).any()) + found.doubts

    def shaped(values: Any) -> Any:
        if values is None or survey.y_shape:
            return values
        return values[0] if values.ndim > 1 else float(values[0])

    changes = (tuple(map(shaped, scenarios.change(sums, i))) for i in range(1, len(cases)))
    quote = Quote(
        value=shaped(figure.value),
        error=shaped(figure.error),
        delta=shaped(delta[0]),
        delta_error=shaped(delta[1]),
        gamma=shaped(values.gamma),
        gamma_error=shaped(errors.gamma),
        theta=shaped(theta[0]),
        theta_error=shaped(theta[1]),
        sensitivities=found.by_name,
        changes=dict(enumerate(changes)),
        budget={name: shaped(part) for name, part in figure.parts.items() if name != "ranges"},
        converged=not any(doubts),
        _names=model.names or tuple(map(str, range(model.n_states))),
    )
    return quote, doubts
