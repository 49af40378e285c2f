"""Workbooks with several sheets, stray cells and damage."""

import io
import sys
import zipfile

import openpyxl
import pytest

from sigbsde import read_prices

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [["Date", "Close"], ["2024-03-04", 51.5], ["2024-03-05", None], ["2024-03-06", 52.25]]
STALE = [["Date", "Close", "Bid"], ["2020-03-04", 7.5, 7.25]]
CLOSES = [51.5, 52.25]


def xlsx(*sheets, state="visible", cells=()):
    """The first sheet gets the state and the further cells."""
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{number}")
        for row in rows:
            sheet.append(row)
    book["S0"].sheet_state = state
    for place, value in cells:
        book["S0"][place] = value
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def ods(gap):
    """The rows, and a stray cell that lies `gap` rows and columns further on."""
    text = '<table:table-cell office:value-type="string" office:string-value="{}"/>'.format
    rows = [f"{text(day)}{text(close or '')}" for day, close in ROWS]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows) + (
        f'<table:table-row table:number-rows-repeated="{gap}"><table:table-cell/></table:table-row>'
        f'<table:table-row><table:table-cell table:number-columns-repeated="{gap}"/>{text("?")}'
        "</table:table-row>"
    )
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="S">{table}</table:table>')
    return stream.getvalue()


def read(content, *args):
    return read_prices(io.BytesIO(content), *args).tolist()


def test_an_error_cell_counts_on_its_own_sheet_alone():
    assert read(xlsx([], ROWS, cells=[("B3", "#REF!")])) == CLOSES
    with pytest.raises(ValueError, match="line 3: '#REF!' is not a number"):
        read(xlsx(ROWS, cells=[("B3", "#REF!")]))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_the_last_resort(state):
    content = xlsx(STALE, ROWS, state=state)
    assert read(content) == CLOSES
    with pytest.warns(UserWarning, match="hidden sheet 'S0'"):
        assert read(content, "Bid") == [7.25]


def test_a_stray_cell_nearby_is_ignored():
    assert read(xlsx(ROWS, cells=[("ZZ900", "?")])) == CLOSES
    assert read(ods(gap=100)) == CLOSES


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the reader's memory.")
def test_a_stray_cell_far_away_is_named_as_the_cause():
    far = [xlsx(ROWS, cells=[(place, "?")]) for place in ("XFD5000", "XFD1048576")]
    for content in (*far, ods(gap=9_000)):
        with pytest.raises(ValueError, match="stray cell"):
            read(content)


@pytest.mark.parametrize(
    ("offset", "damage"),
    [(6, b"\xff"), (8, b"\x01"), (10, b"\x63"), (16, b"\0\0\0\0"), (20, b"\x09\0")],
    ids=["version", "password", "compression", "checksum", "length"],
)
def test_a_damaged_archive_is_refused(offset, damage):
    content = xlsx(ROWS)
    at = content.rindex(b"xl/worksheets/sheet2.xml") - 46 + offset  # In the archive's directory.
    with pytest.raises(ValueError, match=r"cannot be read as a workbook.*damaged"):
        read(content[:at] + damage + content[at + len(damage) :])


def test_a_damaged_xls_is_refused():
    with pytest.raises(ValueError, match="cannot be read as a workbook"):
        read(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(range(256)) * 4)


def test_a_frozen_program_reads_in_its_own_process(monkeypatch):
    monkeypatch.setattr(sys, "executable", "pricer.exe")
    assert read(xlsx(ROWS)) == CLOSES
