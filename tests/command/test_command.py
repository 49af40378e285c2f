import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import any_day
import joblib
import numpy as np
import pandas as pd
import pytest
from support import undertrained

import sigbsde
from sigbsde import problems
from sigbsde.__main__ import _main
from sigbsde.command._value import moved

pytestmark = undertrained


def test_solve_plot_and_save(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = "lookback-call --paths 2000 --steps 40 --epochs 2 --set sigma=0.3 --json"
    arguments += " --plot out.png --save solver.joblib"
    _main(arguments.split())
    result = json.loads(capsys.readouterr().out)
    assert result["reference"] == problems.lookback_call(0.3).reference
    assert abs(result["y0"] - result["reference"]) < 4 * result["y0_stderr"]
    assert joblib.load(tmp_path / "solver.joblib")[-1].y0_ == result["y0"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_solve_to_a_tolerance(tmp_path, capsys):
    saved, picture = tmp_path / "solver.joblib", tmp_path / "out.png"
    arguments = ["european-call", "--rtol", "0.01", "--segments", "4", "--epochs", "1"]
    _main([*arguments, "--save", str(saved), "--plot", str(picture)])
    pipe = joblib.load(saved)
    y0, error = pipe[-1].y0_, pipe[-1].y0_error_
    assert capsys.readouterr().out.startswith(f"Y0 = {y0:.7g} ± {error:.2g}")
    assert abs(y0 - problems.european_call().reference) < 2 * error < 0.02 * y0
    assert pipe[0].n_segments == 4
    assert picture.read_bytes().startswith(b"\x89PNG")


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
        ("hjb --rtol -1", "rtol"),
        ("hjb --rtol 0.1 --paths 50", "not allowed with"),
        ("hjb --max-time 5", "needs --rtol"),
        ("hjb --price --save file", "takes no --save"),
        ("hjb --greeks", "need --price"),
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


@pytest.fixture
def desk(call, tmp_path, monkeypatch):
    """A saved call and a German export of its first 40 sessions, in the working folder."""
    monkeypatch.chdir(tmp_path)
    joblib.dump(call[3], "call.joblib")
    days = pd.bdate_range("2025-03-03", periods=41).drop("2025-04-18")
    closes = pd.Series(call[0].simulate(1, 252, 4)[0].states[0, :40, 0], days).round(2)
    frame = pd.DataFrame({"=1+1": closes, "$\\x1b[2J$": 7.0}).rename_axis("Datum")
    frame.to_csv("$\\x$.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    return closes, ["value", "call.joblib", "$\\x$.csv"]


def test_value_a_price_file(desk, capsys):
    closes, arguments = desk
    arguments += ["--column", "=1+1", "--calendar", "XNYS"]
    _main([*arguments, "--json", "--csv", "all.csv", "--plot", "all.png"])
    printed, warned = capsys.readouterr()
    exact = any_day.call(np.array(39 / 252), closes.to_numpy()[-1:], 0.05, 0.2)
    assert not warned
    found = json.loads(printed)
    assert (found["date"], found["time"]) == ("2025-04-28", pytest.approx(39 / 252))
    for name, true in zip(("value", "delta", "gamma"), exact, strict=True):
        bar = found["error" if name == "value" else f"{name}_error"]
        assert abs(found[name] - true) < 1.5 * bar < 0.05 * true
    written = pd.read_csv("all.csv", index_col="date", parse_dates=True)
    assert list(written.index) == list(closes.index)
    assert abs(written.value.iloc[-1] - exact[0]) < min(written.error.iloc[-1], 0.05 * exact[0])
    assert "=" not in Path("all.csv").read_text()
    assert Path("all.png").read_bytes().startswith(b"\x89PNG")
    _main([*arguments, "--start", "2025-03-03"])
    assert capsys.readouterr().out.split("\n\nQuote")[0].splitlines()[-1].split()[:3] == [
        "2025-04-28", f"{39 / 252:.6g}", f"{written.value.iloc[-1]:.6g}"
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda a: a, "--column with one of '=1+1'"),
        (lambda a: [a[0], "none.joblib", a[2]], "none.joblib"),
        (lambda a: [a[0], a[2], a[2]], "cannot be loaded"),
        (lambda a: [*a[:2], a[1]], "Cannot read prices"),
        (lambda a: [*a, "--column", "=1+1", "--start", "2024-01-01"], "outside the data"),
        (lambda a: [*a, "--start", "03/04/2025"], "YYYY-MM-DD"),
        (lambda a: [*a, "--column", "=1+1", "--calendar", "\x1b[2J"], "exchange's code"),
        (lambda a: [*a, "--column", "a", "--column", "b"], "1 states"),
        (lambda a: [*a, "--column", "=1+1", "--rtol", "1", "--set", "spot=9"], "from the file"),
        (lambda a: [*a, "--csv", a[2]], "overwritten"),
    ],
)
def test_value_fails_in_one_line(desk, change, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        _main(change(desk[1]))
    printed, (line,) = (text.splitlines() for text in capsys.readouterr())
    assert cause in line
    assert line.isprintable()
    assert not printed


def test_a_doubt_about_the_file_names_the_option_that_settles_it(desk, capsys):
    Path("odd.csv").write_text(
        "Дата;Открытие;Закрытие\n25/03/03;1;1,001\n25/03/04;1;1,002", "cp1251"
    )
    arguments = ["value", "call.joblib", "odd.csv", "--json"]
    for option in (["--encoding", "cp1251"], ["--yearfirst"], ["--decimal", ","]):
        with pytest.raises(SystemExit, match="2"):
            _main(arguments)
        assert f"Pass {option[0]}" in capsys.readouterr().err
        arguments += option
    _main(arguments)
    assert json.loads(capsys.readouterr().out)["date"] == "2025-03-04"


def test_help_and_paths_import_no_torch():
    code = """
import runpy, sys
from sigbsde import Heston, Paths, read_prices
Paths([[1.0, 2.0]]).states
try:
    runpy.run_module("sigbsde", run_name="__main__")
finally:
    print("torch" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code, "--help"], text=True)
    assert printed.startswith("usage: sigbsde")
    assert printed.endswith("\nFalse\n")


def test_a_quote_in_a_market_that_has_moved(desk, capsys):
    closes, arguments = desk
    arguments += ["--column", "=1+1", "--calendar", "XNYS", "--rtol", "1e-3", "--set", "sigma=0.26"]
    _main([*arguments, "--json"])
    found = json.loads(capsys.readouterr().out)
    exact = any_day.call(np.array(39 / 252), closes.to_numpy()[-1:], 0.05, 0.26)
    for name, bar, truth in zip(
        ("value", "delta", "gamma"), ("error", "delta_error", "gamma_error"), exact, strict=True
    ):
        assert abs(found[name] - truth) < 1.5 * found[bar] < 0.02 * truth
    _main(arguments)
    assert capsys.readouterr().out.splitlines()[-4].split()[:2] == [
        "value",
        f"{found['value']:.7g}",
    ]


def test_the_quote_alone(capsys):
    _main(["asian-book", "--price", "--rtol", "0.01", "--set", "strikes=[90, 100]", "--json"])
    found = json.loads(capsys.readouterr().out)
    assert np.all(
        np.abs(np.subtract(found["value"], found["reference"])) < 1.5 * np.array(found["error"])
    )


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda v: sigbsde.BrownianMotion([0, 1], v), "sigma"),
        (
            lambda v: sigbsde.GeometricBrownianMotion(
                [9, 8],
                v,
                [0.2, sigbsde.Uniform(0.1, 0.3)],
                correlation=[[1, 0.5], [0.5, 1]],
                dividends=sigbsde.Dividends([0.5], 1.0),
            ),
            "rate",
        ),
        (
            lambda v: sigbsde.Heston(
                9,
                0.04,
                rate=sigbsde.Curve([1], [0.1]),
                kappa=2,
                theta=v,
                sigma=sigbsde.Uniform(0.1, 0.3),
                rho=0,
            ),
            "theta",
        ),
        (
            lambda v: sigbsde.Merton(
                9, rate=0, sigma=0.2, intensity=9 * v, jump_mean=0, jump_std=0.1
            ),
            "intensity",
        ),
        (lambda v: sigbsde.RoughBergomi(1, 0.04, hurst=v, eta=1, rho=0), "hurst"),
        (lambda v: sigbsde.HullWhite(0.02, 0.1, v), "sigma"),
        (lambda v: sigbsde.LocalVolatility(9, v, lambda t, x: 1 / x), "rate"),
        (
            lambda v: sigbsde.SDE(
                0,
                lambda t, x: 0,
                lambda t, x: 1,
                parameters={"a": v},
                jumps=sigbsde.Jumps("a", size=lambda t, x, e: 1),
            ),
            "a",
        ),
    ],
)
def test_set_remakes_any_model(make, name):
    problem = sigbsde.FBSDE(make(0.1), lambda times, states: states[:, -1, 0])
    changed = moved(problem, {name: 3.6 if name == "intensity" else 0.4}).forward
    found, wanted, old = (m.simulate(20, 4, 0).states for m in (changed, make(0.4), make(0.1)))
    np.testing.assert_allclose(found, wanted)
    assert not np.allclose(found, old)
    with pytest.raises(ValueError, match="no parameter 'colour'"):
        moved(problem, {"colour": 1})


def test_set_remakes_a_catalogued_problem_unless_it_was_altered():
    problem = problems.european_call()
    assert moved(problem, {"rate": 0.01}).reference == problems.european_call(rate=0.01).reference
    altered = dataclasses.replace(problem, horizon=2.0)
    with pytest.warns(sigbsde.AccuracyWarning, match="growth alone"):
        assert moved(altered, {"rate": 0.01}).horizon == 2
