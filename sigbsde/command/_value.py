"""Value a contract on each date of a price file, with a saved solver."""

import argparse
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from sigbsde._display import as_cell
from sigbsde._fbsde import FBSDE
from sigbsde._pipelines import solver_of, steps_of
from sigbsde._public import record_of
from sigbsde._valuation import Valuation, value_at, with_parameters
from sigbsde._warnings import warn_of
from sigbsde.callables._keywords import named_by
from sigbsde.command._output import as_json, new_figure, printable, show
from sigbsde.command._parsers import N_SHOWN
from sigbsde.command._quote import as_numbers, as_text, quote_for, without_lone_state
from sigbsde.features._segmentation import Segmentation
from sigbsde.features._transformer import SignatureTransformer, segmentation_of
from sigbsde.market._prices import read_prices
from sigbsde.market._year_fractions import is_iso_date, year_fractions
from sigbsde.paths._paths import Paths
from sigbsde.plotting import ValuationDisplay
from sigbsde.problems._catalogue import call_behind
from sigbsde.saving._files import write_file
from sigbsde.solver._regressor import fitted_state

_OF_EVENTS = ["knocked_out", "exercise", "by_issuer", "rights_left", "payment"]
# The default `atol`, as a share of the spread of g.
_ATOL = 1e-4
_OF_A_QUOTE = ("rtol", "atol", "max_time", "jobs", "steps")
_READING = ("dayfirst", "yearfirst", "decimal", "encoding")
_STARTS = {"spot", "x0", "variance", "forward_variance"}


def run(args: argparse.Namespace) -> None:
    for output in filter(None, (args.csv, args.plot)):
        if output.exists() and any(map(output.samefile, (args.saved, args.file))):
            raise ValueError(f"{output} is an input, and would be overwritten.")
    if args.start and not is_iso_date(args.start):
        raise ValueError(f"--start must be written YYYY-MM-DD, got {args.start!r}.")
    figure = new_figure(args.plot) if args.plot else None
    pipe, fitted = _load(args.saved)
    prices = _read(args, fitted)
    day_count = args.day_count or ("bus/252" if args.calendar else "act/365")
    paths = Paths.from_pandas(prices, day_count=day_count, start=args.start, calendar=args.calendar)
    used = args.rights_used
    if used is not None:
        used = year_fractions(used, args.start or prices.index.min(), day_count, args.calendar)
    changes = dict(args.set)
    ranged = {name: changes.pop(name) for name in fitted.ranges.parameters if name in changes}
    paths = with_parameters(pipe, paths, ranged) if ranged else paths
    is_asked = bool(changes) or any(getattr(args, name) is not None for name in _OF_A_QUOTE)
    problem = _problem_of(pipe, args.saved, is_asked)
    problem = problem and moved(problem, changes)
    valuation = value_at(pipe, paths, rights_used=used)
    frame = valuation.to_frame()

    if args.csv:
        write_file(args.csv, frame.rename(columns=as_cell).to_csv)
    if figure is not None:
        ValuationDisplay(valuation).plot(figure.subplots(3, sharex=True))
        figure.suptitle(printable(Path(args.file).name), parse_math=False)
        write_file(args.plot, figure.savefig)
    if not args.json:
        rows = frame.tail(N_SHOWN * valuation.y[0, 0].size).rename(columns=printable)
        show(f"From {_day(valuation.dates[0])} by {day_count}, maturing at {valuation.horizon:g}:")
        show(rows.reset_index().to_string(index=False, float_format="{:.6g}".format))
    last = _last(valuation, frame) if args.json else {}
    if problem is not None:
        more = {"X": paths, "solver": pipe, "greeks": True, "rights_used": used}
        if args.rtol is None and args.atol is None:  # A value near zero must not take an hour.
            more["atol"] = _ATOL * fitted_state(solver_of(pipe)).design.scales.scale.min()
        quote = quote_for(problem, args, **more)
        day = _day(record_of(paths).dates[-1])
        last |= {"date": day, "time": paths.times[-1].item()} | as_numbers(quote)
        if not args.json:
            market = ", in the market of --set" if changes else ""
            show(f"\nQuote for {day}{market}:\n{as_text(quote)}")
    if args.json:
        show(as_json(last))


def _problem_of(pipe: Any, file: str, is_needed: bool) -> FBSDE | None:
    """Return the problem, if the solver has one that `price` takes."""
    cause = "It was fitted to arrays, or saved before solvers kept their problem."
    try:
        problem = solver_of(pipe).problem_
    except AttributeError as error:
        problem, cause = None, f"{error}."
    if problem is None and is_needed:
        raise ValueError(
            f"A quote needs the model, and {file} holds none. {cause} Fit it again, or call "
            "sigbsde.price."
        )
    is_mean_field = problem is not None and getattr(problem.forward, "mean_of", None)
    return None if is_mean_field and not is_needed else problem


def moved(problem: FBSDE, changes: dict[str, Any]) -> FBSDE:
    """Return it with --set's arguments: the catalogue's, or else its model's and `discount`."""
    if not changes:
        return problem
    if starts := sorted(_STARTS & set(changes)):
        raise ValueError(f"--set {starts[0]} would do nothing: the states come from the file.")
    if (call := call_behind(problem)) is not None:
        return call(**changes)
    others = {name: value for name, value in changes.items() if name != "discount"}
    has_own_rate = problem.driver is not None and not named_by(problem.driver, 4).get("rate")
    if "rate" in others and (
        has_own_rate or (problem.discount is not None and "discount" not in changes)
    ):
        message = (
            "--set rate moves the model's growth alone. The discount moves with --set discount=, "
            "and a driver's own numbers do not move."
        )
        warn_of([message])
    forward = problem.forward.__replace__(**others)
    return replace(problem, forward=forward, discount=changes.get("discount", problem.discount))


def _load(file: str) -> tuple[Any, Segmentation]:
    try:
        pipe = joblib.load(file)
    except OSError:
        raise
    except Exception as error:  # Unpickling another kind of file can raise anything.
        raise ValueError(f"{file} cannot be loaded as a saved pipeline: {error}") from error
    solver_of(pipe)
    if not isinstance(first := steps_of(pipe)[0], SignatureTransformer):
        raise ValueError(f"{file} must hold the whole pipeline, with its SignatureTransformer.")
    return pipe, segmentation_of(first)


def _read(args: argparse.Namespace, fitted: Segmentation) -> pd.DataFrame:
    """A column for each state. Those that are named as the states go by name, else by position."""
    columns = args.column or (list(fitted.names or ()) if fitted.n_states > 1 else [None])
    if len(columns) != fitted.n_states:
        raise ValueError(
            f"The solver has {fitted.n_states} states, so give --column that many times."
        )
    try:
        prices = read_prices(args.file, columns, **{name: getattr(args, name) for name in _READING})
    except ValueError as error:  # Its cures name keywords, which are options here.
        message = re.sub(r"\b(dayfirst|yearfirst)=False", r"--no-\1", str(error))
        message = re.sub(r"\b(column|dayfirst|yearfirst|encoding)=(True)?", r"--\1", message)
        raise ValueError(message.replace("decimal='", "--decimal '")) from None
    is_named = fitted.names is not None and set(columns) == set(fitted.names)
    return prices if is_named else prices.set_axis(range(len(columns)), axis=1)


def _day(stamp: pd.Timestamp) -> str:
    return (stamp.date() if stamp == stamp.normalize() else stamp).isoformat()


def _last(valuation: Valuation, frame: pd.DataFrame) -> dict[str, Any]:
    """Return the last date's figures for JSON."""
    names = {"value": "y", "error": "y_error", "delta": "delta", "gamma": "gamma"}
    figures = {name: getattr(valuation, field)[0, -1] for name, field in names.items()}
    for name in frame.columns.intersection(_OF_EVENTS):
        figures[name] = frame[name].to_numpy().reshape(valuation.y.shape)[0, -1]
    when = {"date": _day(valuation.dates[-1]), "time": valuation.times[-1]}
    return when | without_lone_state(figures)
