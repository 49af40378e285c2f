"""Paths of a coupled problem, under its solution."""

from typing import Any

from sigbsde._checks import check_count
from sigbsde._fbsde import FBSDE
from sigbsde._pipelines import solver_of, steps_of
from sigbsde._public import public
from sigbsde._types import Array, RandomState
from sigbsde.coupled._first_guess import remembered
from sigbsde.coupled._learned_policy import Learned
from sigbsde.features._transformer import SignatureTransformer, segmentation_of
from sigbsde.paths._paths import Paths
from sigbsde.solver._regressor import fitted_state


@public
def simulate(
    estimator: Any, n_paths: int, n_steps: int | None = None, random_state: RandomState = None
) -> tuple[Paths, Array]:
    """Return fresh paths of a coupled problem under its solution, and their terminal values.

    Any common noise follows the states, as their last columns. Each path has its own.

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
    fitted = fitted_state(solver)
    segmentation = segmentation_of(first) if isinstance(first, SignatureTransformer) else None
    if segmentation is None or segmentation.contract.coupling is None:
        raise ValueError(
            "simulate takes the pipeline that solve returns for a CoupledSDE. Any other problem "
            "has its own problem.simulate."
        )
    if segmentation.contract.terminal is None or fitted.interpolation is None:
        raise ValueError("This pipeline lacks its payoff, or its values between the nodes.")
    design, times = fitted.design, segmentation.grid.times
    policy = Learned(segmentation, solver.net_.module_, design, fitted.interpolation)
    y_shape = (design.bsde.n_equations,) * design.bsde.is_system
    forward = remembered(segmentation.contract, y_shape, design.n_brownian, policy)
    forward.names = segmentation.names
    if forward.model.mean_of is not None:
        forward = forward.but(mean=segmentation.functionals[-1])
    n_steps = check_count(
        "n_steps", len(times) - 1 if n_steps is None else n_steps, segmentation.grid.n_segments
    )
    problem = FBSDE(
        forward,
        segmentation.contract.terminal,
        horizon=times[-1],
        functionals=segmentation.functionals,
        discount=segmentation.contract.market.discount,
    )
    return problem.simulate(n_paths, n_steps, random_state, verbose=first.verbose)
