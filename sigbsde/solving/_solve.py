"""The public function."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import Pipeline

from sigbsde._checks import as_seed, check_between
from sigbsde._progress import progress_bar
from sigbsde._public import public
from sigbsde._types import RandomState
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.models._coupled import CoupledSDE
from sigbsde.problems._fbsde import FBSDE
from sigbsde.solver._regressor import BSDESolverRegressor, install
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.estimation._diagnostics import check_converged, of_rare_paths
from sigbsde.solving._clock import Clock
from sigbsde.solving._coupling import CoupledRounds, at_first_guess
from sigbsde.solving._rounds import Rounds
from sigbsde.solving._sampler import Sampler, seed_stream
from sigbsde.solving._settings import first_settings, signature_settings

_REFUSED = {
    "bsde__driver": "It comes from the problem.",
    "bsde__obstacle": "It comes from the problem.",
    "bsde__exercise_times": "They come from the problem.",
    "bsde__checkpoint_dir": "A checkpoint is for one fit, and solve runs several.",
    "bsde__warm_start": "solve always begins anew.",
    "bsde__random_state": "Pass random_state.",
}
_INTERPOLATOR_EPOCHS, _INTERPOLATOR_STEPS = 10, 1_000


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

    It chooses the paths, steps, segments and training, and steers paths towards rare events and
    along a driver that is steep in z. Y0 is the limit for short steps, unless `n_steps` is given.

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
        Fixes the grid, where it is part of the contract, such as a barrier's dates.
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
    _check(problem, rtol, atol, params)
    clock = Clock(None if max_time is None else check_between("max_time", max_time))
    seeds = seed_stream(as_seed(random_state))
    is_coupled = isinstance(problem.forward, CoupledSDE)
    problem = at_first_guess(problem) if is_coupled else problem
    X, y = problem.simulate(8, n_steps or 40, next(seeds), verbose=False)
    if callable(problem.forward.x0) and np.ptp(X.states[:, 0], axis=0).any():
        raise ValueError(
            "solve needs one starting point, or a Uniform for each that varies. For a sampler of "
            "starts, fit a Pipeline."
        )
    settings = first_settings(problem, y[0].size, n_steps, params)
    solver = BSDESolverRegressor(
        problem.driver,
        obstacle=problem.obstacle,
        exercise_times=problem.exercise_times,
        batch_size=settings.batch_size,
        validation_fraction=0.1,  # Y0 comes from fresh paths.
        random_state=next(seeds),
    )
    chosen = signature_settings(problem.forward.n_states)
    if "sig__channels" in params:
        chosen.pop("projection", None)
    template = Pipeline([("sig", SignatureTransformer(**chosen)), ("bsde", solver)])
    template.set_params(**params)

    with progress_bar("solving", None, "round", template[-1].verbose) as bar:

        def report(rounds: Rounds) -> None:
            bar.set_postfix_str(_status(rounds), refresh=False)
            bar.update(len(rounds.residuals) - bar.n)

        sampler = Sampler(problem, y.shape[1:], seeds)
        kind = CoupledRounds if is_coupled else Rounds
        rounds = kind(template, sampler, settings, (rtol, atol), clock, report)
        rounds.run()
    return _finished(rounds)


def _check(problem: Any, rtol: float, atol: float, params: dict[str, Any]) -> None:
    if not isinstance(problem, FBSDE):
        raise TypeError(f"problem must be an FBSDE, got {problem!r}.")
    for name, value in (("rtol", rtol), ("atol", atol)):
        if value != 0:
            check_between(name, value)
    if rtol == atol == 0:
        raise ValueError("rtol and atol are both zero, which no simulation can reach.")
    for name in params:
        if name in _REFUSED:
            raise ValueError(f"solve does not take {name}. {_REFUSED[name]}")
        if not name.startswith(("sig__", "bsde__")):
            raise TypeError(
                f"solve got an unexpected keyword argument {name!r}. The pipeline's parameters "
                "begin with sig__ or bsde__."
            )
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
    latest, trained = rounds.latest, rounds.latest.trained
    if not rounds.is_met:
        check_converged(trained.residuals)
        warnings.warn(_shortfall(rounds), ConvergenceWarning, stacklevel=4)
    if doubt := of_rare_paths(latest.statistics, latest.scales, "Allow more time."):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=4)
    solver = rounds.pipeline[-1]
    n_epochs = max(len(trained.net.history), _INTERPOLATOR_EPOCHS)
    n_steps = min(_INTERPOLATOR_STEPS, n_epochs * solver.batches_per_epoch)
    install(solver, *rounds.finished(n_steps))
    return rounds.pipeline


def _shortfall(rounds: Rounds) -> str:
    latest, max_time = rounds.latest, rounds.clock.max_time
    budget = latest.budget
    i = int(np.argmax(budget.total / rounds.tolerance))
    sources = ("noise", "segments", "network", "steps", "fit", "coupling")
    largest = max(sources, key=lambda name: np.resize(getattr(budget, name), i + 1)[i])
    is_late = max_time is not None and rounds.clock.elapsed > max_time / 2
    when = f"in max_time={max_time:g}" if is_late else "with any settings that it may choose"
    message = (
        f"solve did not reach the accuracy {when}: {_status(rounds)}. The largest part of the "
        f"error is from the {largest}."
    )
    if not rounds.is_reliable:
        message += f" {rounds.doubt}"
    if abs(latest.y0[i]) < 3 * budget.total[i]:
        message += " For a Y0 near zero, pass atol."
    return message
