"""The README, the manual and the examples run as they are written."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot
from support import undertrained

from sigbsde import BSDESolverRegressor

ROOT = Path(__file__).parents[1]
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


@pytest.mark.parametrize(
    "page", [page for page in sorted(ROOT.glob("docs/*.md")) if code_in(page)], ids=lambda p: p.stem
)
def test_manual(page, monkeypatch, capsys):
    monkeypatch.setitem(BSDESolverRegressor.__init__.__kwdefaults__, "max_epochs", 2)
    exec(compile(code_in(page), str(page), "exec"), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, capsys):
    runpy.run_path(str(script))["main"](n_paths=1_000, max_epochs=1)
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)


def test_the_manual_builds_without_warnings(tmp_path):
    run(sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", tmp_path)
    assert "y0_stderr_" in (tmp_path / "api.html").read_text("utf-8")


@pytest.mark.parametrize(("route", "limit"), [("wheel", 1e-3), ("git", 1e-2)])
def test_the_readme_runs_from_an_installed_copy(route, limit, tmp_path):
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

    check = "\nimport sigbsde; print(pipe[-1].y0_ / problem.reference - 1, sigbsde.__file__)"
    code = code_in(ROOT / "README.md")
    if route == "git":  # One run at full size is enough.
        code = code.replace("100_000", "10_000").replace("(driver=", "(max_epochs=3, driver=")
    printed = run(sys.executable, "-c", code + check, cwd=site)
    error, location = printed.splitlines()[-1].split(maxsplit=1)
    assert Path(location).is_relative_to(site)
    assert abs(float(error)) < limit
