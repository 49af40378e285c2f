"""Requests for too much memory are refused, under `ulimit` and in containers too."""

import numpy as np
import psutil
import pytest
from support import limited, undertrained

from sigbsde import _checks
from sigbsde.__main__ import _main
from sigbsde.command import _catalogue

pytestmark = [undertrained, pytest.mark.skipif(not psutil.LINUX, reason="uses Linux's limits")]


@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_memory_check_respects_ulimit(kind, field):
    used = getattr(psutil.Process().memory_info(), field)
    with limited(getattr(psutil, kind), used + 200_000_000):
        _checks.check_memory("This", 20_000_000, "Ask for less.")
        with pytest.raises(MemoryError, match=r"300 MB of memory.* MB is free\. Ask for less"):
            _checks.check_memory("This", 300_000_000, "Ask for less.")


def test_the_memory_check_respects_a_container(tmp_path, monkeypatch):
    monkeypatch.setattr(_checks, "_CONTAINER_LIMITS", [limit := tmp_path / "memory.max"])
    limit.write_text("max\n")
    _checks.check_memory("This", 20_000_000, "")
    limit.write_text("21000000\n")
    with pytest.raises(MemoryError, match="20 MB of memory"):
        _checks.check_memory("This", 20_000_000, "")


def test_the_command_runs_out_of_memory_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(_catalogue, "_fit", lambda *_: np.empty(2**58))
    with pytest.raises(SystemExit, match="2"):
        _main(["european-call"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in line
    assert "fewer --paths" in line
