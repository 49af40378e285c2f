"""Finding on some paths whether the past locks in a payment, and which futures show that."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from sigbsde._checks import FLOAT32_SLACK
from sigbsde._types import Array
from sigbsde.contract._scenarios import FixedFutures
from sigbsde.contract._schedule import nearest_points
from sigbsde.features._locked_in import LockedIn
from sigbsde.features._offers import line_between, stretched
from sigbsde.paths._ranges import rows_of

# More scenarios show more of the past, and each costs a call of the payoffs at each date.
_N_SCENARIOS = 3
# They are chosen from so many futures, by what they pay after so many pasts, at so many nodes.
_N_FUTURES, _N_PASTS, _N_NODES = 32, 64, 3
# The halvings of the gap between two pasts. A change that outlasts the second half is a jump.
_N_HALVINGS = 12

_Amount = Callable[[Array], Array]


def scenarios_for(sample: LockedIn) -> FixedFutures | None:
    """Return them if a payment depends on a past date or jumps with the past.

    A g that follows the whole path continuously is left to the signatures, which is cheaper.
    """
    reads_terminal = is_pathwise = False
    # The payoffs need not be defined on such paths.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        if sample.contract.terminal is not None:
            is_pathwise = _jumps_between_dates(sample, sample.terminal)
            reads_terminal = is_pathwise or _reads_dates(sample, sample.terminal)
        amounts = (partial(sample.offered, event, event.dates) for event in sample.events)
        is_pathwise = is_pathwise or any(_jumps_between_dates(sample, a) for a in amounts)
    if not (reads_terminal or sample.events):
        return None
    found = FixedFutures(sample.grid.times, sample.states, reads_terminal, is_pathwise)
    sample = sample._replace(contract=replace(sample.contract, scenarios=found))
    return found._replace(states=_most_telling(sample, sample.changing_nodes(is_pathwise)))


def _most_telling(sample: LockedIn, nodes: Array) -> Array:
    """Return the futures whose amounts best span those of all, by QR with column pivoting."""
    own = sample.states
    levels = ((own[:, -1] - own[:, -1].mean(axis=0)) / (own[:, -1].std(axis=0) + 1e-300)).sum(1)
    futures = own[_spread_over(levels.argsort(), _N_FUTURES)]
    rows = np.arange(_N_PASTS) % len(own)
    pasts = np.concatenate([own[rows], stretched(own)[rows]])
    tried = sample._replace(parameters=rows_of(sample.parameters, np.tile(rows, 2)))
    blocks = []
    for node in _spread_over(nodes[1:] if len(nodes) > 1 else nodes, _N_NODES):
        paths, first, amounts = pasts.copy(), sample.grid.nodes[node] + 1, []
        for future in futures:
            paths[:, first:] = future[first:]
            amounts.append(tried.to_come(paths, node))
        blocks.append(np.transpose(amounts) - np.median(amounts, axis=1))
    pivots = qr(np.vstack(blocks), mode="r", pivoting=True)[1]
    return futures[np.resize(pivots, _N_SCENARIOS)]


def _spread_over(values: Array, n: int) -> Array:
    return values[np.unique(np.linspace(0, len(values) - 1, n).round().astype(int))]


def _with_other_pasts(sample: LockedIn, on_dates: bool) -> list[Array]:
    """Return the paths with other states before the last segment, on the dates or between them."""
    own, grid, points = sample.states, sample.grid, np.arange(len(sample.grid.times))[:, None]
    is_date = np.isin(points, nearest_points(grid.times, sample.dates))
    if not (is_other := (points > 0) & (points <= grid.nodes[-2]) & (is_date == on_dates)).any():
        return []
    return [np.where(is_other, other, own) for other in (np.roll(own, 1, 0), stretched(own))]


def _reads_dates(sample: LockedIn, amount: _Amount) -> bool:
    others = _with_other_pasts(sample, on_dates=True)
    return any((np.abs(amount(other) - amount(sample.states)) > 0).any() for other in others)


def _jumps_between_dates(sample: LockedIn, amount: _Amount) -> bool:
    others = _with_other_pasts(sample, on_dates=False)
    return any(_jumps_on_a_line(amount, sample.states, other) for other in others)


def _jumps_on_a_line(amount: _Amount, first: Array, second: Array) -> bool:
    """Return whether it jumps on the line between some pair of paths, by bisection."""
    low, at_low, at_high, changes = np.zeros(len(first)), amount(first), amount(second), []
    if not (np.abs(at_high - at_low) > 0).any():
        return False
    line = line_between(first, second)
    for width in 0.5 ** np.arange(1, _N_HALVINGS + 1):
        at_middle = amount(line((low + width)[:, None, None]))
        is_late = np.abs(at_high - at_middle) > np.abs(at_middle - at_low)
        low += width * is_late
        at_low, at_high = np.where(is_late, [at_middle, at_high], [at_low, at_middle])
        changes.append(np.abs(at_high - at_low))
    rounding = FLOAT32_SLACK * np.abs(at_low)
    return bool((changes[-1] > changes[_N_HALVINGS // 2] / 2 + rounding).any())
