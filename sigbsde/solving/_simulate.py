"""Paths of a coupled problem, under its solution."""

from typing import Any

from sigbsde._checks import check_count
from sigbsde._pipelines import solver_of, steps_of
from sigbsde._public import public
from sigbsde._types import Array, RandomState
from sigbsde.models._coupled import CoupledSDE, Following
from sigbsde.paths._paths import Paths
from sigbsde.problems._fbsde import FBSDE
from sigbsde.signatures._transformer import SignatureTransformer, cut_of
from sigbsde.solver._regressor import fitted_state
from sigbsde.solving._policies import Learned


@public
def simulate(
    estimator: Any, n_paths: int, n_steps: int | None = None, random_state: RandomState = None
) -> tuple[Paths, Array]:
    """Return fresh paths of a coupled problem under its solution, and their terminal values.

    Parameters
    ----------
    estimator : Pipeline
        What `solve` returned for a problem on a `CoupledSDE`, or that loaded from a file.
    n_paths : int
        The number of paths.
    n_steps : int, optional
        By default those of the grid that was fitted.
    random_state : int, Generator or RandomState, optional
        Seeds the paths.
    """
    solver, first = solver_of(estimator), steps_of(estimator)[0]
    fitted, cut = (
        fitted_state(solver),
        cut_of(first) if isinstance(first, SignatureTransformer) else None,
    )
    if cut is None or cut.coupling is None:
        raise ValueError(
            "simulate takes the pipeline that solve returns for a CoupledSDE. Any other problem "
            "has its own problem.simulate."
        )
    if cut.terminal is None or fitted.bridging is None:
        raise ValueError("This pipeline lacks its payoff, or its values between the nodes.")
    design, times = fitted.design, cut.grid.times
    policy = Learned(cut, solver.net_.module_, design, fitted.bridging)
    y_shape = (design.contract.n_equations,) * design.contract.is_system
    forward = Following(
        CoupledSDE(**cut.coupling, names=cut.names), y_shape, design.n_brownian, policy
    )
    n_steps = check_count(
        "n_steps", len(times) - 1 if n_steps is None else n_steps, cut.grid.n_segments
    )
    problem = FBSDE(forward, cut.terminal, horizon=times[-1], functionals=cut.functionals)
    return problem.simulate(n_paths, n_steps, random_state, verbose=first.verbose)
