"""The saved format: plain containers, NumPy arrays and users' callables, under a version."""

import contextlib
import copyreg
import io
import sys
import warnings
from typing import Any, NoReturn

import cloudpickle

from sigbsde._public import Public, by_public_name
from sigbsde._records import fields_of
from sigbsde.saving.legacy._names import RenamingUnpickler

FORMAT_VERSION = 4
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def check_format(state: dict[str, Any], owner: str) -> None:
    version = state.get("format_version")
    if not isinstance(version, int):
        raise ValueError(f"This saved {owner} has no format version, so sigbsde did not write it.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was saved in format version {version}, which is newer than this "
            f"sigbsde reads (up to {FORMAT_VERSION}). Upgrade sigbsde to load it."
        )


class HoldsCallables(Public):
    """Base of a frozen dataclass that `pickle` can take even if its fields are lambdas."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: pack(value) for name, value in fields_of(self).items()}

    def __setstate__(self, state: dict[str, Any] | list[tuple[str, Any]]) -> None:
        if isinstance(state, dict):
            state = [(name, unpack(packed, name)) for name, packed in state.items()]
        for name, value in state:
            object.__setattr__(self, name, value)


def reduced_plainly(record: HoldsCallables) -> tuple[Any, ...]:
    """Reduce it with its callables in view, for a copier or pickler that can take them."""
    build = copyreg.__newobj__  # type: ignore[attr-defined]
    return build, (type(record),), list(fields_of(record).items())


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, HoldsCallables):
            return reduced_plainly(value)
        name = by_public_name(value) if isinstance(value, type) else None
        return super().reducer_override(value) if name is None else name.__reduce__()


def pack(value: Any) -> dict[str, Any]:
    """Serialise a value that may hold lambdas, which `pickle` alone refuses."""
    if isinstance(value, _Unloadable):
        return value.packed
    stream = io.BytesIO()
    _Pickler(stream).dump(value)
    payload = stream.getvalue()
    # Code stored by value is bytecode, which only the same minor version of Python can run.
    return {"pickle": payload, "python": _PYTHON if b"cloudpickle" in payload else None}


def unpack(packed: dict[str, Any], name: str) -> Any:
    if packed["python"] in (None, _PYTHON):
        return _load(packed["pickle"])
    if packed.get("by_name"):
        with contextlib.suppress(ImportError, AttributeError):
            imported = _load(packed["by_name"])
            warnings.warn(
                f"The saved {name} holds bytecode of Python {packed['python']}, so it is imported "
                "from its module, whose code and variables must be as they were at the fit.",
                stacklevel=2,
            )
            return imported
    stand_in = _Unloadable(packed, name)
    warnings.warn(stand_in.reason, stacklevel=2)
    return stand_in


def _load(payload: bytes) -> Any:
    return RenamingUnpickler(io.BytesIO(payload)).load()


class _Unloadable:
    """Stands in for another Python's bytecode, so that the weights beside it still load."""

    def __init__(self, packed: dict[str, Any], name: str) -> None:
        self.packed = packed
        self.reason = (
            f"The saved {name} holds bytecode of Python {packed['python']}, which Python "
            f"{_PYTHON} cannot run. Supply it again, or load the file in the Python that saved it."
        )

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(self.reason)
