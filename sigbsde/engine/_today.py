"""What the contract says of today: whether it still lives, and what today's events pay."""

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Exits, Payments, Settlement
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.payments._barrier import Barrier
from sigbsde.payments._flows import Flows, Past
from sigbsde.statistics._differences import Greeks, derivatives

# The bump of a payment that is known today, as a share of the state.
_BUMP = 1e-4


class Today:
    """Today's events. The value just after them comes from the problems in `onward`."""

    def __init__(self, seasoned: SeasonedProblem) -> None:
        self.seasoned, self.events = seasoned, seasoned.terms.events
        self.now, left = np.array([seasoned.today]), seasoned.horizon - seasoned.today
        self.is_maturity, self.has_expired = abs(left) <= seasoned.slack, left < -seasoned.slack

    @cached_property
    def onward(self) -> list[SeasonedProblem]:
        """The contract after today, and then that with one more right used, if one may be."""
        seasoned, exits = self.seasoned, self.exits
        if self.is_maturity or self.has_expired or (exits and (exits.times < np.inf).all()):
            return []
        may_use = any(e.rights > 1 and seasoned.is_due_today(e) for e in self.events)
        return [seasoned, *[seasoned.with_rights_used(1)] * may_use]

    def terminal(self, moves: Array | None = None) -> Array:
        """Return g at maturity, (n,) or (n, k), for `moves` (n, n_states) of the last state."""
        return self._flows(moves).at_the_end(self.seasoned.terminal)

    def settle(self, after: Array) -> tuple[Array, Array]:
        """Given the values `after` today's events, (n_onward, k), return what those events pay.

        Also return the weights, 0 or 1, with which each of those values adds to it.
        """
        if self.has_expired or not self.events:
            return 0 * after[0], np.full(after.shape, float(not self.has_expired))
        settled = self._settled(after)
        goes_on = ~settled.ends[0, 0] & self._was_alive
        return settled.paid[0, 0], goes_on * (np.c_[: len(after)] == settled.uses[0, 0])

    def value(self, after: Array) -> Array:
        paid, weights = self.settle(after)
        return paid + (weights * after).sum(axis=0)

    def greeks(self, after: Array) -> Greeks:
        """Return those of what is paid today by a decision, or by g. Cash flows are fixed."""
        state, k = self.seasoned.state, after.shape[1]
        is_decision = np.array([event.is_decision for event in self.events], bool)[:, None]
        if self.has_expired or not (self.is_maturity or is_decision.any()):
            return Greeks(np.zeros((k, len(state))), np.zeros((k, len(state), len(state))))
        shares = self._shares(after)
        of_terminal = self.settle(after)[1][0] * self.is_maturity

        def paid(moves: Array) -> Array:
            total = np.zeros((len(moves), k))
            if shares.any():
                total += (self._offers(moves + self.seasoned.move).amounts[:, 0] * shares).sum(
                    axis=1
                )
            if of_terminal.any():
                total += of_terminal * self.terminal(moves).reshape(len(moves), -1)
            return total

        return derivatives(paid, _BUMP * np.where(state != 0, np.abs(state), 1))

    def theta(self, after: Array) -> Array:
        """Return the change a year of what exercise at any time pays today, (k,)."""
        is_any_time = np.c_[[event.is_decision and event.is_continuous for event in self.events]]
        if not (self.onward and is_any_time.any()):
            return 0 * after[0]
        step = _BUMP * (self.seasoned.horizon - self.seasoned.today)
        later = Today(self.seasoned.held_for(step))
        gains = later._offers(None).amounts - self._offers(None).amounts
        return (gains[0, 0] * self._shares(after) * is_any_time).sum(axis=0) / step

    def _shares(self, after: Array) -> Array:
        """Return how often each decision's amount is paid, 1 or 0, as (n_events, k)."""
        choices, shares = self._settled(after).choices, np.zeros((len(self.events), after.shape[1]))
        units = replace(self._payments, amounts=0 * self._payments.amounts)
        for j in choices:
            one = replace(units, amounts=units.amounts + (np.c_[: len(self.events)] == j))
            shares[j] = (
                self._in_regimes(one, len(after)).settle(after[:, None], fixed=choices).paid[0, 0]
            )
        return shares

    def _settled(self, after: Array) -> Settlement:
        is_used = self.seasoned.is_used_today
        fixed = {j: np.True_ for j, event in enumerate(self.events) if event.rights > 1 and is_used}
        return self._in_regimes(self._payments, len(after)).settle(after[:, None], fixed=fixed)

    def _in_regimes(self, payments: Payments, n_regimes: int) -> Payments:
        return replace(payments.take(np.zeros(n_regimes, int)), n_regimes=n_regimes)

    @cached_property
    def _payments(self) -> Payments:
        offers, move = self._offers(None), self.seasoned.move
        if np.any(move):  # A bump moves what a decision offers, and not what is fixed.
            is_decision = np.c_[[event.is_decision for event in self.events]]
            offers = offers.map(
                lambda own, moved: np.where(is_decision, moved, own), self._offers(move[None])
            )
        return offers.ended_by(self.exits, self.now, self.seasoned.slack)

    @property
    def _was_alive(self) -> Array | bool:
        exits = self.exits
        return exits is None or exits.times[0] >= self.seasoned.today - self.seasoned.slack

    def _offers(self, moves: Array | None) -> Payments:
        offers = self._flows(moves).offered(np.zeros(1, int), True, self.seasoned.horizon)
        is_today = [
            event.is_continuous or self.seasoned.is_due_today(event) for event in self.events
        ]
        return replace(offers, is_due=offers.is_due & np.array(is_today, bool)[:, None])

    def _flows(self, moves: Array | None) -> Flows:
        """Return the path up to today, once for each move of the last state."""
        seasoned, past = self.seasoned, self.seasoned.past
        states = seasoned.observed.states[-1:] + (0 if moves is None else moves)
        is_before = past.times < seasoned.today - seasoned.slack
        now = past.times[-1:] if not is_before.all() else self.now
        before = Past(past.times[is_before], past.states[is_before], False)
        known = seasoned.parameters(len(states))
        return Flows(self.events, now, states[:, None], known, seasoned.functions(known), before)

    @cached_property
    def exits(self) -> Exits | None:
        """The first knock-out so far. A continuous barrier sees every price that was observed."""
        seasoned, seen, found = self.seasoned, self.seasoned.observed, []
        known, end = seasoned.parameters(1), seasoned.today + seasoned.slack
        for number, event in enumerate(seasoned.terms.knock_outs):
            watched = event.dates if event.dates.size else seen.times
            if (watched := watched[watched <= end]).size:
                times = np.union1d(seen.times if seasoned.grid is None else seasoned.grid, watched)
                times = times[times <= end]
                states = seen.states[None, seen.held(times, seasoned.slack)]
                x = Flows((), times, states, known, seasoned.functions(known)).x
                x = x[:, np.searchsorted(times, watched)]
                barrier = Barrier(replace(event, monitoring="discrete"), number, watched, (*known,))
                found.append(barrier.first_seen(watched, x, barrier.distances(watched, x)))
        return reduce(Exits.earliest, found) if found else None
