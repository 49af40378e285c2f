"""Reading a workbook's cells, in a process of its own.

calamine allocates the whole rectangle that a sheet's cells span, and aborts the interpreter if it
cannot. One stray cell in a small file is enough. So this file is also run as a script, and imports
nothing from the package.
"""

import io
import os
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetVisibleEnum

# The reader's memory is a base, which holds the widest xls sheet, and so much for each byte of
# the unpacked file. More would forgive farther stray cells, and let them take more of the machine.
_BASE_MEMORY, _MEMORY_PER_BYTE = 1_500_000_000, 20

# A sheet's name, whether it is hidden, and its rows that are not empty, each with its number.
Worksheet = tuple[str, bool, list[tuple[int, list[Any]]]]


def read_workbook(content: bytes, max_bytes: int) -> list[Worksheet]:
    """Return the sheets of an xlsx, xlsb, xls or ods file that holds up to `max_bytes` of text."""
    try:
        return _sheets_apart(_repack(content, max_bytes) if content.startswith(b"PK") else content)
    except MemoryError:
        raise ValueError(
            "a sheet spans too many cells to fit in memory. Look for a stray cell far from the "
            "table (Ctrl+End goes to a sheet's last cell) and delete it, or export CSV."
        ) from None
    except Exception as error:  # Damage raises errors of a dozen classes with no common base.
        raise ValueError(
            f"it cannot be read as a workbook ({str(error) or repr(error)}). If it is damaged, "
            "locked or vast, export its table again. If it is an archive, unpack it."
        ) from error


def _repack(content: bytes, max_bytes: int) -> bytes:
    """Return a zipped workbook with its error cells, such as #DIV/0!, marked as text.

    calamine would read them as empty. Unpacking also tests each part against its checksum.
    """
    archive = zipfile.ZipFile(io.BytesIO(content))
    # XML takes several times the room of the same cells as text.
    if sum(part.file_size for part in archive.infolist()) > 4 * max_bytes:
        raise ValueError("it is too large when unpacked")
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if name.endswith(".xml"):
                part = re.sub(rb"""t=(?<=\st=)["']e["']""", b't="str"', part)
            copy.writestr(name, part)
    return stream.getvalue()


def _sheets_apart(content: bytes) -> list[Worksheet]:
    """Return what `_sheets` gives in another process, or raise what stopped that process."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return _sheets(content)  # A frozen or embedding program has no interpreter to start.
    # Rust hangs if it has no memory left to print a backtrace.
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "RUST_BACKTRACE": "0"}
    command = [sys.executable, "-P", __file__]
    done = subprocess.run(command, input=content, capture_output=True, env=env)
    if done.returncode == 0:
        return pickle.loads(done.stdout)
    said = done.stderr.decode(errors="replace").strip()
    if done.returncode != 1 or re.search("MemoryError|pointer is null|Cell limit", said):
        raise MemoryError
    raise RuntimeError(said.rpartition("Error: ")[2].rpartition("\n")[2])


def _sheets(content: bytes) -> list[Worksheet]:
    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(content)), []
    for sheet in book.sheets_metadata:
        cells = book.get_sheet_by_name(sheet.name, load_merged_cells=False)
        rows = cells.to_python(skip_empty_area=False)
        filled = [(line, row) for line, row in enumerate(rows, 1) if row.count("") < len(row)]
        sheets.append((sheet.name, sheet.visible != SheetVisibleEnum.Visible, filled))
    return sheets


if __name__ == "__main__":
    workbook = sys.stdin.buffer.read()
    if sys.platform == "linux":  # Other systems do not enforce such a limit.
        import resource

        limit = _BASE_MEMORY + _MEMORY_PER_BYTE * len(workbook)
        if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < limit:
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    pickle.dump(_sheets(workbook), sys.stdout.buffer)
