"""A user's problem, kept with a fit."""

from dataclasses import replace
from typing import Any, Self

from sigbsde.callables._captured import pack_if_light
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._snapshot import snapshot
from sigbsde.saving._packing import unpack


class KeptProblem:
    """Holds a problem so that it can never stop a solver from being saved or loaded.

    It is unpacked only when asked for. `original` is the user's own object, of which `problem` is
    a copy.
    """

    def __init__(
        self, problem: Any, original: Any = None, saved: dict[str, Any] | None = None
    ) -> None:
        self.problem, self.original, self.saved = problem, original, saved

    def get(self) -> Any:
        """Return the problem. Raise AttributeError, with the reason, if it was lost."""
        if self.problem is None:
            assert self.saved is not None
            try:
                if "lost" in self.saved:
                    raise ValueError(self.saved["lost"])
                if callable(problem := unpack(self.saved, "problem")):
                    problem()  # It stands in for another Python's bytecode, and raises.
            except Exception as error:  # Loading runs the user's own code.
                raise AttributeError(f"The problem did not survive saving: {error}") from None
            self.problem = problem
        is_unchanged = self.original and fingerprint(self.original) == fingerprint(self.problem)
        return self.original if is_unchanged else self.problem

    def stands_for(self, problem: Any) -> bool:
        try:
            return problem is self.problem or fingerprint(problem) == fingerprint(self.get())
        except AttributeError:
            return False

    def copied(self, **changes: Any) -> Self:
        """Return a copy with these fields changed, which no later change of a variable reaches."""
        try:
            problem = self.problem or self.get()
            return type(self)(snapshot(replace(problem, **changes)), self.original or problem)
        except Exception:  # Copying runs the user's own code.
            return self

    def packed(self) -> dict[str, Any]:
        try:
            return self.saved or pack_if_light(self.problem)
        except ValueError as error:
            return {"lost": str(error)}

    @classmethod
    def unpacked(cls, saved: dict[str, Any] | None) -> Self | None:
        return None if saved is None else cls(None, saved=saved)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.unpacked, (self.packed(),)
