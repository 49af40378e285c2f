"""Checks of the arguments that both commands take, made before any work is done."""

import argparse
import os
from pathlib import Path
from typing import Any, NoReturn

from sigbsde.command._console import complain


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(message)
        self.exit(2)


def new_file(text: str) -> Path:
    """Return the path of a file that can be written, so that no fit is made only to be lost."""
    file = Path(text)
    folder = file.resolve().parent
    if file.is_dir() or not folder.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists")
    if not os.access(file if file.exists() else folder, os.W_OK):
        raise argparse.ArgumentTypeError(f"{text!r} is read-only, or its folder is; name another")
    return file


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
