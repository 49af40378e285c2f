"""What a contract's events offer along paths, and what comes of it: their rules, run backwards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._arrays import OnDevice
from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.contract._event import Event, History, NodeEvent
from sigbsde.contract._regimes import in_next_regime, n_regimes_of, onward, repeated
from sigbsde.contract._schedule import SAME_DATE, with_exact


class Settlement(NamedTuple):
    """What happens at each time to a contract that is alive just before it, (n, m, k).

    paid : the sum of what its events pay.
    ends : whether one of them ends it.
    ended_by_choice : whether that one is a decision.
    uses : whether a right is used that is not the last, so that it goes on in the next regime.
    choices : for each decision, by its position, where it is taken if the contract lasts to it.
    by_issuer : whether the issuer uses a right.
    """

    paid: Any
    ends: Any
    ended_by_choice: Any
    uses: Any
    by_issuer: Any
    choices: dict[int, Any]

    @property
    def exercised(self) -> Any:
        """Whether anyone uses a right."""
        return self.ended_by_choice | self.uses


@dataclass(frozen=True, eq=False)
class Exits(Rows):
    """Each path's first knock-out, (n, 1 or k). A single column serves every equation of a book.

    times : infinite for a contract that lives on.
    paid : the rebate.
    event : which of the contract's knock-outs it is, counted from 0.
    """

    times: Array
    paid: Array
    event: Array

    def earliest(self, other: Self) -> Self:
        """Return the first of two exits on each path. In a tie, this one comes first."""
        common_width([self.paid.shape[1], other.paid.shape[1]])
        is_other = other.times < self.times
        return self.map(lambda own, others: np.where(is_other, others, own), other)


@dataclass(frozen=True, eq=False)
class Payments(Rows):
    """Each event's amount at m times, and whether it is due then, (n, m, n_events, 1 or k).

    They are arrays or tensors in the user's units. Events at one time happen in their order.

    n_regimes : how many blocks the rows have. With one, any use of a right counts as the last.
    """

    events: tuple[Event, ...]
    amounts: Any
    is_due: Any
    n_regimes: int = 1

    @classmethod
    def observed(
        cls,
        events: Sequence[Event],
        times: Array,
        horizon: float,
        n_paths: int,
        history_at: Callable[[int], History],
    ) -> Self:
        """Ask each event for its amount at those of the `times` at which it may happen.

        A knock-out is due nowhere, until `ended_by` puts it in. Nothing is due at a time of NaN.
        """
        found, slack = {}, SAME_DATE * abs(horizon)
        for j, event in enumerate(events):
            if not isinstance(event, NodeEvent):
                continue
            is_date = (np.abs(times[:, None] - event.dates) <= slack).any(axis=1)
            for i in np.flatnonzero(is_date | (event.is_continuous & np.isfinite(times))).tolist():
                history = history_at(i)
                # With its own dates to the last digit, a callable can look them up among the times.
                exact = with_exact(history.times, event.dates, slack)
                history = history._replace(times=exact, slack=slack)
                found[i, j] = event.amount_on(history), event.is_open_on(history)
        width = common_width(part.shape[1] for pair in found.values() for part in pair)
        like = next((v for pair in found.values() for v in pair if isinstance(v, OnDevice)), None)
        # With the paths side by side in memory, NumPy is not slowed by the short axes.
        amounts = np.zeros((n_paths, len(times), len(events), width), order="F", like=like)
        is_due = np.zeros_like(amounts, bool)
        for (i, j), pair in found.items():
            amounts[:, i, j], is_due[:, i, j] = pair
        return cls(tuple(events), amounts, is_due)

    def in_regimes(self) -> Self:
        """Return them with a block of rows for each number of rights that may have been used."""
        if (n_regimes := n_regimes_of(self.events)) == 1:
            return self
        return replace(self.map(lambda values: repeated(values, n_regimes)), n_regimes=n_regimes)

    def settle(
        self, after: Any, floor: Any = -np.inf, fixed: Mapping[int, Any] | None = None
    ) -> Settlement:
        """Run the events' rules backwards, from the contract's value just `after` each time.

        `fixed` has the `choices` of those decisions that are not to be made here.
        """
        paid, choices = 0 * after, {}
        ends = by_choice = uses = by_issuer = paid != 0
        for j, event in reversed(list(enumerate(self.events))):
            amount, is_due = self.amounts[:, :, j], self.is_due[:, :, j]
            value = paid + onward(after, uses, self.n_regimes) * ~ends
            has_more = event.rights > 1 and self.n_regimes > 1
            if has_more:
                own, (acts, goes_on) = 0, self._uses_one(event, amount, value, floor)
            else:
                own, acts = event.rule(amount, value, floor)
            stops = acts = is_due & (fixed[j] if fixed and j in fixed else acts)
            if event.is_decision:
                own, choices[j] = amount * acts, acts
            if has_more:  # The later events of this date then happen in the next regime.
                stops, uses = acts & ~goes_on, acts & goes_on
                paid, ends, by_choice, by_issuer = (
                    onward(values, uses, self.n_regimes)
                    for values in (paid, ends, by_choice, by_issuer)
                )
            paid, ends, uses = own * is_due + paid * ~stops, ends | stops, uses & ~stops
            by_choice = (stops & event.is_decision) | (by_choice & ~stops)
            by_issuer = (acts & (event.by == "issuer")) | (by_issuer & ~stops)
        return Settlement(paid, ends, by_choice, uses, by_issuer, choices)

    def _uses_one(self, event: Event, amount: Any, value: Any, floor: Any) -> tuple[Any, Any]:
        """Return where one of several rights is worth using, and where others would be left."""
        goes_on = value == value
        goes_on[-len(value) // self.n_regimes :] = False
        worth = value - in_next_regime(value, self.n_regimes) * goes_on
        # One more right is worth at least the floor, or zero if that is less.
        is_used = event.rule(amount, worth, floor)[1] | (event.rule(amount, worth, 0)[1] & goes_on)
        return is_used, goes_on

    def value(self, after: Any) -> Any:
        """Return the contract's value just before each time."""
        return self.following(after, after)[0]

    def following(self, estimate: Any, after: Any, *floor: Any) -> tuple[Any, Settlement]:
        """Return that value and the settlement, if decisions go by an `estimate` of `after`."""
        settled = self.settle(estimate, *floor)
        return settled.paid + onward(after, settled.uses, self.n_regimes) * ~settled.ends, settled

    def scaled(self, factors: Any) -> Self:
        """Return them with each amount times the factor of its path and time, (n, m, 1 or k)."""
        return replace(self, amounts=self.amounts * factors[:, :, None])

    def at(self, times: Any) -> Self:
        """Select some of the times, by a slice or a list of positions."""
        return self.map(lambda values: values[:, times])

    def without(self, is_left_out: Callable[[Event], bool]) -> Self:
        kept = [j for j, event in enumerate(self.events) if not is_left_out(event)]
        rest = self.map(lambda values: values[:, :, kept])
        return replace(rest, events=tuple(self.events[j] for j in kept))

    def extremes(self) -> Self:
        """Return two rows: the least and the greatest amount that is due on any path."""
        low = self.amounts.min(axis=0, where=self.is_due, initial=np.inf)
        high = self.amounts.max(axis=0, where=self.is_due, initial=-np.inf)
        is_due = np.stack([self.is_due.any(axis=0)] * 2)
        return type(self)(self.events, np.where(is_due, [low, high], 0), is_due)

    def cash_flows(self, k: int) -> Array:
        """Return what is paid whatever anyone decides, apart from rebates, (n, m, k)."""
        certain = self.without(lambda event: event.is_decision)
        nothing = np.zeros((*self.amounts.shape[:2], k))
        rebates = certain.without(lambda event: isinstance(event, NodeEvent))
        return certain.settle(nothing).paid - rebates.settle(nothing).paid

    def then(self, later: Self) -> Self:
        """Return these events, followed at each time by the `later` ones."""
        width = common_width(part.amounts.shape[3] for part in (self, later))

        def join(*parts: Array) -> Array:
            return np.concatenate([np.broadcast_to(p, (*p.shape[:3], width)) for p in parts], 2)

        return replace(self.map(join, later), events=self.events + later.events)

    def ended_by(self, exits: Exits | None, times: Array, slack: float) -> Self:
        """Put in the knock-outs that come at these times, and drop all that is due after one."""
        if exits is None:
            return self
        # The arrays are transposed to (columns, n_events, m, n), which keeps NumPy's loops long.
        since = times[:, None] - exits.times.T[:, None, None]
        positions = [j for j, event in enumerate(self.events) if not isinstance(event, NodeEvent)]
        is_its_own = np.take(positions, exits.event.T)[:, None] == np.c_[: len(self.events)]
        is_exit = (np.abs(since) <= slack) & is_its_own[:, :, None]
        amounts = np.where(is_exit, exits.paid.T[:, None, None], self.amounts.T)
        is_due = (self.is_due.T & (since <= slack)) | is_exit
        return type(self)(self.events, amounts.T, is_due.T)


def common_width(widths: Any) -> int:
    """Return the k of a book, given results that each have 1 or k columns."""
    if len(found := set(widths) - {1}) > 1:
        raise ValueError(
            f"The contract's amounts have {sorted(found)} columns. Each must have one, or one for "
            "each contract of the book."
        )
    return max(found, default=1)
