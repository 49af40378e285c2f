"""Price a problem from the catalogue, and how both commands ask for a quote and show it."""

import argparse
from typing import Any

from sigbsde import problems
from sigbsde._fbsde import FBSDE
from sigbsde.command._output import as_json, printable, show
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
    greeks = [] if quote.delta is None else ["delta", "delta_error", "gamma", "gamma_error"]
    greeks += ["theta", "theta_error"] * (quote.theta is not None)
    names = ["value", "error", *greeks, "converged"]
    return without_lone_state({name: getattr(quote, name) for name in names})


def without_lone_state(figures: dict[str, Any]) -> dict[str, Any]:
    """Return the figures for JSON, where the Greeks of a single state have no axes for it."""
    plain = dict(figures)
    for name, values in figures.items():
        if name.startswith(("delta", "gamma")) and values.shape[-1] == 1:
            plain[name] = values[..., 0] if name.startswith("delta") else values[..., 0, 0]
    return plain


def as_text(quote: Quote) -> str:
    rows = quote.to_frame().rename(index=printable, level="figure").reset_index()
    return rows.to_string(
        index=False, formatters={"value": "{:.7g}".format, "error": "{:.2g}".format}
    )


def run(args: argparse.Namespace) -> None:
    if given := [name for name in _OF_A_FIT if getattr(args, name) is not None]:
        raise ValueError(f"--price makes no solver, so it takes no --{given[0]}.")
    problem = named_problem(args)
    quote = quote_for(problem, args, greeks=args.greeks)
    figures = {"problem": args.problem, **as_numbers(quote), "reference": problem.reference}
    show(as_json(figures) if args.json else as_text(quote))
