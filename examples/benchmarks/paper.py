"""The tables and the lookback study of Feng, Luo and Zhang, rerun with scheme="euler"."""

import warnings
from dataclasses import replace

import numpy as np
from harness import DOCS, on_both_cores, pipeline, publish, show
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

from sigbsde import problems

N_PATHS = 100_000
BUDGET = {"max_epochs": 4, "batches_per_epoch": 200, "batch_size": 256, "tol": 0}


def _run(problem, method, n_steps, n_segments=None):
    """Y0, its standard error, and the seconds of training."""
    signature = {"order": 3, "n_segments": n_segments}
    if n_segments is None:  # A segment a step: the network sees the raw states.
        signature = {"order": 1, "n_segments": n_steps}
    elif method == "LogSig-LSTM":
        signature["kind"] = "logsignature"
    network = "mlp" if method == "feed-forward" else "lstm"
    # With no weights shared between steps, small layers keep the time comparable.
    layers = (32, 32) if network == "mlp" else (32,)
    pipe = pipeline(
        problem, 1, signature, scheme="euler", network=network, hidden_layer_sizes=layers, **BUDGET
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The budget is fixed on purpose.
        solver = pipe.fit(*problem.simulate(N_PATHS, n_steps, 1))[-1]
    return solver.y0_, solver.y0_stderr_, sum(solver.history_[:, "dur"])


def _table(name, cases, quoted=(), write=publish):
    """`cases` has rows (label, problem, method, steps, segments, the paper's value)."""
    # The longest first, so that both workers finish together.
    queue = sorted(range(len(cases)), key=lambda i: -(cases[i][4] or cases[i][3]))
    results = dict(zip(queue, on_both_cores(_run, [cases[i][1:5] for i in queue]), strict=True))
    rows = list(quoted)
    for i, (label, problem, method, n_steps, n_segments, printed) in enumerate(cases):
        y0, stderr, seconds = results[i]
        digits = 2 - int(np.floor(np.log10(problem.reference))) + 2
        rows.append([
            f"{label} {method}".strip(),
            n_steps,
            n_segments or "",
            printed,
            f"{y0:.{digits}f} ± {stderr:.{digits}f}",
            f"{100 * (y0 / problem.reference - 1):+.2f} %",
            f"{seconds:.0f} s",
        ])  # fmt: skip
    write(name, ["method", "steps", "segments", "paper", "Y0", "error", "training"], rows)
    return [results[i] for i in range(len(cases))]


def tables():
    ask = problems.good_deal_call()
    printed = {100: "25.48", 500: "25.46", 1_000: "25.46", 5_000: "25.45"}
    cases = [("", ask, "Sig-LSTM", n, 5, value) for n, value in printed.items()]
    _table("paper-good-deal", [("", ask, "feed-forward", 100, None, "25.526"), *cases])

    designs = [("raw LSTM", n, None) for n in (100, 200)]
    designs += [("Sig-LSTM", n, 5) for n in (100, 500, 5_000)]
    printed = {"bid": "9.59 9.58 9.53 9.527 9.50", "ask": "12.17 12.41 12.48 12.52 12.57"}
    regression = {"bid": ("9.74", "9.62"), "ask": ("12.16", "12.25")}
    _table(
        "paper-heston",
        [
            (f"{side},", problems.heston_uncertain_call(side), *design, value)
            for side, values in printed.items()
            for design, value in zip(designs, values.split(), strict=True)
        ],
        quoted=[
            [f"{side}, MARS", n, "", value, "not rerun", "", ""]
            for side, values in regression.items()
            for n, value in zip((25, 100), values, strict=True)
        ],
    )

    game = problems.zero_sum_game()
    printed = {100: "0.986 0.9979 0.9988", 1_000: "0.987 0.9982 0.9991 0.9997"}
    _table(
        "paper-game",
        [
            ("", game, "Sig-LSTM", n, n_segments, value)
            for n, values in printed.items()
            for n_segments, value in zip((5, 20, 50, 100), values.split(), strict=False)
        ],
    )


def _discrete_lookback():
    """The paper's payoff, with its minimum on the grid, against the continuous price."""
    truth = problems.lookback_call().reference
    return replace(problems.lookback_call(monitoring="discrete"), reference=truth)


def lookback_study():
    short = _discrete_lookback()
    cases = [("T = 1,", short, "raw LSTM", n, None, "") for n in (20, 100, 500)]
    for method in ("Sig-LSTM", "LogSig-LSTM"):
        cases += [
            ("T = 1,", short, method, n, k, "0.6 % off" if (n, k) == (5_000, 20) else "")
            for k in (5, 20)
            for n in (100, 500, 5_000)
        ]
    results = _table("paper-lookback", cases, write=show)

    curves = {}
    for (_, _, method, n, k, _), result in zip(cases, results, strict=True):
        curves.setdefault(f"{method}, {k} segments" if k else method, []).append((n, *result))
    figure = Figure(figsize=(10, 4), layout="constrained")
    error, time = figure.subplots(1, 2)
    for label, points in curves.items():
        n, y0, stderr, seconds = np.transpose(points)
        shortfall, noise = 100 * (1 - y0 / short.reference), 100 * stderr / short.reference
        error.errorbar(n, shortfall, noise, marker="o", label=label)
        time.loglog(n, seconds, marker="o")
    error.set(xscale="log", xlabel="steps", ylabel="shortfall of Y0 (%)")
    time.set(xlabel="steps", ylabel="seconds of training")
    error.legend()
    figure.savefig(DOCS / "figures" / "lookback_study.png", dpi=90)
