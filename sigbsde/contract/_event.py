"""What every event of a contract provides.

An event says when it may happen, what it then offers or pays along a path, and one backward rule.
Training, Y0 and its bounds, values on any day, back-tests and exposures know it by these alone.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with, named_by
from sigbsde.saving._packing import HoldsCallables


class History(NamedTuple):
    """Paths up to and including the present.

    times, states : (m,) and (n, m, n_states).
    x : the driver's x at present, (n, n_x).
    parameters : each path's value of those that have a range.
    slack : how far a date may be from the present, and still be the present.
    """

    times: Array
    states: Array
    x: Array
    parameters: dict[str, Array]
    slack: float = 0.0

    def is_now(self, dates: Array) -> Array:
        return np.abs(dates - self.times[-1]) <= self.slack

    def evaluate(self, name: str, amount: Any) -> Array:
        """Return a number, or a path callable's result, as (n, 1 or k)."""
        n = len(self.x)
        if not callable(amount):
            return np.full((n, 1), amount, dtype=np.float64)
        values = as_real(name, call_with(amount, self.parameters, self.times, self.states))
        if values.ndim not in (1, 2) or len(values) != n:
            raise ValueError(
                f"{name} returned shape {values.shape} at t = {self.times[-1]:g}, expected ({n},) "
                f"or ({n}, k). It gets the path up to then, whose last state is states[:, -1]."
            )
        # An amount may rightly rest on the start alone, so only its arguments' names tell a slip.
        if values.ndim == 2 and list(named_by(amount, 0))[:2] == ["t", "x"]:
            check_reads_the_path(name, amount, values, self.parameters, self.times, self.states)
        check_finite(f"The result of {name} at t = {self.times[-1]:g}", values)
        return values.reshape(n, -1).astype(np.float64)


def check_reads_the_path(
    name: str, function: Any, own: Array, parameters: dict[str, Array], times: Array, states: Array
) -> None:
    """Refuse a function of paths that is written for (t, x), so that its x[:, 0] is the start.

    `own` is its result on `states`. Such a function leaves the states' axis in it.
    """
    if own.ndim == 1 or len(times) == 1:
        return

    def is_the_same(first: Array, later: Array) -> bool:
        paths = np.concatenate([first, np.broadcast_to(later, states[:, 1:].shape)], axis=1)
        try:
            with np.errstate(all="ignore"):
                return np.array_equal(own, call_with(function, parameters, times, paths))
        except Exception:  # It is not defined for such a path, so it has read it.
            return False

    # An extreme can lie at the start, and a strike beyond all paths, so far moves are tried too.
    start, rest = states[:, :1], states[:, 1:]
    far = [start * factor + np.log(factor) * (start <= 0) for factor in (1e-3, 1e3)]
    ignores_the_rest = all(is_the_same(start, later) for later in (start, *far))
    if ignores_the_rest and not all(is_the_same(first, rest) for first in (rest[:, -1:], *far)):
        raise ValueError(
            f"{name} reads only the path's start. It gets (times, states), the whole path so "
            "far, and not (t, x). The present price is states[:, -1, 0]."
        )


class Event(HoldsCallables, ABC):
    """Base of the events, each a frozen dataclass that ``sigbsde`` exports under its class's name.

    It is saved as that name and its fields.
    """

    #: Who chooses whether it happens: "holder", "issuer", or None if no one does.
    by: str | None = None
    #: How often it may be used. Only the last use ends the contract.
    rights: int = 1
    #: Whether a path's distance to a barrier sets it off. If not, it is a `NodeEvent`.
    is_barrier: ClassVar[bool] = False
    #: Whether `amount_on` reads the driver's x, and nothing of the path before the present.
    reads_x: ClassVar[bool] = False
    #: Its dates in order, or a word such as "continuous" if it is not tied to dates.
    times: Any

    @property
    def is_decision(self) -> bool:
        return self.by is not None

    @property
    def may_go_on(self) -> bool:
        """Whether the contract may go on after it has paid."""
        return self.rights > 1

    @property
    def dates(self) -> Array:
        return np.empty(0) if isinstance(self.times, str) else self.times

    @property
    def is_continuous(self) -> bool:
        return isinstance(self.times, str) and self.times == "continuous"

    def on(self, is_kept: Array) -> Self:
        """Return it on some of its `dates` alone."""
        return replace(self, times=self.dates[is_kept])  # type: ignore[type-var]

    @abstractmethod
    def rule(self, amount: Any, after: Any, floor: Any) -> tuple[Any, Any]:
        """Return what is paid, and whether that ends the contract.

        The value just before the event is what is paid, plus `after` if the contract goes on.
        `floor` is what the contract is known to be worth at the least. The arguments are arrays
        or tensors, so a rule uses operators alone.
        """


class NodeEvent(Event):
    """An event that happens at nodes: each of its dates becomes one."""

    @abstractmethod
    def amount_on(self, history: History) -> Array:
        """Return what it offers or pays at the end of `history`, (n, 1 or k)."""

    def is_open_on(self, history: History) -> Array:
        """Return on which paths it may happen at the end of `history`, (n, 1 or k)."""
        return np.ones((len(history.x), 1), bool)
