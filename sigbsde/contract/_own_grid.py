"""A path callable that sees the contract's own grid, whatever grid the paths are simulated on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._schedule import SAME_DATE


@dataclass(frozen=True, eq=False)
class OnOwnGrid:
    """Calls `function` on the last states at those of `times` that are past, and at present.

    Saved solvers name it and its fields.
    """

    function: Any
    times: Array

    @property
    def __wrapped__(self) -> Any:
        """Gives it the function's signature, and so the parameters that it takes by keyword."""
        return self.function

    def __call__(self, times: Array, states: Array, **parameters: Any) -> Any:
        slack = SAME_DATE * self.times[-1]
        own = self.times[self.times <= times[-1] + slack]
        if own[-1] < times[-1] - slack:
            own = np.append(own, times[-1])
        points = np.searchsorted(times, own + slack, side="right") - 1
        points[-1] = len(times) - 1
        is_whole = len(points) == len(times) and (np.diff(points) == 1).all()
        return call_with(self.function, parameters, own, states if is_whole else states[:, points])
