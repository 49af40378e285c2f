"""Printing to a console, a log or a pipe, whatever its encoding."""

import contextlib
import os
import sys
from typing import TextIO

# Any other character that the encoding lacks is printed as an escape, such as \u03a3.
_IN_ASCII = {"±": "+/-", "–": "-", "−": "-"}


def printable(text: str) -> str:
    """Put `text` on one line and escape its control characters, which could drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))


def show(text: str) -> None:
    """Print a result. A reader that has closed the pipe, as ``head`` does, is not an error."""
    with contextlib.suppress(BrokenPipeError):
        _print(text, sys.stdout)


def complain(message: str) -> None:
    """Print a warning or an error on one line. A log that cannot take it must not stop a fit."""
    with contextlib.suppress(OSError):
        _print(f"sigbsde: {printable(message)}", sys.stderr)


def _print(text: str, stream: TextIO | None) -> None:
    """Print `text`, spelling in ASCII each character that the stream's encoding lacks."""
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    spelled = (
        c if c.encode(encoding, "ignore") else _IN_ASCII.get(c, ascii(c)[1:-1]) for c in text
    )
    try:
        print("".join(spelled), file=stream, flush=True)
    except OSError:
        # Discard what is buffered, or Python would fail on it again at exit.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
