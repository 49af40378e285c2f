"""`price` on several workers: one answer, a worker lost, Ctrl-C, and a memory that stays flat."""

import os
import signal
import subprocess
import sys
import time
import tracemalloc
from dataclasses import replace

import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from sigbsde import AccuracyWarning, price, problems

NOTE = problems.phoenix_note()


def figures(problem=NOTE, **options):
    quote = price(problem, rtol=2e-4, random_state=0, **options)
    return quote.value, quote.error


def dying_once(file):
    """Return the note, with a payoff that kills the first worker that calls it."""
    parent = os.getpid()

    def terminal(times, states):
        if os.getpid() != parent and not file.exists():
            file.touch()
            os._exit(1)
        return NOTE.terminal(times, states)

    return replace(NOTE, terminal=terminal)


def test_threads_give_the_same_quote():
    with joblib.parallel_config("threading"):
        one, two = (price(NOTE, greeks=True, n_jobs=n, random_state=0) for n in (1, 2))
    assert one.to_frame().equals(two.to_frame())


@pytest.mark.long
def test_processes_give_the_same_quote_though_one_dies(tmp_path):
    assert figures(dying_once(tmp_path / "died"), n_jobs=2) == figures()
    assert (tmp_path / "died").exists()


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_quote_though_a_worker_is_lost(tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**options) as cluster, Client(cluster), joblib.parallel_config("dask"):
        found = figures(dying_once(tmp_path / "died"), n_jobs=-1)
    assert (tmp_path / "died").exists()
    assert found == figures()


@pytest.mark.long
def test_a_network_runs_on_workers_too():
    one, two = (
        price(problems.good_deal_call(), rtol=2e-4, n_jobs=n, random_state=0) for n in (1, 2)
    )
    assert two.value == pytest.approx(one.value, rel=1e-6)


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGINT for another process.")
def test_ctrl_c_stops_the_workers():
    code = """
import signal, time
from sigbsde import price, problems
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    price(problems.phoenix_note(), rtol=1e-9, max_time=100, n_jobs=2)
except KeyboardInterrupt:
    print("stopped", flush=True)
    time.sleep(100)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True
    ) as process:

        def work():
            return sum(child.cpu_times().user for child in psutil.Process(process.pid).children())

        try:
            while work() < 8 and process.poll() is None:
                time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stopped\n"
            before = work()
            time.sleep(1)
            assert work() - before < 0.2
        finally:
            process.kill()


def test_memory_does_not_grow_with_the_paths():
    peaks, errors = [], []
    figures()
    for seconds in (0.2, 2.0):
        tracemalloc.start()
        with pytest.warns(AccuracyWarning):
            errors.append(price(NOTE, rtol=1e-9, max_time=seconds, random_state=0).error)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert errors[1] < errors[0]
    assert np.max(peaks) < 30e6
