"""The commands' options. This module imports no solver, so that ``--help`` is quick."""

import argparse
import ast
import os
from pathlib import Path
from typing import Any, NoReturn

from sigbsde.command._output import complain
from sigbsde.market._day_count import DAY_COUNTS
from sigbsde.saving._files import is_written_in_place

# The default of --paths. Four times as many halve the standard error, at a cost in time and memory.
N_PATHS = 100_000
# The last dates that are printed, and the paths that are drawn. More crowd the screen.
N_SHOWN = 5


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(message)
        self.exit(2)


def _new_file(text: str) -> Path:
    """Return the path of a file that can be written, so that no fit is made only to be lost."""
    file = Path(text)
    folder = file.resolve().parent
    if file.is_dir() or not folder.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists")
    needed = [file] if is_written_in_place(file) else filter(Path.exists, (file, folder))
    if not all(os.access(path, os.W_OK) for path in needed):
        raise argparse.ArgumentTypeError(f"{text!r} is read-only, or its folder is; name another")
    return file


def _count(text: str) -> int:
    if not text.replace("_", "").isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a positive whole number, got {text!r}")
    return int(text)


def _keyword(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return name, value


def _add_quote_options(parser: Parser, settable: str) -> None:
    add = parser.add_argument
    add("--set", type=_keyword, action="append", default=[], metavar="NAME=VALUE",
        help=f"{settable}, such as sigma=0.3; may be repeated")  # fmt: skip
    add("--atol", type=float, help="an absolute accuracy that adds to --rtol, for values near zero")
    add("--max-time", type=float, metavar="SECONDS", help="when to give up on that accuracy")
    add("--jobs", type=int, metavar="N", help="a quote's workers; -1 for all cores")
    add("--seed", type=int, default=0, help="default: %(default)s")


def catalogue_parser() -> Parser:
    parser = Parser(
        prog="sigbsde",
        description="Solve a problem from the catalogue.",
        epilog="To value a price file with a saved solver, see sigbsde value --help.",
    )
    add = parser.add_argument
    add("problem", nargs="?", help="a name from --list")
    add("--list", action="store_true", help="list the problems")
    add("--price", action="store_true", help="give the quote alone, and train only what it needs")
    add("--greeks", action="store_true", help="with --price, delta and gamma too")
    _add_quote_options(parser, "a parameter of the problem")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--rtol", type=float, help="solve to this relative accuracy, choosing what is not given")
    size("--paths", type=_count, help=f"default: {N_PATHS}")
    add("--steps", type=_count, help="default: 50 a segment, or 10 with many states")
    add("--segments", type=_count, help="default: about 20, or 5 with many states")
    add("--order", type=_count, help="default: 3, or 1 with many states")
    add("--epochs", type=_count, help="at the most; default: the solver's")
    add("--plot", type=_new_file, metavar="FILE", help="write a picture of the fit")
    add("--save", type=_new_file, metavar="FILE", help="save the pipeline with joblib")
    add("--json", action="store_true", help="print the result as JSON")
    return parser


def value_parser() -> Parser:
    about = "Value a contract on each date of a price file, with a saved solver."
    parser = Parser(prog="sigbsde value", description=about)
    add = parser.add_argument
    add("saved", metavar="SAVED", help="a fitted pipeline from joblib.dump; loading it runs code")
    add("file", metavar="FILE", help="dated prices in CSV, text or xlsx")
    add("--column", action="append", help="by default the close; repeat it for several states")
    add("--start", metavar="YYYY-MM-DD", help="the contract's first date; by default the file's")
    add("--rights-used", nargs="*", metavar="YYYY-MM-DD", help="when several rights were used")
    add("--day-count", choices=DAY_COUNTS, help="default: act/365, or bus/252 with --calendar")
    add("--calendar", metavar="CODE", help="an exchange whose holidays take no time, such as XNYS")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="how to read 01/02/2025")
    add("--yearfirst", action=argparse.BooleanOptionalAction, help="how to read 20/06/15")
    add("--decimal", choices=[".", ","], metavar="MARK", help="how to read 1.234: . or ,")
    add("--encoding", help="such as cp1251, if the file is not in UTF-8 or Windows-1252")
    add("--rtol", type=float, help="the relative accuracy of the quote for the last date")
    _add_quote_options(parser, "for that quote, a parameter that has moved")
    add("--steps", type=_count, help="the whole life's steps, if they are part of the contract")
    add("--plot", type=_new_file, metavar="FILE", help="draw all dates")
    add("--csv", type=_new_file, metavar="FILE", help="write all dates")
    add("--json", action="store_true", help="print the last date as JSON")
    return parser
