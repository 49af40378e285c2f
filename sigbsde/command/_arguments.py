"""What the commands share."""

import argparse
from pathlib import Path
from typing import Any, NoReturn


def printable(text: str) -> str:
    """Text from a user's file must not drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))


def one_line(message: str) -> str:
    return f"sigbsde: {printable(message)}\n"


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, one_line(message))


def new_file(text: str) -> Path:
    file = Path(text)
    if file.is_dir() or not file.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists")
    return file


def new_figure(file: Path) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("--plot needs matplotlib: pip install matplotlib.") from error

    figure = Figure(figsize=(11, 8), layout="constrained")
    if file.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot {file} needs a picture's ending, such as .png or .pdf.")
    return figure
