"""The one record in which a contract travels: from a problem to its paths, and on to the solver."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sigbsde._records import fields_of
from sigbsde._types import Array
from sigbsde._warnings import warn_of
from sigbsde.callables._captured import Captured
from sigbsde.callables._kept import KeptProblem
from sigbsde.callables._keywords import Constants
from sigbsde.contract._event import Event, NodeEvent
from sigbsde.contract._exercise import Obstacle
from sigbsde.contract._grid import Grid
from sigbsde.contract._knock_out import KnockOut
from sigbsde.contract._scenarios import FixedFutures
from sigbsde.contract._schedule import INSTANT, choose_nodes, holds, points_of
from sigbsde.market._market import NO_MARKET, Market

# Exercise at any time is extrapolated from every fourth node, which needs this many segments for
# each jump of its payoff.
_SEGMENTS_A_JUMP = 5


@dataclass(frozen=True, eq=False)
class Contract:
    """All that is paid, and when.

    terminal : g, if it is known and light enough to be saved.
    events : in the order in which they happen on one date.
    has_driver : whether the problem has one, so that a solver without it can warn.
    payoff_jumps : under exercise at any time, the moments at which its gain jumps in time.
    problem : the `FBSDE` that it comes from.
    coupling : the arguments of that problem's model, if it is a `CoupledSDE`.
    fixings : further dates that the grid must hold.
    market : how payments are discounted, and the dividends up to the horizon.
    scenarios : those of the transformer, once it has found that the past locks in a payment.
    reads_every_day : whether the payoffs watch a window, and a fitted grid only stands for that.
    """

    terminal: Captured | None = None
    events: tuple[Event, ...] = ()
    has_driver: bool = False
    payoff_jumps: Array = field(default_factory=lambda: np.empty(0))
    problem: KeptProblem | None = None
    coupling: dict[str, Any] | None = None
    fixings: Array = field(default_factory=lambda: np.empty(0))
    market: Market = NO_MARKET
    scenarios: FixedFutures | None = None
    reads_every_day: bool = False

    @property
    def path_events(self) -> tuple[Event, ...]:
        """The events that the transformer evaluates, in its pass over the paths."""
        return tuple(event for event in self.events if not event.reads_x)

    @property
    def x_events(self) -> tuple[Event, ...]:
        """The others, which the solver evaluates. Like the driver, they are its parameters."""
        return tuple(event for event in self.events if event.reads_x)

    @property
    def knock_outs(self) -> list[KnockOut]:
        return [event for event in self.events if isinstance(event, KnockOut)]

    @property
    def node_dates(self) -> Array:
        """The dates that must be nodes."""
        dates = [event.dates for event in self.events if isinstance(event, NodeEvent)]
        return np.concatenate([*dates, self.market.ex_dates])

    @property
    def dates(self) -> Array:
        """The dates that a simulation's grid must hold."""
        return np.concatenate(
            [self.node_dates, self.monitoring_dates, self.payoff_jumps, self.fixings]
        )

    @property
    def monitoring_dates(self) -> Array:
        return np.concatenate([(), *(knock_out.dates for knock_out in self.knock_outs)])

    @property
    def is_american(self) -> bool:
        """Whether it may be exercised at any time."""
        return any(event.is_decision and event.is_continuous for event in self.events)

    @property
    def is_game(self) -> bool:
        """Whether the issuer may end it at any time."""
        return any(event.by == "issuer" and event.is_continuous for event in self.events)

    @property
    def has_payments(self) -> bool:
        """Whether it may pay and go on."""
        return any(event.may_go_on for event in self.events)

    def grid_on(self, times: Array, n_segments: int) -> Grid:
        """Cut `times` into at least `n_segments`.

        A knock-out's dates are nodes too, and then the fixings, unless that would take more
        segments. A game's segments are graded, since its value has a kink that the start may lie
        close to.
        """
        if (jumps := self.jumps_on(times)).size:
            n_segments = max(n_segments, min(segments_for(jumps, times[-1]), len(times) - 1))
        dates = np.concatenate([self.node_dates, jumps])
        for more in (self.monitoring_dates, self.fixings[holds(times, self.fixings)]):
            every = np.concatenate([dates, more])
            if len(np.union1d(points_of(times, every), [0, len(times) - 1])) <= n_segments + 1:
                dates = every
        return Grid(times, choose_nodes(times, n_segments, dates, self.is_game))

    def jumps_on(self, times: Array) -> Array:
        """Return `payoff_jumps`, or on a user's own grid the points to either side of each."""
        is_held = holds(times, self.payoff_jumps)
        after = np.searchsorted(times, self.payoff_jumps[~is_held]).clip(1, len(times) - 1)
        return np.concatenate([self.payoff_jumps[is_held], times[after - 1], times[after]])

    def captured(self, constants: Constants) -> Self:
        """Return it with its callables as they are now, whatever their variables hold later."""
        events, problem = tuple(captured(event, constants) for event in self.events), self.problem
        if problem is not None and self.terminal is not None:
            problem = problem.copied(terminal=self.terminal.function)
        return replace(
            self, events=events, problem=problem, market=captured(self.market, constants)
        )

    def saved(self) -> dict[str, Any]:
        """Return it as plain values, without what the solver saves: the problem and `x_events`."""
        return {
            "terminal": self.terminal and self.terminal.packed(),
            "events": [(type(e).__name__, _packed(fields_of(e))) for e in self.path_events],
            "obstacle_dates": self.x_events[0].dates if self.x_events else None,
            "has_driver": self.has_driver,
            "payoff_jumps": self.payoff_jumps,
            "coupling": self.coupling and _packed(self.coupling),
            "fixings": self.fixings,
            "market": _packed(fields_of(self.market)),
            "scenarios": self.scenarios and tuple(self.scenarios),
            "reads_every_day": self.reads_every_day,
        }

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> Self:
        package = sys.modules["sigbsde"]
        scenarios = saved.get("scenarios") and FixedFutures(*saved["scenarios"])
        try:
            terminal = saved["terminal"] and Captured.unpacked(saved["terminal"], "terminal")
        except (ImportError, AttributeError) as error:
            if scenarios and scenarios.reads_terminal:  # The network reads what it pays.
                raise
            warn_of([f"The payoff cannot be loaded, so values at maturity are estimates: {error}"])
            terminal = None
        events = tuple(getattr(package, kind)(**_unpacked(v)) for kind, v in saved["events"])
        fields: dict[str, Any] = saved | {"scenarios": scenarios}
        if (dates := fields.pop("obstacle_dates", None)) is not None:
            # The dates shape the grid. The payoff is never read, since a solver brings its own.
            events += (Obstacle(dates if dates.size else "continuous", 0.0),)
        coupling = saved["coupling"] and _unpacked(saved["coupling"])
        market = Market(**_unpacked(saved.get("market", {})))
        return replace(
            cls(**fields), terminal=terminal, events=events, coupling=coupling, market=market
        )


def segments_for(jumps: Array, horizon: float) -> int:
    """Return the least number of segments for these `payoff_jumps`. Two sides of one count once."""
    n_apart = int(np.sum(np.diff(np.sort(jumps), prepend=-np.inf) > 4 * INSTANT * horizon))
    return _SEGMENTS_A_JUMP * (n_apart + 1) + len(jumps) - n_apart if len(jumps) else 0


def captured(record: Any, constants: Constants) -> Any:
    return replace(record, **{n: constants.capture(v, n) for n, v in fields_of(record).items()})


def with_the_instants_beside(events: Sequence[Event]) -> tuple[Event, ...]:
    """Return the events with any exercise at any time both first and last.

    It is allowed just before and just after the events of a date, wherever it stands in the list.
    """
    if not any(event.dates.size for event in events):
        return tuple(events)
    always = [event for event in events if event.is_decision and event.is_continuous]
    return (*always, *(event for event in events if event not in always), *always)


def _packed(values: dict[str, Any]) -> dict[str, Any]:
    return {name: v.packed() if isinstance(v, Captured) else v for name, v in values.items()}


def _unpacked(saved: dict[str, Any]) -> dict[str, Any]:
    return {n: Captured.unpacked(v, n) if isinstance(v, dict) else v for n, v in saved.items()}
