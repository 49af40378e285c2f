"""A party's right to have a payoff paid, which ends the contract or uses up one of several."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from sigbsde._checks import as_times, check_between, check_choice, check_count
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._event import History, NodeEvent


@dataclass(frozen=True, eq=False)
class Exercise(NodeEvent):
    """A party may have `payoff` paid to the holder, which ends the contract.

    The holder does so where that is worth more than going on, and the issuer where it is less.

    Parameters
    ----------
    times : array of float, or "continuous"
        When exercise is allowed.
    payoff : float or callable
        A callable takes ``(times, states)`` up to and including the date, and gives (n,), or
        (n, k) for a book.
    by : {"holder", "issuer"}
        Whose right it is.
    rights : int
        How often it may be used, at most once a date. Each use pays, and the last ends the
        contract.
    when : callable, optional
        Takes the same as `payoff`, and gives True where the right exists.

    Examples
    --------
    >>> import numpy as np
    >>> from sigbsde import Exercise
    >>> put = lambda times, states: np.maximum(40 - states[:, -1, 0], 0)
    >>> right = Exercise(np.array([92, 184, 276, 365]) / 365, put)
    >>> above = lambda times, states: states[:, -1, 0] > 130
    >>> soft_call = Exercise([1.0, 2.0], 105.0, by="issuer", when=above)
    """

    times: Any
    payoff: Any
    _: KW_ONLY
    by: str = "holder"
    rights: int = 1
    when: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "times", _as_schedule("times", self.times))
        if not callable(self.payoff):
            check_between("payoff, if not a callable (times, states),", self.payoff, -np.inf)
        check_choice("by", self.by, ("holder", "issuer"))
        if check_count("rights", self.rights) > 1 and self.is_continuous:
            raise ValueError(
                "rights must be 1 for exercise at any time, or all could be used in one instant. "
                "List the dates in times."
            )
        if self.when is not None and not callable(self.when):
            raise TypeError(f"when must be a callable (times, states) or None, got {self.when!r}.")

    def amount_on(self, history: History) -> Array:
        return history.evaluate("payoff", self.payoff)

    def is_open_on(self, history: History) -> Array:
        flags = history.evaluate("when", 1.0 if self.when is None else self.when)
        if (others := flags[(flags != 0) & (flags != 1)]).size:
            raise ValueError(
                f"when returned {others[0]:g}, expected True or False. Write a comparison, such as "
                "states[:, -1, 0] > 130."
            )
        return flags == 1

    def rule(self, amount: Any, after: Any, floor: Any) -> tuple[Any, Any]:
        # Without the floor, the least error in a worthless option's value would trigger exercise.
        is_used = amount < after if self.by == "issuer" else (amount >= after) & (amount > floor)
        return amount * is_used, is_used


@dataclass(frozen=True, eq=False)
class Obstacle(Exercise):
    """Exercise as ``obstacle`` and ``exercise_times`` spell it: a torch function of `t` and `x`.

    y_shape : the shape that its result must have for one path, where that is known.
    """

    y_shape: tuple[int, ...] | None = None
    reads_x = True

    def amount_on(self, history: History) -> Array:
        import torch

        from sigbsde.callables._precision import call_in_precision, checked_rows

        # As the driver's t does, so that a comparison with a date comes out the same in both.
        t = torch.full((len(history.x),), history.times[-1], dtype=torch.float32, device="cpu")
        x = torch.from_numpy(history.x.astype(np.float64))
        values = {name: torch.tensor(v, device="cpu") for name, v in history.parameters.items()}
        result = call_in_precision(partial(call_with, self.payoff, values), t, x)
        own = getattr(result, "shape", ())[1:2] if self.y_shape is None else self.y_shape
        shape = (len(x), *own)
        paid = checked_rows("obstacle", result, shape, t, x).detach().double().numpy()
        return paid.reshape(len(x), -1)


def obstacle_events(obstacle: Any, exercise_times: Any) -> tuple[Obstacle, ...]:
    """Return the event that these two parameters spell, if any."""
    if (obstacle is None) != (exercise_times is None):
        raise ValueError(
            "obstacle and exercise_times go together: the first says what exercise pays, and the "
            "second when it is allowed."
        )
    if obstacle is None:
        return ()
    if not callable(obstacle):
        raise TypeError(f"obstacle must be a callable or None, got {obstacle!r}.")
    return (Obstacle(_as_schedule("exercise_times", exercise_times), obstacle),)


def _as_schedule(name: str, times: Any) -> Any:
    if not isinstance(times, str):
        return np.unique(as_times(name, times))
    check_choice(f"{name}, if not a list of times,", times, ("continuous",))
    return times
