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


def read_workbook(content: bytes) -> list[Worksheet]:
    """Return the sheets of an xlsx, xlsb, xls or ods file, or raise what stopped the reader."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return _sheets(content)  # A frozen or embedding program has no interpreter to start.
    # Rust hangs if it has no memory left to print a backtrace.
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "RUST_BACKTRACE": "0"}
    done = subprocess.run(
        [sys.executable, "-P", __file__],
        input=content,
        capture_output=True,
        env=os.environ | settings,
    )
    if done.returncode == 0:
        return pickle.loads(done.stdout)
    said = done.stderr.decode(errors="replace").strip()
    if done.returncode != 1 or re.search("MemoryError|pointer is null|Cell limit", said):
        raise MemoryError
    raise RuntimeError(said.rpartition("Error: ")[2].rpartition("\n")[2])


def repack(archive: zipfile.ZipFile) -> bytes:
    """Return a zipped workbook with its error cells, such as #DIV/0!, marked as text.

    calamine would read them as empty. Unpacking also tests each part against its checksum.
    """
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            if name.endswith(".xml"):
                part = re.sub(rb"""t=(?<=\st=)["']e["']""", b't="str"', part)
            copy.writestr(name, part)
    return stream.getvalue()


def _sheets(content: bytes) -> list[Worksheet]:
    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(content)), []
    for sheet in book.sheets_metadata:
        rows = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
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
