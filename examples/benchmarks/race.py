"""The time to an accuracy, for `solve` and for the best simple method of each problem."""

import warnings
from dataclasses import replace

import numpy as np
import peers
import published
from harness import SEEDS, percent, publish, timed

from sigbsde import FBSDE, GeometricBrownianMotion, problems, running_integral, solve

TARGETS, MAX_TIME = (1e-3, 1e-4), 120
# Sampling ends with the first run that takes longer than this.
PEER_TIME = 30


def asian():
    return FBSDE(
        GeometricBrownianMotion(100.0, 0.05, 0.2),
        lambda times, states: np.maximum(states[:, 1:, 0].mean(axis=1) - 100, 0),
        lambda t, x, y, z: -0.05 * y,
        functionals=(running_integral,),
        reference=np.mean([peers.asian(2**18, 1_000 + seed) for seed in range(8)]),
    )


def _doubling(method, truth, seeds):
    """The seconds and the worst seed's error, as the paths double."""
    seconds, errors = [0.0], []
    while seconds[-1] < PEER_TIME and max(errors[-2:] or [1]) > min(TARGETS):
        runs = np.array([timed(method, 2 ** (8 + len(errors)), seed) for seed in seeds])
        seconds.append(np.median(runs[:, 0]))
        errors.append(np.abs(runs[:, 1] / truth - 1).max())
    return np.array(seconds[1:]), np.array(errors)


def sobol(method):
    return lambda truth: _doubling(method, truth, range(20))


def quantlib(method):
    """Its Sobol points are not scrambled, so all seeds agree."""
    return lambda truth: _doubling(method, truth, SEEDS[:1])


def trained(method):
    def run(truth):
        seconds, values = method(SEEDS[0])
        return seconds, np.abs(values / truth - 1)

    return run


def _reached(seconds, errors, target):
    """When the error came within the target to stay, or None."""
    stays = np.maximum.accumulate(errors[::-1])[::-1] <= target
    return seconds[stays.argmax()] if stays.any() else None


def _solved(problem, n_steps, rtol, **params):
    options = {"n_steps": n_steps, "max_time": MAX_TIME, "bsde__verbose": False}
    with warnings.catch_warnings(action="ignore"):
        seconds, pipe = timed(solve, problem, rtol, random_state=SEEDS[0], **options, **params)
    bar, error = pipe[-1].y0_error_ / abs(pipe[-1].y0_), pipe[-1].y0_ / problem.reference - 1
    print(f"  rtol {rtol:.2g}: {seconds:.1f} s, bar {percent(bar)}, error {percent(error)}")
    return seconds, bar


def _cell(seconds):
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"


def main():
    max_call = replace(problems.bermudan_max_call(5), reference=26.159)
    cases = {
        "lookback": (problems.lookback_call(), None, sobol(peers.lookback)),
        "Asian on 50 dates": (asian(), 50, sobol(peers.asian)),
        "Bermudan put": (problems.bermudan_put(), None, quantlib(peers.bermudan_put)),
        "max-call, d = 5": (max_call, None, quantlib(peers.max_call)),
        "HJB, d = 100": (problems.hjb(), None, trained(peers.hjb)),
        "default risk, d = 100": (published.default_risk(), None, trained(peers.default_risk)),
    }
    _solved(problems.european_call(), None, 0.1)  # This loads the kernels.
    rows, at_equal_error = [], []
    for name, (problem, n_steps, peer) in cases.items():
        times, errors = peer(problem.reference)
        print(name, np.c_[times, errors][:: max(1, len(times) // 10)], sep="\n", flush=True)
        rows.append([name])
        for target in TARGETS:
            seconds, bar = _solved(problem, n_steps, target)
            rows[-1].append(_cell(seconds) if bar <= target else f"no: {percent(bar)}")
            reached = _reached(times, errors, target)
            rows[-1].append(f"no: {percent(errors[-1])}" if reached is None else _cell(reached))
        if errors[-1] > min(TARGETS):
            # A quarter more than its last error, which it may have neared long before its end.
            rtol = 1.25 * errors[-1]
            theirs = _reached(times, errors, rtol)
            ours = [_solved(problem, n_steps, rtol, **p)[0] for p in ({}, {"bsde__max_epochs": 1})]
            at_equal_error.append([name, percent(rtol, 2), _cell(theirs)])
            at_equal_error[-1] += [
                f"{_cell(seconds)} ({theirs / seconds:.2g}×)" for seconds in ours
            ]
    columns = [f"{who}, {100 * target:g} %" for target in TARGETS for who in ("`solve`", "peer")]
    publish("race", ["problem", *columns], rows)
    header = ["problem", "error", "peer", "`solve`", "with `bsde__max_epochs=1`"]
    publish("equal-error", header, at_equal_error)
