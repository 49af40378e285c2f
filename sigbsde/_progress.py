"""Progress bars that keep quiet in logs and in parallel workers."""

import multiprocessing
import sys
import threading

from tqdm import tqdm

from sigbsde._types import Verbose

# Seconds before an automatic bar appears. Less makes quick calls flash a bar; more looks stalled.
_DELAY = 0.3


def _someone_is_watching() -> bool:
    """Return whether this is the main thread, and its stderr a terminal or a notebook's cell."""
    in_worker = (
        multiprocessing.parent_process() is not None
        or threading.current_thread() is not threading.main_thread()
    )
    in_notebook = any(cls.__module__.startswith("ipykernel") for cls in type(sys.stderr).__mro__)
    try:
        return not in_worker and (in_notebook or sys.stderr.isatty())
    except (AttributeError, ValueError):  # It is None, closed, or a logger's adapter.
        return False


def progress_bar(
    label: str, total: int | None, unit: str, verbose: Verbose, initial: int = 0
) -> tqdm:
    """Open a bar. With ``"auto"`` it shows only to a person, and only for work that takes time."""
    if isinstance(verbose, str) and verbose != "auto":
        raise ValueError(f"verbose must be True, False or 'auto', got {verbose!r}.")
    automatic = verbose == "auto"
    return tqdm(
        desc=label,
        total=total,
        initial=initial,
        unit=unit,
        disable=not (_someone_is_watching() if automatic else verbose),
        delay=_DELAY if automatic else 0,
    )
