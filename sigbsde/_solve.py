"""The public function."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from sigbsde._checks import as_seed, check_between, check_count, check_tolerances
from sigbsde._fbsde import FBSDE, contract_of, terminal_values
from sigbsde._pipelines import pipeline_for
from sigbsde._progress import progress_bar
from sigbsde._public import public
from sigbsde._types import RandomState
from sigbsde._warnings import NotConvergedWarning, warn_of
from sigbsde.coupled._coupling import CoupledRounds
from sigbsde.coupled._first_guess import at_first_guess
from sigbsde.coupled._mean_field import MeanFieldRounds
from sigbsde.models._coupled import CoupledSDE
from sigbsde.solver._regressor import install
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.estimation._diagnostics import check_converged, of_rare_paths
from sigbsde.solving._clock import Clock
from sigbsde.solving._rounds import Rounds
from sigbsde.solving._sampler import Sampler, seed_stream
from sigbsde.solving._settings import PIPELINE_DEFAULTS, first_settings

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
    problem: FBSDE,
    rtol: float = 1e-3,
    *,
    atol: float = 0.0,
    max_time: float | None = None,
    n_steps: int | None = None,
    random_state: RandomState = None,
    **params: Any,
) -> Pipeline:
    """Solve a problem until ``y0_error_ <= atol + rtol * abs(y0_)``, for each equation.

    It chooses the paths, steps, segments and training, and uses importance sampling for rare
    events and for a driver that is steep in z. Y0 is the limit for short steps, unless `n_steps`
    is given. The solver's `converged_` says whether the accuracy was met.

    Parameters
    ----------
    problem : FBSDE
        If its model has ranges, both Y0 and its error are root mean squares over them. On a
        `CoupledSDE` it iterates, and raises RuntimeError if that does not contract.
    rtol, atol : float
        The accuracy, as the half-width of a 95 % interval. A Y0 near zero needs `atol`.
    max_time : float, optional
        In seconds. At about that time it returns what it has, with a warning. Without it, an
        accuracy that would take over an hour or so gets that warning.
    n_steps : int, optional
        Fixes the grid, where it is part of the contract. It gets more if its dates need them.
    random_state : int, Generator or RandomState, optional
        Repeats the result, unless `max_time` changes what is done.
    **params
        Parameters of the pipeline that it must not choose, such as ``sig__order=2``.
        ``bsde__verbose`` says whether to show progress.

    Returns
    -------
    Pipeline
        Fitted, with the steps "sig" and "bsde". It predicts along the model's ordinary paths.

    Examples
    --------
    >>> import sigbsde
    >>> problem = sigbsde.problems.european_call()
    >>> solver = sigbsde.solve(problem, rtol=0.01, random_state=0, bsde__max_epochs=2)[-1]
    >>> round(solver.y0_), solver.y0_error_ < 0.01 * solver.y0_
    (10, True)
    """
    _check(rtol, atol, params)
    clock = Clock(None if max_time is None else check_between("max_time", max_time))
    seeds = seed_stream(as_seed(random_state))
    stated, contract = problem, None
    if isinstance(problem, FBSDE) and isinstance(problem.forward, CoupledSDE):
        problem, contract = at_first_guess(problem)
    template = pipeline_for(problem, **PIPELINE_DEFAULTS | params)
    sampler = Sampler(problem, contract or contract_of(problem), (), seeds)
    X = sampler.paths(8, sampler.grid(check_count("n_steps", n_steps or 40), 1).times)
    if callable(problem.forward.x0) and np.ptp(X.states[:, 0], axis=0).any():
        raise ValueError(
            "solve needs one starting point, or a Uniform for each that varies. For a sampler of "
            "starts, fit a Pipeline."
        )
    sampler = replace(sampler, y_shape=terminal_values(problem, X, None, False).shape[1:])
    settings = first_settings(sampler, n_steps, params)
    template.set_params(bsde__batch_size=settings.batch_size, bsde__random_state=next(seeds))

    with progress_bar("solving", None, "round", template[-1].verbose) as bar:

        def report(rounds: Rounds) -> None:
            bar.set_postfix_str(_status(rounds), refresh=False)
            bar.update(len(rounds.residuals) - bar.n)

        rounds = _rounds_for(stated)(template, sampler, settings, (rtol, atol), clock, report)
        rounds.run()
    return _finished(rounds)


def _rounds_for(problem: FBSDE) -> Callable[..., Rounds]:
    if not isinstance(model := problem.forward, CoupledSDE):
        return Rounds
    return CoupledRounds if model.mean_of is None else partial(MeanFieldRounds, stated=problem)


def _check(rtol: float, atol: float, params: dict[str, Any]) -> None:
    check_tolerances(rtol, atol)
    for name in params:
        if name in _REFUSED:
            raise ValueError(f"solve does not take {name}. {_REFUSED[name]}")
    if params.get("bsde__scheme", "chaos") != "chaos":
        raise ValueError("solve needs bsde__scheme='chaos'. For the baseline, fit a Pipeline.")


def _status(rounds: Rounds) -> str:
    latest = rounds.latest
    i, scale = int(np.argmax(latest.budget.total / rounds.tolerance)), latest.scales.scale
    y0, error, wanted = (
        scale[i] * v[i] for v in (latest.y0, latest.budget.total, rounds.tolerance)
    )
    return f"Y0 = {y0:.6g} ± {error:.2g}, for a tolerance of {wanted:.2g}"


def _finished(rounds: Rounds) -> Pipeline:
    latest, trained, clock = rounds.latest, rounds.latest.trained, rounds.clock
    measured = latest.statistics, latest.budget, latest.scales, trained.data.y
    doubts = [of_rare_paths(*measured, "Allow more time."), latest.remark]
    if not rounds.is_met:
        check_converged(trained.residuals)
        doubts.insert(0, _shortfall(rounds))
    solver = latest.pipeline[-1]
    n_epochs = len(trained.net.history)
    # A pilot run's values at the nodes are too rough to repay a long training between them.
    is_pilot = n_epochs == trained.net.n_pilot
    n_epochs = 2 * n_epochs if is_pilot else max(n_epochs, _INTERPOLATOR_EPOCHS)
    fitted, failed = rounds.finished(min(_INTERPOLATOR_STEPS, n_epochs * solver.batches_per_epoch))
    estimate = replace(fitted.estimate, converged=not any(doubts))
    install(solver, trained.net, replace(fitted, estimate=estimate))
    warn_of([*doubts, *failed], NotConvergedWarning)
    if latest.tails.n and (np.abs(latest.tails.mean) > rounds.tolerance).any():
        warn_of([_RARE_TAIL.format(np.squeeze(latest.tails.mean * latest.scales.scale))])
    if time.monotonic() > clock.end + 1:
        warn_of([_OVERRUN.format(clock.elapsed, clock.max_time)], UserWarning)
    return latest.pipeline


def _shortfall(rounds: Rounds) -> str:
    latest, budget = rounds.latest, rounds.latest.budget
    i = int(np.argmax(budget.total / rounds.tolerance))
    largest = max(budget.parts, key=lambda name: budget.parts[name][i])
    message = (
        f"solve did not reach the accuracy {rounds.limit}: {_status(rounds)}. The largest part of "
        f"the error is from the {largest}."
    )
    if latest.doubt:
        message += f" {latest.doubt}"
    if abs(latest.y0[i]) < 3 * budget.total[i]:
        message += " For a Y0 near zero, pass atol."
    return message
