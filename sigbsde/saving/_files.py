"""Writing a file, so that a failed write leaves the earlier one as it was."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

# These name a file that is already open, which a new file of that name would not reach.
_DESCRIPTORS = ("/dev/std", "/dev/fd/", "/proc/")


def write_file(file: Path, write: Callable[[Path], object]) -> None:
    """Call `write` on a draft, then put the draft in place of `file`, or of what it links to.

    Devices and pipes cannot be replaced, so they are written to directly.
    """
    try:
        if str(file).startswith(_DESCRIPTORS) or (file.exists() and not file.is_file()):
            write(file)
            return
        target = file.resolve()
        beside = target.parent if os.access(target.parent, os.W_OK) else None
        with tempfile.TemporaryDirectory(".partial", dir=beside) as folder:
            # The draft has the file's own name, whose ending chooses format and compression.
            write(draft := Path(folder, file.name))
            _replace(target, draft)
    except OSError as error:
        cure = "Check the free space and the permissions, or name another file."
        raise OSError(f"{file} cannot be written: {error.strerror or error}. {cure}") from error


def _replace(target: Path, draft: Path) -> None:
    """Move `draft` to `target`, keeping the target's permissions and, if allowed, its owner."""
    with draft.open("rb+") as stream:
        os.fsync(stream.fileno())
    if target.exists():
        earlier = target.stat()
        with contextlib.suppress(AttributeError, OSError):  # Windows has no chown.
            os.chown(draft, -1, earlier.st_gid)  # A member may set the group, only root the owner.
            os.chown(draft, earlier.st_uid, -1)
        with contextlib.suppress(OSError):  # Some file systems have no permissions.
            shutil.copymode(target, draft)
    try:
        os.replace(draft, target)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EBUSY, errno.EPERM, errno.EXDEV):
            raise
        # A file in a read-only folder, or one mounted into a container, can only be overwritten.
        shutil.copyfile(draft, target)
