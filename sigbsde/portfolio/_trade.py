"""A contract with no model."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sigbsde._display import as_call, given_fields
from sigbsde._types import PathFunction
from sigbsde.contract._event import Event
from sigbsde.saving._packing import HoldsCallables


@dataclass(frozen=True, eq=False, repr=False)
class Trade(HoldsCallables):
    """A contract on its own dates and underlyings. A `Portfolio` checks it, and gives it a model.

    Its times are years from its own `start`. Its callables see the states that are named in `on`,
    in that order, from that start.

    Parameters
    ----------
    terminal, horizon, events, fixings
        As for `FBSDE`, with one value for each path. A payoff that counts points, as a plain mean
        does, needs `fixings`.
    start : date, optional
        By default the portfolio's today. It may be later.
    on : list of str, optional
        Names of the model's states, by default all.
    position : float
        The units held; negative if sold. The rights of a sold trade are the other party's.

    Examples
    --------
    >>> from sigbsde import Trade
    >>> put = lambda times, states: (100 - states[:, -1, 0]).clip(min=0)
    >>> sold = Trade(put, 0.75, start="2026-12-01", on=["SPX"], position=-3)
    """

    terminal: PathFunction
    horizon: float
    _: KW_ONLY
    start: Any = None
    events: Sequence[Event] = ()
    fixings: Any = None
    on: Sequence[str] | None = None
    position: float = 1.0

    def __repr__(self) -> str:
        return as_call(self, given_fields(self))
