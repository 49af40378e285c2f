"""Work on chunks of paths in threads; NumPy and the signature kernels release the GIL."""

import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral

import joblib
import numpy as np
from tqdm import tqdm

from sigbsde._types import Array

_cpu_count = functools.cache(joblib.cpu_count)


def thread_count(n_jobs: int | None) -> int:
    """Read `n_jobs` as joblib does, except that None means this process's share of the cores."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}.")
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    # joblib's and Dask's workers are told their share of the cores through this variable.
    share = os.environ.get("OMP_NUM_THREADS", "")
    cores = min(int(share), _cpu_count()) if share.isdigit() else _cpu_count()
    return max(1, cores + 1 + (n_jobs or -1))


def for_each_chunk(
    work: Callable[[Array], None], chunks: Sequence[Array], n_jobs: int | None, bar: tqdm
) -> None:
    """Call `work` on each chunk of rows, in threads. An error cancels the chunks not yet begun."""
    keep_scratch_memory()
    pool = ThreadPoolExecutor(thread_count(n_jobs))
    try:
        context = contextvars.copy_context()  # It holds NumPy's errstate.
        each = pool.map if len(chunks) > 1 else map
        results = each(lambda chunk: context.copy().run(work, chunk), chunks)
        for chunk, _ in zip(chunks, results, strict=True):
            bar.update(len(chunk))
    finally:
        pool.shutdown(cancel_futures=True)
        bar.close()


@functools.cache
def keep_scratch_memory() -> None:
    """Allocate and free one large block, so that glibc reuses smaller blocks between chunks.

    glibc returns a freed block to the system unless it has freed a larger one before, and getting
    those pages back for each chunk doubles the time.
    """
    # A larger block keeps more memory in the process, and glibc ignores one above 32 MiB.
    np.empty(30 * 2**20, dtype=np.uint8)
