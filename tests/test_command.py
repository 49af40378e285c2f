import json
import subprocess
import sys

import joblib
import pytest
from support import undertrained

from sigbsde import problems
from sigbsde.__main__ import _main

pytestmark = undertrained


def test_solve_plot_and_save(tmp_path):
    arguments = "lookback-call --paths 2000 --steps 40 --epochs 2 --set sigma=0.3 --json"
    arguments += " --plot out.png --save solver.joblib"
    command = [sys.executable, "-m", "sigbsde", *arguments.split()]
    result = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert result["reference"] == problems.lookback_call(0.3).reference
    assert abs(result["y0"] - result["reference"]) < 4 * result["y0_stderr"]
    assert joblib.load(tmp_path / "solver.joblib")[-1].y0_ == result["y0"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "n_lines"), [("asian-book", 9), ("bermudan-put", 2), ("hjb", 1)])
def test_other_kinds_of_problem(name, n_lines, capsys):
    _main([name, "--paths", "200", "--epochs", "1"])
    printed = capsys.readouterr().out
    assert printed.startswith("Y0 = ")
    assert len(printed.splitlines()) == n_lines


def test_list_and_help(capsys):
    _main(["--list"])
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == [name.replace("_", "-") for name in problems.__all__]
    with pytest.raises(SystemExit, match="0"):
        _main(["--help"])
    assert "--paths" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "name a problem"),
        ("lookback", "no problem 'lookback'"),
        ("hjb --paths -5", "--paths"),
        ("hjb --paths many", "--paths"),
        ("hjb --seed -1", "random_state"),
        ("hjb --set colour=1", "colour"),
        ("hjb --save no/such/file", "--save"),
        ("hjb --plot out.doc", "--plot"),
        ("hjb --paths 50 --steps 2", "more segments than"),
    ],
)
def test_a_bad_argument_gives_one_line(arguments, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        _main(arguments.split())
    printed, (line,) = (text.splitlines() for text in capsys.readouterr())
    assert cause in line
    assert not printed
