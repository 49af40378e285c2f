"""A user's callable, as it was at a fit."""

import pickle
import warnings
from typing import Any, Self

from sigbsde._persistence import pack, unpack
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._snapshot import snapshot

# The largest optional callable that is kept. More keeps those that hold data, but swells the file.
_LIGHT_BYTES = 2**20


class Captured:
    """Calls a copy of `function`, made with its globals, closure, arrays and attributes.

    `name` is what messages call it.
    """

    def __init__(self, function: Any, name: str) -> None:
        self.name, self._by_name = name, _by_name(function)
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

    def fingerprint(self) -> str:
        return fingerprint(self.function)

    def packed(self) -> dict[str, Any]:
        """Return the function's code and variables for saving, with its importable name if any.

        The name serves where the variables cannot be pickled, or another Python loads the file.
        """
        try:
            packed = pack(self.function)
        except (TypeError, pickle.PicklingError) as error:
            if self._by_name is None:
                raise
            warnings.warn(
                f"The {self.name} reads something that cannot be saved ({error}). It is saved by "
                "name, and will read its module's variables as they are on loading.",
                stacklevel=2,
            )
            return {"pickle": self._by_name, "python": None}
        return packed | {"by_name": self._by_name} if packed["python"] and self._by_name else packed

    @classmethod
    def unpacked(cls, packed: dict[str, Any], name: str) -> Self:
        captured = cls(unpack(packed, name), name)
        vars(captured).update(_by_name=packed.get("by_name"))
        return captured

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self.unpacked, (self.packed(), self.name)


def capture(function: Any, name: str) -> Captured | None:
    return None if function is None else Captured(function, name)


def capture_if_light(function: Any, name: str) -> Captured | None:
    """Capture `function` if it pickles to less than `_LIGHT_BYTES`, and otherwise return None.

    This is for an optional callable, which must never stop a save or fill the file with data.
    """
    try:
        captured = Captured(function, name)
        return captured if len(pack(captured.function)["pickle"]) < _LIGHT_BYTES else None
    except Exception:  # Pickling runs the user's own code.
        return None


def _by_name(function: Any) -> bytes | None:
    """Return a pickle that imports `function` by name, or None if no other process could."""
    try:
        payload = pickle.dumps(function)
    except Exception:  # A lambda, or any of the many things that refuse.
        return None
    # In another process, __main__ is another script.
    return None if b"__main__" in payload else payload
