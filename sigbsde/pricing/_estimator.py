"""What each way to value a seasoned problem provides."""

from abc import ABC, abstractmethod
from typing import Any

from sigbsde._types import Array
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._figure import Figure


class Estimator(ABC):
    """Draws whose limit on the `ladder`, plus the `correction`, is the value after today's events.

    correction : what is measured apart from the draws, such as a rule's loss, with its error.
    of_steps : the part of the correction that shorter steps add. The Greeks get no such
        correction, so it counts as their bias.
    training_cost : of all that it did before its first draw.
    doubt : why its error bar cannot be relied on, if so.
    """

    seasoned: SeasonedProblem
    survey: Survey
    ladder: Ladder
    correction = Figure()
    of_steps: Any = 0.0
    training_cost = 0.0
    doubt: str | None = None
    takes_wide_paths = True
    takes_tensors = False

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

    def path_size(self, level: int) -> int:
        """Return the values in one path, with its past."""
        model, past = self.seasoned.model, self.seasoned.past
        n_points = len(self.ladder.rungs[level]) + len(past.times)
        return n_points * max(model.n_states, model.n_brownian)

    def on(self, ladder: Ladder | None) -> "Estimator | None":
        """Return it on another ladder, if one is given and it can change."""
        return None
