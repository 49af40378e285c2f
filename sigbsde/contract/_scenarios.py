"""Fixed futures, along which a contract shows what its past has locked in."""

from typing import NamedTuple

from sigbsde._types import Array


class Scenarios(NamedTuple):
    """The `states` at the `times`, (n_scenarios, n_times, n_states).

    terminal_reads : "dates" if g depends on the past at the contract's dates, "path" if it jumps
        with the past between them, and otherwise None.
    """

    times: Array
    states: Array
    terminal_reads: str | None
