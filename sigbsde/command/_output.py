"""The command's output: text for a console, a log or a pipe in any encoding, JSON and figures."""

import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

# Any other character that the encoding lacks is printed as an escape, such as \u03a3.
_IN_ASCII = {"±": "+/-", "–": "-", "−": "-"}


def printable(text: str) -> str:
    """Put `text` on one line and escape its control characters, which could drive a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))


def show(text: str) -> None:
    """Print a result. A reader that has closed the pipe, as ``head`` does, is not an error."""
    with contextlib.suppress(BrokenPipeError):
        _print(text, sys.stdout)


def as_json(results: dict[str, Any]) -> str:
    """Return numbers, arrays and text as JSON, which has null in the place of NaN."""
    null = np.array(None)
    return json.dumps({k: np.where(pd.isna(v), null, v).tolist() for k, v in results.items()})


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


def new_figure(file: Path) -> Any:
    """Return an empty figure, having checked that it can be saved in the format of `file`."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install matplotlib.") from error

    figure = Figure(figsize=(11, 8), layout="constrained")
    if file.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {file} needs a picture's ending, such as .png or .pdf.")
    return figure
