"""Price a problem from the catalogue, and how both commands ask for a quote and show it."""

import argparse
import json
from typing import Any

import numpy as np

from sigbsde import problems
from sigbsde._fbsde import FBSDE
from sigbsde.command._console import printable, show
from sigbsde.pricing._price import price
from sigbsde.pricing._quote import Quote

CATALOGUE = {name.replace("_", "-"): getattr(problems, name) for name in problems.__all__}
_OF_A_FIT = ("paths", "segments", "order", "epochs", "plot", "save")


def named_problem(args: argparse.Namespace) -> FBSDE:
    if args.problem not in CATALOGUE:
        wrong = f"there is no problem {args.problem!r}" if args.problem else "name a problem"
        raise ValueError(f"{wrong}; see --list.")
    return CATALOGUE[args.problem](**dict(args.set))


def quote_for(problem: FBSDE, args: argparse.Namespace, **more: Any) -> Quote:
    given = {"rtol": args.rtol, "atol": args.atol, "max_time": args.max_time, "n_steps": args.steps}
    options = {name: value for name, value in given.items() if value is not None}
    return price(problem, n_jobs=args.jobs, random_state=args.seed, **options, **more)


def as_numbers(quote: Quote) -> dict[str, Any]:
    """Return the figures for JSON. With one state, the Greeks have no state axis."""
    numbers = {"value": quote.value, "error": quote.error}
    for order, greek in enumerate(("delta", "gamma") if quote.delta is not None else (), start=1):
        for name in (greek, f"{greek}_error"):
            values = getattr(quote, name)
            numbers[name] = (
                values.reshape(values.shape[:-order]) if values.shape[-1] == 1 else values
            )
    return {name: np.asarray(v).tolist() for name, v in numbers.items()} | {
        "converged": quote.converged
    }


def as_text(quote: Quote) -> str:
    rows = quote.to_frame().rename(index=printable, level="figure").reset_index()
    return rows.to_string(
        index=False, formatters={"value": "{:.7g}".format, "error": "{:.2g}".format}
    )


def run(args: argparse.Namespace) -> None:
    if given := [name for name in _OF_A_FIT if getattr(args, name) is not None]:
        raise ValueError(f"--price makes no solver, so it takes no --{given[0]}.")
    quote = quote_for(problem := named_problem(args), args, greeks=args.greeks)
    about = {"problem": args.problem}, {"reference": np.asarray(problem.reference).tolist()}
    show(json.dumps(about[0] | as_numbers(quote) | about[1]) if args.json else as_text(quote))
