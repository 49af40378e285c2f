"""What each way to value a position provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from sigbsde._types import Array
from sigbsde.pricing._position import Position
from sigbsde.sampling._noise import Noise


class Estimator(ABC):
    """Draws whose mean, with the `shift`, is a position's value just after today's events.

    times : its finest grid.
    cost : of one path, in nominal microseconds. A clock would make the answer differ between runs.
    chunk_size : the paths that it best takes at a time.
    biases : those that its draws cannot show, by the names of a quote's budget, each (k,).
    noise : the half-width of the sampling error in the `shift`.
    orders : the powers of the step at which the bias of its grids may fall.
    doubt : why its error bar cannot be relied on, if so.
    """

    position: Position
    times: Array
    cost: float
    chunk_size: int
    shift: Any = 0.0
    biases: Mapping[str, Array] = {}
    noise: Any = 0.0
    orders: tuple[float, ...] = (1.0,)
    doubt: str | None = None

    @abstractmethod
    def draws(self, noise: Noise, move: Any = 0.0) -> Array:
        """Return (1 or 3 grids, k, n_paths), from today's state plus a `move` for all or each."""

    def with_more_steps(self) -> "Estimator | None":
        """Return it on finer grids, if it has a bias from its steps and they may be refined."""
        return None
