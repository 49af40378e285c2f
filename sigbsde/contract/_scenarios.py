"""Fixed futures, along which a contract shows what its past has locked in."""

from typing import NamedTuple

from sigbsde._types import Array


class FixedFutures(NamedTuple):
    """The scenarios: the `states` at the `times`, (n_scenarios, n_times, n_states).

    reads_terminal : whether g counts among the amounts that are locked in.
    is_pathwise : whether those may jump at any time, and not only on the contract's dates.
    """

    times: Array
    states: Array
    reads_terminal: bool
    is_pathwise: bool
