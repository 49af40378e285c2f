"""The time to an accuracy, for `price` and for the best simple method of each problem."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import entrants
import numpy as np
import peers
import published
from harness import SEEDS, percent, publish, timed

from sigbsde import Paths, price, problems

# QuantLib's sampling ends with the first run that takes longer than this.
PEER_TIME = 45


def _doubling(method, truth, seeds, target):
    """The seconds and the worst seed's error as the paths double, until three are on target."""
    seconds, errors = [0.0], []
    while seconds[-1] < PEER_TIME and max([1, 1, 1, *errors][-3:]) > target:
        runs = np.array([timed(method, 2 ** (8 + len(errors)), seed) for seed in seeds])
        seconds.append(np.median(runs[:, 0]))
        errors.append(np.abs(runs[:, 1] / truth - 1).max())
    return np.array(seconds[1:]), np.array(errors)


def _reached(seconds, errors, target):
    """When the error came within the target to stay, or NaN."""
    stays = np.maximum.accumulate(errors[::-1])[::-1] <= target
    return seconds[stays.argmax()] if stays.any() else np.nan


def _cell(seconds):
    return (
        f"{1e3 * seconds:.2g} ms"
        if seconds < 0.0995
        else f"{seconds:.2g} s"
        if seconds < 10
        else f"{seconds:.0f} s"
    )


def _cold(name, rtol):
    """The seconds of a whole new process, with its imports. Numba's kernels are on disk."""
    code = f"import entrants; entrants.quote({name!r}, {rtol}, {SEEDS[0]})"
    return timed(
        subprocess.run, [sys.executable, "-c", code], check=True, cwd=Path(__file__).parent
    )[0]


def _row(name, rtol, peer, theirs):
    """`theirs` is the peer's seconds, or a function of a seed that takes turns with `price`."""
    entrants.quote(name, 0.05, 0)
    ours, others = [], []
    for seed in range(31, 40):
        seconds, quote = timed(entrants.quote, name, rtol, seed)
        assert quote.converged
        ours.append(seconds)
        others.append(timed(theirs, seed)[0] if callable(theirs) else theirs)
        if len(ours) >= len(SEEDS) and sum(ours) > 6:
            break
    ours, others = np.median(ours), np.median(others)
    row = [
        name,
        percent(rtol, 2),
        peer,
        _cell(others),
        _cell(ours),
        f"{others / ours:.2g}×" if others < 10 * ours else f"{others / ours:.0f}×",
    ]
    print(*row, quote, sep=" | ", flush=True)
    return [*row, _cell(_cold(name, rtol))]


def _judged(name, peer, seconds, errors, *targets):
    """Rows for a peer without a bar. Where it stops short, a quarter more than its last error."""
    print(name, np.c_[seconds, errors][:: max(1, len(seconds) // 10)], sep="\n", flush=True)
    targets = [t if errors[-1] <= t else 1.25 * errors[-1] for t in targets]
    return [_row(name, target, peer, _reached(seconds, errors, target)) for target in targets]


def _trained(method, truth):
    seconds, values = method(SEEDS[0])
    return seconds, np.abs(values / truth - 1)


def main():
    asian = np.mean([peers.asian(2**18, 1_000 + seed) for seed in range(8)])
    worst_of = peers.with_a_bar(peers.WORST_OF, 1e-5, 1_000)
    rows = [
        _row(name, 1e-4, "NumPy, with a bar", partial(peers.with_a_bar, terms, 1e-4))
        for name, terms in (
            ("call", peers.CALL),
            ("Asian on 50 dates", peers.ASIAN),
            ("worst-of-five put", peers.WORST_OF),
        )
    ]
    for name, method, truth, targets in (
        ("worst-of-five put", peers.worst_of, worst_of, [1e-3]),
        ("daily barrier", peers.daily_barrier, published.up_and_out_call().reference, [1e-3]),
        ("Bermudan put", peers.bermudan_put, problems.bermudan_put().reference, [1e-3, 1e-4]),
        ("max-call, d = 5", peers.max_call, 26.159, [1e-4]),
    ):  # QuantLib's Sobol points are not scrambled, so one seed serves.
        rows += _judged(
            name, "QuantLib", *_doubling(method, truth, SEEDS[:1], min(targets)), *targets
        )
    for name, method in (
        ("HJB, d = 100", peers.hjb),
        ("default risk, d = 100", peers.default_risk),
    ):
        rows += _judged(
            name, "DeepBSDE", *_trained(method, entrants.PROBLEMS[name]().reference), 1e-4
        )
    for name, method, truth, target in (
        ("Asian on 50 dates", peers.asian, asian, 1e-4),
        ("lookback", peers.lookback, problems.lookback_call().reference, 1e-3),
    ):
        rows += _judged(
            name, "its own formulas", *_doubling(method, truth, range(20), target), target
        )
    publish(
        "race", ["problem", "error", "peer", "its time", "`price`", "faster", "`price`, cold"], rows
    )
    desk()


def desk():
    """A seasoned Phoenix note with its Greeks, and two workers."""
    note, rng, runs = problems.phoenix_note(), np.random.default_rng(SEEDS[0]), []
    while len(runs) < 12:
        day, whole = rng.integers(30, 700), note.forward.simulate(1, 731, rng, horizon=note.horizon)
        X = Paths(whole.states[:, : day + 1], times=whole.times[: day + 1])
        seconds, quote = timed(price, note, X, rtol=5e-4, greeks=True, random_state=rng)
        if quote.error:  # Else it has been called.
            runs.append((seconds, quote.error / quote.value, quote.delta_error.max()))
    seconds, bar, delta = np.max(runs, axis=0)
    rows = [
        [
            "a seasoned Phoenix note with its Greeks, on 12 paths and days",
            f"median {_cell(np.median(runs, axis=0)[0])}, at most {_cell(seconds)}; bars of at "
            f"most {percent(bar)} and, for the three deltas, {delta:.4f}",
        ]
    ]
    for name, rtol in (("daily barrier", 1e-3), ("Phoenix note", 3e-5)):
        entrants.quote(name, 2 * rtol, 0, n_jobs=2)
        one, two = np.sum(
            [
                [timed(entrants.quote, name, rtol, seed, n_jobs=n)[0] for n in (1, 2)]
                for seed in SEEDS
            ],
            axis=0,
        )
        rows.append(
            [
                f"two workers, {name} to {percent(rtol)}",
                f"{one / two:.2f}× as fast as one, which takes {_cell(one / len(SEEDS))}",
            ]
        )
    publish("desk-speed", ["work", "measured"], rows)
