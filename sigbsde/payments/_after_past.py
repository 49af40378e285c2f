"""A contract's callables as they stand after an observed past."""

from dataclasses import dataclass
from typing import Any

from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.payments._flows import Past


@dataclass(frozen=True, eq=False)
class AfterPast:
    """A path callable that gets the `past` in front of its paths. A functional drops it again.

    A saved portfolio names it and its fields.

    is_offer : whether it is a right's, which reads today's state today, even on a fixing.
    """

    function: Any
    past: Past
    is_functional: bool = False
    is_offer: bool = False

    def __call__(self, times: Array, states: Array, **parameters: Any) -> Any:
        past = self.past
        if self.is_offer and len(times) == 1:
            is_before = past.times < times[0] * (1 - SAME_DATE)
            past = Past(past.times[is_before], past.states[is_before], False)
        values = call_with(self.function, parameters, *past.joined(times, states))
        return values[:, -len(times) :] if self.is_functional else values
