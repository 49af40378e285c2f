"""Writing a file, so that a failed write leaves the earlier one as it was."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path


def is_written_in_place(file: Path) -> bool:
    """Whether it is a device, a pipe or an open file's descriptor, which cannot be replaced."""
    is_descriptor = str(file).startswith(("/dev/std", "/dev/fd/", "/proc/"))
    return is_descriptor or (file.exists() and not file.is_file())


def write_file(file: Path, write: Callable[[Path], object]) -> None:
    """Call `write` on a draft, then put the draft in place of `file`, or of what it links to."""
    try:
        if is_written_in_place(file):
            write(file)
            return
        target = file.resolve()
        with tempfile.TemporaryDirectory(".partial", dir=target.parent) as folder:
            # The draft has the file's own name, whose ending chooses format and compression.
            write(draft := Path(folder, file.name))
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
            with contextlib.suppress(OSError):  # The file is new, or its system has no permissions.
                shutil.copymode(target, draft)
            os.replace(draft, target)
    except OSError as error:
        cure = "Check the free space and the permissions, or name another file."
        raise OSError(f"{file} cannot be written: {error.strerror or error}. {cure}") from error
