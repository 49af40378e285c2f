"""What the benchmarks share: fitting, timing, and writing tables into the docs."""

import re
import resource
import time
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from joblib.externals.loky import ProcessPoolExecutor
from sklearn.pipeline import Pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer

DOCS = Path(__file__).resolve().parents[2] / "docs"
# The defaults were chosen on other seeds.
SEEDS = (1, 2, 3)


def pipeline(problem, seed, signature, **solver):
    regressor = BSDESolverRegressor(
        problem.driver,
        obstacle=problem.obstacle,
        exercise_times=problem.exercise_times,
        verbose=False,
        random_state=seed,
        **solver,
    )
    return Pipeline(
        [("sig", SignatureTransformer(verbose=False, **signature)), ("bsde", regressor)]
    )


def solve(problem, n_paths, n_steps, seed, signature, **solver):
    X, y = problem.simulate(n_paths, n_steps, seed, verbose=False)
    return pipeline(problem, seed, signature, **solver).fit(X, y)


def on_both_cores(function, jobs):
    """For accuracy runs: two workers with a thread each get through more than one with two."""
    return Parallel(n_jobs=2, batch_size=1)(delayed(function)(*job) for job in jobs)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def best_times(*functions, repeats=5):
    """The least time of each, taking turns so that a busy spell hits them alike."""
    return np.min([[timed(f)[0] for f in functions] for _ in range(repeats)], axis=0)


def _measured(function, *args):
    seconds, result = timed(function, *args)
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts from the parent's peak.
        return seconds, 1024e-9 * int(re.search(r"VmHWM:\s+(\d+)", status.read_text())[1]), result
    return seconds, 1e-9 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, result


def in_new_process(function, *args):
    """The seconds, the peak resident gigabytes of the whole process, and the result."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(_measured, function, *args).result()


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def percent(fraction, digits=3):
    return f"{100 * fraction:.{digits}f} %"


def show(name, header, rows):
    """Print a table, and return its text."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    return table


def publish(name, header, rows):
    """Print a table, and put it between its markers in the docs."""
    table, opening = show(name, header, rows), f"<!-- table: {name} -->"
    for page in DOCS.glob("benchmarks/*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(opening)
        if found:
            after = rest[rest.index("<!-- end -->") :]
            page.write_text(f"{before}{opening}\n\n{table}\n\n{after}", encoding="utf-8")
            return
    raise LookupError(f"No page in {DOCS} has {opening}.")
