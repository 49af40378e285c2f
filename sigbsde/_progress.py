"""Progress bars that keep quiet in logs and in parallel workers."""

import multiprocessing
import sys
import threading

from tqdm import tqdm

from sigbsde._types import Verbose


def _someone_is_watching() -> bool:
    in_worker = (
        multiprocessing.parent_process() is not None
        or threading.current_thread() is not threading.main_thread()
    )
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return not in_worker and (on_terminal or "ipykernel" in sys.modules)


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
        delay=0.3 if automatic else 0,
    )
