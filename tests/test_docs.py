"""The README, the manual and the examples run as they are written."""

import inspect
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import any_day
import joblib
import memory_models
import numpy as np
import pandas as pd
import pytest
import seasoned
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import undertrained

import sigbsde
from sigbsde import BSDESolverRegressor, read_prices

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
SMALL_BATCHES = {"bsde__batches_per_epoch": 25, "bsde__batch_size": 96}
pytestmark = undertrained


def code_in(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def run(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def index(pipe, **_):
    assert pipe[-1].y0_ == pytest.approx(0.5828175, rel=4e-3)


def tutorial(terms, solver, pipe, fresh, payoff, search, valuation, quote, **_):
    assert terms.to_string() in (DOCS / "tutorial.md").read_text("utf-8")
    assert solver.y0_ == pytest.approx(2.61, abs=0.02)
    assert pipe.score(fresh, payoff) > 0.99
    assert search.best_params_["sig__order"] == 2
    assert valuation.y[0, -1] == pytest.approx(quote.value, rel=0.05)
    assert Path("search.png").read_bytes().startswith(b"\x89PNG")


def prices(closes, observed, **_):
    assert closes.tolist() == [1200.5, 1187.25, 1193, 1210.75]
    assert_allclose(observed.times * 252, [0, 1, 2, 3])


def own_problem(pipe, mine, y, **_):
    assert pipe.score(mine, y) > 0.95


def memory(pipe, quote, X, search, **_):
    assert abs(pipe[-1].y0_ - 0.26719) < 2 * pipe[-1].y0_error_ < 0.05
    mean = memory_models.true_values(memory_models.delayed, X[:1], has_driver=False)[0, 40]
    assert abs(quote.value - mean) < 1.5 * quote.error + 1e-9
    assert search.best_params_ == {"sig__order": 2}


def deep_hedging(pipe, profit, payoff, **_):
    assert profit.std() < 0.5 * payoff.std()
    assert payoff.mean() < pipe[-1].price_ < 1.5 * payoff.mean()


def term_sheets(pipe, note, curve, dates, today, hedged, unhedged, worst, **_):
    X, repaid = note.simulate(200_000, 4, 0)
    levels = np.stack([worst(X.states[:, i]) for i in np.searchsorted(X.times, dates)], axis=1)
    is_repaid = np.c_[levels[:, :-1] >= 100, np.ones(len(X), bool)]
    paid = 2.0 * (levels >= 80) + is_repaid * np.c_[np.full((len(X), 3), 100), repaid]
    truth = (paid * (is_repaid.cumsum(axis=1) == is_repaid) @ curve.discount(dates)).mean()
    assert abs(pipe[-1].y0_ - truth) < 2 * pipe[-1].y0_error_
    assert today.to_frame()["payment"].tolist() == [0, 2, 0]
    assert hedged.std() < 0.6 * unhedged.std()


def markets(pipe, american, bermudan, curve, **_):
    european = curve.discount(1.0) * american.simulate(50_000, 20, 0)[1].mean()
    assert european + 0.3 < pipe[-1].y0_ < european + 2
    assert 0.3 < bermudan.y0_bounds_[0] <= bermudan.y0_bounds_[1] < 1.5


def contracts(pipe, dates, today, held, at_first, in_mid_life, **_):
    def asian(spot, now, fixed):
        steps = np.diff(np.arange(len(fixed) + 1, 13) / 12, prepend=now)
        shocks = np.random.default_rng(0).standard_normal((400_000, len(steps)))
        closes = spot * np.exp(np.cumsum(0.04 * steps + 0.2 * steps**0.5 * shocks, axis=1))
        return np.exp(-0.06 * (1 - now)) * ((closes.sum(axis=1) + sum(fixed)) / 12 - 36).clip(0)

    assert at_first.value == pytest.approx(asian(36, 0, []).mean(), rel=0.01)
    assert in_mid_life.value == pytest.approx(asian(38.5, 0.2, [37, 39]).mean(), rel=0.01)
    assert (held.rights_left.item(), held.payments.item()) == (1, 7)
    assert_allclose(today.payments, [[10]])
    solver = pipe[-1]
    assert abs(solver.y0_ - 4.36078) < 2 * solver.y0_error_ + 0.02  # The barrier takes about 0.01.
    assert np.isin(dates, pipe.predict(solver.problem_.simulate(2, 40, 0)[0]).times).all()


def solve(pipe, problem, n_steps, **_):
    assert abs(pipe[-1].y0_ - problem.reference) < 2 * pipe[-1].y0_error_ < 0.02 * pipe[-1].y0_
    assert pipe.score(*problem.simulate(500, n_steps, 2)) > 0.95


def price(quote, observed, **_):
    truth = seasoned.lookback(observed.times, observed.states[0], rate=0.01)
    assert abs(quote.value - truth) < 1.5 * quote.error
    assert 0.3 < quote.changes["vol"][0] < 0.7


def sensitivities(quote, vega, vega_error, rho, **_):
    assert (vega > 50 * vega_error).all()
    assert rho[0] == rho[3] == 0
    # All rates rising together is a rise of the spots, and more discounting.
    assert rho.sum() == pytest.approx(1.5 * (100 * quote.delta.sum() - quote.value), rel=5e-3)


def early_ends(today, seen, knock_in, error, **_):
    assert abs(knock_in - (7.485088 - 3.294087)) < 1.5 * error < 0.2  # From BENCHOP.
    assert today.exercise.tolist() == [[False, False, True]]
    assert (today.y[0, -1], seen.y[0, 2:].tolist()) == (21, [2, 0])


def ranges(today, **_):
    assert today.y.item() == pytest.approx(7.485088, rel=0.05)
    assert today.sensitivities["sigma"].item() == pytest.approx(38.41389, rel=0.2)


def jumps(pipe, put, today, **_):
    paid = put.simulate(50_000, 100, 0)[1]
    assert pipe[-1].y0_ == pytest.approx(np.log(np.exp(paid).mean()), rel=0.04)
    assert today.u.shape == (100, 1, len(pipe[-1].marks_))


def coupling(pipe, X, control, **_):
    assert pipe[-1].y0_ == pytest.approx(0.25 + np.log(2) / 2, rel=0.04)
    assert np.std(control + X.states / (2 - X.times[:, None])) < 0.1


def second_order(pipe, worst, hedge, with_costs, **_):
    assert pipe[-1].y0_ == pytest.approx(11.2046, rel=0.03)
    assert hedge.shape == worst.shape
    assert 0.4 < hedge[0, 0, 0] < 0.7
    assert with_costs.diffusion(0, np.ones((1, 1)), 0, 0, np.ones((1, 1, 1))) > 0.2


def mean_field(pipe, X, mean, today, **_):
    assert pipe[-1].y0_ == pytest.approx(1.11848, rel=0.02)
    assert np.corrcoef(mean[:, len(X.times) // 2], X.states[:, len(X.times) // 2, 1])[0, 1] > 0.9
    assert today.y.shape == (1, 3)


def exposure(profile, book, **_):
    assert profile.epe[0] == pytest.approx(book.reference @ [1, -2], rel=0.02)


def portfolios(quote, pipe, profile, covered, **_):
    table = pd.read_csv("risk.csv", index_col=0)
    assert list(table.index) == ["barrier call", "Bermudan put", "total"]
    assert (table["change_crash"] < 0).all()
    assert (np.abs(pipe[-1].y0_ - quote.value) < pipe[-1].y0_error_ + quote.error).all()
    assert profile.epe[0] - profile.ene[0] == pytest.approx(pipe[-1].y0_.sum())
    assert covered.cva(0.02).value < 0.1 * profile.cva(0.02).value


def tuning(search, own, **_):
    assert search.best_params_ == {"sig__order": 2, "sig__n_segments": 5}
    assert own.best_params_ == {"bsde__network__width": 32}
    assert own.best_estimator_[-1].y0_ == pytest.approx(1 / np.cosh(1), rel=0.05)


def hedging(today, problem, payoff, free, banded, careful, **_):
    assert_allclose(today.times * 252, [0, 1, 2, 3])  # Good Friday takes no time.
    assert_allclose(today.y, problem.solution(today.times, today.x)[0], atol=0.4)
    assert free.std() < 0.25 * payoff.std()
    assert -0.5 < banded.mean() < free.mean()
    assert -0.5 < careful.mean() < free.mean()


def saving(pipe, solver, X, **_):
    assert_array_equal(joblib.load("call.joblib")[-1].y0_, solver.y0_)
    assert len(pipe[-1].history_) == 2 * len(solver.history_)
    assert Path("run/checkpoint.pt").exists()


@pytest.mark.parametrize(
    "page", [page for page in sorted(DOCS.rglob("*.md")) if code_in(page)], ids=lambda p: p.stem
)
def test_manual(page, monkeypatch, request):
    """Each page runs with less training, and the function of its name checks what it leaves."""
    monkeypatch.setitem(BSDESolverRegressor.__init__.__kwdefaults__, "max_epochs", 2)
    monkeypatch.setitem(BSDESolverRegressor.__init__.__kwdefaults__, "batch_size", 96)
    monkeypatch.setitem(sigbsde.DeepHedger.__init__.__kwdefaults__, "max_epochs", 2)
    monkeypatch.setattr(sigbsde, "solve", partial(sigbsde.solve, **SMALL_BATCHES))
    monkeypatch.setattr("sigbsde._solve._TRADE_EPOCHS", 2)
    if not re.search(r"value_at|risk\.", code_in(page)):
        request.getfixturevalue("nodes_only")
    variables = {"__name__": "__main__"}
    code = code_in(page).replace(", n_jobs=2", "").replace("20_000", "6_000")
    code = code.replace("max_epochs=8", "max_epochs=3")
    code = code.replace('"examples/', f'"{ROOT.as_posix()}/examples/')
    exec(compile(code, str(page), "exec"), variables)
    globals()[page.stem.replace("-", "_")](**variables)


@pytest.mark.long
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, capsys, monkeypatch):
    monkeypatch.setitem(BSDESolverRegressor.__init__.__kwdefaults__, "batches_per_epoch", 10)
    monkeypatch.setattr(sigbsde, "solve", partial(sigbsde.solve, n_steps=10, sig__n_segments=5))
    main = runpy.run_path(str(script))["main"]
    brief = {"n_paths": 1_000, "max_epochs": 1, "rtol": 0.5}
    with joblib.parallel_config(backend="sequential"):
        main(**{name: brief[name] for name in inspect.signature(main).parameters if name in brief})
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert pyplot.get_fignums()  # The gallery shows them.


@pytest.mark.long
def test_the_manual_builds_without_warnings(tmp_path):
    """It builds a copy, since the gallery writes its pages among the sources."""
    made = shutil.ignore_patterns("_build", "gallery", "output")
    for folder in ("docs", "examples"):
        shutil.copytree(ROOT / folder, folder, ignore=made)
    run(sys.executable, "-m", "sphinx", "-q", "-W", "-D", "plot_gallery=0", "docs", "site")
    assert "y0_stderr_" in Path("site/api.html").read_text("utf-8")
    assert len(list(Path("site").rglob("*.ipynb"))) == len(list(ROOT.glob("examples/*.py")))


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_the_readmes_note_is_priced_as_it_is_written(capsys):
    variables = {}
    exec(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1],
        variables,
    )

    def truth(today, spot):
        dates = np.array([date for date in variables["dates"] if date > today])
        steps = np.diff(dates, prepend=today)
        normals = stats.norm.ppf(stats.qmc.Sobol(len(dates), seed=0).random(2**20))
        logs = (0.03 - 0.25**2 / 2) * steps + 0.25 * np.sqrt(steps) * normals
        prices = spot * np.exp(logs.cumsum(axis=1))
        ends = (prices >= 100) | (dates == 1)
        paid = 2.0 * (prices >= 80) + ends * np.where(prices < 65, prices, 100)
        return np.mean(paid * (ends.cumsum(axis=1) == ends) @ np.exp(-0.03 * (dates - today)))

    value, error = map(float, re.search(r"value +(\S+) +(\S+)", capsys.readouterr().out).groups())
    assert abs(value - truth(0.4, 88)) < 1.5 * error + 1e-3 < 2e-3 * value
    solver = variables["solved"][-1]
    assert abs(solver.y0_ - truth(0, 100)) < 1.5 * solver.y0_error_ + 1e-3 < 2e-3 * solver.y0_


def test_the_readmes_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text("utf-8"))
    assert len(links) > 10
    assert [link for link in links if not (ROOT / link).exists()] == []


@pytest.mark.parametrize("route", ["wheel", "git"])
@pytest.mark.long
def test_the_readme_runs_from_an_installed_copy(route, tmp_path, request):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "sigbsde", source / "sigbsde", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", source)
        (package,) = source.glob("dist/*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Test"]):
            run("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    options = ["-q", "--no-deps", "--no-index", "--no-build-isolation", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, package)

    if route == "git":  # The README's command, through the installed script.
        joblib.dump(request.getfixturevalue("call")[3], "call.joblib")
        line = re.search(r"^sigbsde (value .*?) +#", (ROOT / "README.md").read_text("utf-8"), re.M)
        arguments = line[1].replace("examples/", f"{ROOT}/examples/").split()
        environment = os.environ | {"PYTHONPATH": str(site)}
        last = json.loads(run(site / "bin" / "sigbsde", *arguments, "--json", env=environment))
        close = read_prices(ROOT / "examples" / "simulated_closes.csv").to_numpy()[-1:]
        exact = any_day.call(np.array(59 / 252), close, 0.05, 0.2)[0]
        assert last["value"] == pytest.approx(exact, abs=0.1)
        return
    check = "\nimport sigbsde; print(pipe[-1].y0_ / problem.reference - 1, sigbsde.__file__)"
    code = code_in(ROOT / "README.md")
    code = code.replace("100_000", "20_000").replace("1_000", "100")
    code = code.replace("(driver=", "(max_epochs=2, batch_size=96, driver=")
    code = code.replace("rtol=1e-3", f"rtol=0.2, bsde__max_epochs=1, **{SMALL_BATCHES}")
    printed = run(sys.executable, "-c", code + check, cwd=site)
    error, location = printed.splitlines()[-1].split(maxsplit=1)
    assert Path(location).is_relative_to(site)
    assert abs(float(error)) < 3e-3
