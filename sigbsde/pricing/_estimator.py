"""What each way to value a position provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from sigbsde._types import Array
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._position import Position
from sigbsde.engine._survey import Survey
from sigbsde.sampling._noise import Noise


class Estimator(ABC):
    """Draws whose limit on the `ladder`, with the `shift`, is the value just after today's events.

    biases : those that its draws cannot show, by the names of a quote's budget, each (k,).
    noise : the half-width of the sampling error in the `shift`.
    of_steps : the part of the `shift` that shorter steps add, which the Greeks' draws lack.
    doubt : why its error bar cannot be relied on, if so.
    """

    position: Position
    survey: Survey
    ladder: Ladder
    shift: Any = 0.0
    biases: Mapping[str, Array] = {}
    noise: Any = 0.0
    of_steps: Any = 0.0
    doubt: str | None = None

    @abstractmethod
    def draws(self, level: int, noise: Noise, move: Any = 0.0) -> Array:
        """Return values on the lowest rung, or at a higher `level` the change from the rung below.

        They are (k, n_paths), from today's state plus a `move` for all paths or for each.
        """

    @abstractmethod
    def cost(self, level: int) -> float:
        """Return that of one draw, in nominal microseconds."""

    @abstractmethod
    def chunk_size(self, level: int) -> int:
        """Return the paths that it best takes at a time."""

    def on(self, ladder: Ladder | None) -> "Estimator | None":
        """Return it on another ladder, if one is given and it can change."""
        return None
