"""Solve a problem from the catalogue."""

import argparse
from typing import Any

import joblib
import numpy as np
from sklearn.pipeline import Pipeline

from sigbsde import plotting
from sigbsde._fbsde import FBSDE, contract_of
from sigbsde._pipelines import pipeline_for
from sigbsde._solve import solve
from sigbsde.command._output import as_json, new_figure, show
from sigbsde.command._parsers import N_PATHS, N_SHOWN
from sigbsde.command._quote import CATALOGUE, named_problem
from sigbsde.contract._schedule import within
from sigbsde.features._transformer import segmentation_of
from sigbsde.saving._files import write_file
from sigbsde.solver._regressor import BSDESolverRegressor

# Dates that stand for American exercise. More come nearer to its price, and each costs a segment.
_N_AMERICAN = 40


def _solve(problem: FBSDE, args: argparse.Namespace) -> tuple[Pipeline, Any]:
    given = {"sig__n_segments": args.segments, "sig__order": args.order}
    given["bsde__max_epochs"] = args.epochs
    params = {name: value for name, value in given.items() if value is not None}
    params |= {"max_time": args.max_time, "n_steps": args.steps, "random_state": args.seed}
    pipe = solve(problem, args.rtol, atol=args.atol or 0.0, **params)
    n_steps = len(segmentation_of(pipe[0]).grid.times) - 1
    return pipe, problem.simulate(N_SHOWN, n_steps, args.seed, verbose=False)[0]


def _fit(problem: FBSDE, args: argparse.Namespace) -> tuple[Pipeline, Any]:
    for option, value in (("--max-time", args.max_time), ("--atol", args.atol)):
        if value is not None:
            raise ValueError(f"{option} needs --rtol.")
    many = problem.forward.n_states > 4
    contract, n_dates = contract_of(problem), _N_AMERICAN
    if not contract.is_american:
        n_dates = len(within(contract.node_dates, 0, problem.horizon)) - 1
    n_segments = args.segments or n_dates * max(1, (5 if many else 20) // n_dates)
    unit = len(within(contract.dates, 0, problem.horizon)) - 1
    n_steps = args.steps or unit * -(-n_segments * (10 if many else 50) // unit)
    X, y = problem.simulate(args.paths or N_PATHS, n_steps, args.seed)
    pipe = pipeline_for(
        problem,
        sig__order=args.order or (1 if many else 3),
        sig__n_segments=n_segments,
        sig__projection=None,
        bsde__max_epochs=args.epochs or BSDESolverRegressor().max_epochs,
        bsde__random_state=args.seed,
    )
    return pipe.fit(X, y), X


def _report(problem: FBSDE, solver: BSDESolverRegressor, args: argparse.Namespace) -> str:
    names = ("y0", "y0_error", "y0_stderr", "y0_bounds")
    result: dict[str, Any] = {name: getattr(solver, f"{name}_", None) for name in names}
    if args.json:
        return as_json({"problem": args.problem, **result, "reference": problem.reference})
    if result["y0"] is None:
        return "The paths start at different points: use --save, and predict a Y0 for each."
    lines = []
    for i, (y0, error) in enumerate(np.broadcast(result["y0"], result["y0_error"])):
        known = problem.reference is not None
        note = f"  (reference {np.ravel(np.asarray(problem.reference))[i]:.7g})" if known else ""
        lines.append(f"Y0 = {y0:.7g} ± {error:.2g}{note}")
    if result["y0_bounds"] is not None:
        lines.append("bounds: {:.7g} to {:.7g}".format(*result["y0_bounds"]))
    return "\n".join(lines)


def run(args: argparse.Namespace) -> None:
    if args.list:
        about = {name: factory.__doc__.splitlines()[0] for name, factory in CATALOGUE.items()}
        table = "\n".join(f"{name:26} {line}" for name, line in about.items())
        show(as_json(about) if args.json else table)
        return
    if args.greeks or args.jobs is not None:
        raise ValueError("--greeks and --jobs need --price.")
    problem = named_problem(args)
    figure = new_figure(args.plot) if args.plot else None
    pipe, X = (_fit if args.rtol is None else _solve)(problem, args)
    try:
        if args.save:
            write_file(args.save, lambda draft: joblib.dump(pipe, draft))
        if figure is not None:
            top, bottom = figure.subplots(2, 2)
            plotting.TrainingDisplay.from_estimator(pipe, reference=problem.reference, ax=top)
            plotting.SolutionDisplay.from_estimator(
                pipe, X, solution=problem.solution, n_paths=N_SHOWN, ax=bottom
            )
            write_file(args.plot, figure.savefig)
    finally:  # A failed file must not cost the printed result, nor a failed print the files.
        show(_report(problem, pipe[-1], args))
