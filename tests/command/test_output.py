"""What is written survives full disks, narrow encodings, closed pipes and odd names."""

import contextlib
import gzip
import io
import os
import sys
import warnings
from pathlib import Path

import joblib
import pandas as pd
import psutil
import pytest
from matplotlib import pyplot, rc_context
from matplotlib.figure import Figure
from support import limited, undertrained

from sigbsde import Valuation, plotting, value_at
from sigbsde.__main__ import _main
from sigbsde._progress import progress_bar
from sigbsde.command import _catalogue
from sigbsde.saving._files import write_file

pytestmark = [undertrained, pytest.mark.skipif(not psutil.LINUX, reason="uses Linux's limits")]
EARLIER = b"the earlier file"


@pytest.fixture
def desk(call, tmp_path, monkeypatch):
    """A working folder with a saved call and prices. The command's fit returns that call."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_catalogue, "_fit", lambda *_: (call[3], call[1]))
    joblib.dump(call[3], "call.joblib")
    days = pd.bdate_range("2025-03-03", periods=4, name="Date")
    pd.Series([100.0, 101.0, 99.0, 100.5], days, name="Close").to_csv("prices.csv")


@pytest.mark.parametrize(
    "arguments",
    [
        "european-call --save old.joblib",
        "european-call --plot old.svg",
        "value call.joblib prices.csv --csv old.csv",
        "value call.joblib prices.csv --plot old.svg",
    ],
)
def test_a_full_disk_leaves_the_earlier_file(desk, arguments, capsys, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, file: file.write_bytes(bytes(1_000)))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # The limit would cut it short, for good.
    file = Path(arguments.split()[-1])
    file.write_bytes(EARLIER)
    before = sorted(os.listdir())
    with pytest.raises(SystemExit, match="2"), limited(psutil.RLIMIT_FSIZE, 100):
        _main(arguments.split())
    printed, complaint = capsys.readouterr()
    assert f"{file} cannot be written" in complaint
    assert printed.startswith("Y0") == arguments.startswith("european")
    assert (file.read_bytes(), sorted(os.listdir())) == (EARLIER, before)


def test_a_replaced_file_keeps_its_link_mode_and_compression(desk):
    Path("kept").write_bytes(EARLIER)
    Path("kept").chmod(0o640)
    Path("link.gz").symlink_to("kept")
    _main(["european-call", "--save", "link.gz"])
    assert Path("link.gz").is_symlink()
    assert Path("kept").stat().st_mode & 0o777 == 0o640
    assert gzip.decompress(Path("kept").read_bytes())
    write_file(Path("new"), Path.touch)
    assert Path("new").stat().st_mode == Path("prices.csv").stat().st_mode


def test_pipes_and_open_files_are_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_file(pipe, lambda file: file.write_text("rows"))
        assert reader.read() == "rows"
    with open(tmp_path / "log", "w+") as log:
        write_file(Path(f"/dev/fd/{log.fileno()}"), lambda file: file.write_text("rows"))
        assert log.read() == "rows"


def test_a_file_that_cannot_be_replaced_stays_as_it_was(tmp_path, monkeypatch):
    def busy(*_):
        raise OSError("busy")

    monkeypatch.setattr(os, "replace", busy)
    (mounted := tmp_path / "mounted").write_bytes(EARLIER)
    with pytest.raises(OSError, match="mounted cannot be written: busy"):
        write_file(mounted, lambda file: file.write_text("rows"))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [EARLIER]


@pytest.mark.parametrize("is_writable", [os.path.isdir, os.path.isfile], ids=["file", "folder"])
def test_a_read_only_place_is_refused_before_the_fit(desk, is_writable, monkeypatch, capsys):
    monkeypatch.setattr(os, "access", lambda path, _: is_writable(path))  # Root may write anywhere.
    with pytest.raises(SystemExit, match="2"):
        _main(["european-call", "--save", "call.joblib"])
    printed, complaint = capsys.readouterr()
    assert not printed
    assert "read-only" in complaint


@pytest.mark.parametrize(
    ("arguments", "encoding", "expected"),
    [
        ("european-call", "ascii", " +/- "),
        ("european-call", "cp1252", " ± "),
        ("--list", "latin-1", "Black-Scholes"),
    ],
)
def test_any_encoding_takes_the_output(desk, arguments, encoding, expected):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        _main([arguments])
    assert expected in stream.buffer.getvalue().decode(encoding)


def test_closed_pipes_do_not_lose_the_fit(desk, call, monkeypatch):
    def closed_pipe():
        reader, writer = os.pipe()
        os.close(reader)
        return open(writer, "w")

    def fit_with_a_warning(*_):
        warnings.warn("slow", stacklevel=1)
        return call[3], call[1]

    monkeypatch.setattr(_catalogue, "_fit", fit_with_a_warning)
    with (
        closed_pipe() as out,
        closed_pipe() as err,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        _main(["european-call", "--save", "new.joblib"])
    assert joblib.load("new.joblib")[-1].y0_ == call[3][-1].y0_


def test_names_stay_in_their_cells(desk, monkeypatch):
    names = {"a\r=1": r"a\r=1", "b\n@c": r"b\n@c", "\t+1": r"\t+1", "d;=1": "d;'=1"}
    names |= {name: name for name in ('e,"=1', "日経　225", "f; g")}
    frame = pd.DataFrame({f"delta_{name}": [1.0] for name in names})
    monkeypatch.setattr(Valuation, "to_frame", lambda _: frame)
    _main(["value", "call.joblib", "prices.csv", "--csv", "all.csv"])
    assert list(pd.read_csv("all.csv", index_col=0)) == [f"delta_{n}" for n in names.values()]


@pytest.mark.parametrize("parse_math", [True, False])
def test_names_are_drawn_as_they_are(call, parse_math):
    names, picture = ["A$ in C$", r"$\oops$", r"\$1", "_spare"], io.StringIO()
    valuation = value_at(call[3], call[1][:1], [0.0, 0.5])
    with rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        figure, axes = pyplot.subplots(4)
        for name in names:
            plotting.ValuationDisplay(valuation).plot(axes[:3], name=name)
            plotting.HedgingErrorDisplay([-1.0, 1.0]).plot(axes[3], name=name)
        figure.savefig(picture, format="svg")
    pyplot.close(figure)
    for name in names:
        assert f">{name}</text>" in picture.getvalue()
        assert f">{name}: mean 0, s.d. 1</text>" in picture.getvalue()


def test_bars_follow_the_stream_and_not_the_imports(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    cell = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    (closed := io.StringIO()).close()
    for stream in (cell, io.StringIO(), closed, object(), None):
        with contextlib.redirect_stderr(stream), progress_bar("", 1, "path", "auto") as bar:
            assert bar.disable == (stream is not cell)
