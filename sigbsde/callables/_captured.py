"""A user's callable, as it was at a fit."""

import pickle
import warnings
from collections.abc import Mapping
from typing import Any, Self

from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._snapshot import snapshot
from sigbsde.saving._packing import pack, unpack

# The largest optional callable that is kept. More keeps those that hold data, but swells the file.
_LIGHT_BYTES = 2**20


class Captured:
    """Calls a copy of `function`, made with its globals, closure, arrays and attributes.

    `name` is what messages call it. `constants` are the model's parameters that it takes by
    keyword, and that `call_with` hands to it.
    """

    constants: Mapping[str, float] = {}

    def __init__(
        self, function: Any, name: str, constants: Mapping[str, float] | None = None
    ) -> None:
        self.name, self.by_name, self.constants = name, _by_name(function), constants or {}
        try:
            self.function = snapshot(function)
        except Exception as error:  # Copying runs the user's own code.
            self.function = function
            warnings.warn(
                f"The {name} cannot be copied ({error!r}), so this fit will follow any later "
                "change to the variables that it reads.",
                stacklevel=2,
            )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def around(self, function: Any, constants: Mapping[str, float]) -> "Captured":
        """Return one of this name that calls `function` as it is. No import could restore that."""
        other = Captured.__new__(Captured)
        vars(other).update(name=self.name, by_name=None, constants=constants, function=function)
        return other

    def fingerprint(self) -> str:
        return fingerprint((self.function, self.constants) if self.constants else self.function)

    def packed(self) -> dict[str, Any]:
        """Return the function's code and variables for saving, with its importable name if any.

        The name serves where the variables cannot be pickled, or another Python loads the file.
        """
        constants = {"constants": dict(self.constants)}
        try:
            packed = pack(self.function) | constants
        except (TypeError, pickle.PicklingError) as error:
            if self.by_name is None:
                raise
            warnings.warn(
                f"The {self.name} reads something that cannot be saved ({error}). It is saved by "
                "name, and will read its module's variables as they are on loading.",
                stacklevel=2,
            )
            return {"pickle": self.by_name, "python": None} | constants
        return packed | {"by_name": self.by_name} if packed["python"] and self.by_name else packed

    @classmethod
    def unpacked(cls, packed: dict[str, Any], name: str) -> Self:
        captured = cls(unpack(packed, name), name, packed.get("constants"))
        captured.by_name = packed.get("by_name")
        return captured

    def __copy__(self) -> Self:
        duplicate = type(self).__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self.unpacked, (self.packed(), self.name)


def pack_if_light(value: Any) -> dict[str, Any]:
    """Pack what is good to have, but must never stop a save or fill the file with data.

    Raise ValueError, with the reason, if it would.
    """
    try:
        packed = pack(value)
    except Exception as error:  # Pickling runs the user's own code.
        raise ValueError(f"it cannot be pickled ({error})") from None
    if len(packed["pickle"]) >= _LIGHT_BYTES:
        raise ValueError(f"it holds over {_LIGHT_BYTES // 2**20} MB of data")
    return packed


def _by_name(function: Any) -> bytes | None:
    """Return a pickle that imports `function` by name, or None if no other process could."""
    try:
        payload = pickle.dumps(function)
    except Exception:  # A lambda, or any of the many things that refuse.
        return None
    # In another process, __main__ is another script.
    return None if b"__main__" in payload else payload
