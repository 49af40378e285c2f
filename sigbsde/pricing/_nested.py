"""An exercise rule's true continuation value on some paths, from further paths that branch off."""

from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import Clock
from sigbsde.engine._future import Future
from sigbsde.paths._dynamics import Chunk
from sigbsde.pricing._rule import Rule
from sigbsde.sampling._noise import Noise

# The values that are simulated at a time.
_CHUNK_VALUES = 2**21


def continuation(
    rule: Rule,
    flows: Future,
    node: int,
    paths: Array,
    n_inner: int,
    rng: np.random.Generator,
    clock: Clock,
) -> tuple[Array, Array]:
    """Return the value just after a node and its standard error, each (n_regimes × n_paths, k)."""
    size, means, spreads = max(1, _CHUNK_VALUES // (n_inner * flows.whole[1][0].size)), [], []
    for first in range(0, len(paths), size):
        clock.check()
        some = paths[first : first + size]
        inner = _branches(flows, node, some, n_inner, int(rng.integers(2**62)))
        draws = rule.value(inner, node).reshape(flows.n_regimes, len(some), n_inner, -1)
        means.append(draws.mean(axis=2))
        spreads.append(draws.std(axis=2, ddof=1) / np.sqrt(n_inner))
    mean, stderr = (np.concatenate(parts, axis=1) for parts in (means, spreads))
    return mean.reshape(-1, mean.shape[2]), stderr.reshape(-1, mean.shape[2])


def in_all_regimes(paths: Array, flows: Future) -> Array:
    """Return the rows that these paths have among values in all regimes."""
    return (paths + flows.n_paths * np.c_[: flows.n_regimes]).ravel()


def has_decision(flows: Future, node: int) -> bool:
    is_decision = [event.is_decision for event in flows.offers.events]
    return bool(flows.offers.is_due[:, node - 1, is_decision].any())


def _branches(flows: Future, node: int, paths: Array, n_inner: int, seed: int) -> Future:
    seasoned, point = flows.seasoned, flows.nodes[node]
    states, brownian = (
        part[paths, : point + 1].repeat(n_inner, axis=0) for part in flows.chunk[:2]
    )
    times, parameters = flows.times[point:], seasoned.parameters(len(states))
    noise = Noise.on_bridge(times, seasoned.model.n_brownian, seed, n_inner, len(paths))
    later = noise.brownian(times)
    model = seasoned.model.after(flows.times[: point + 1], states, brownian, parameters)
    chunk = model.evolve(times, states[:, -1], later, noise.jump, parameters)
    whole = Chunk(
        np.hstack([states[:, :-1], chunk.states]),
        np.hstack([brownian[:, :-1], brownian[:, -1:] + later]),
        chunk.jumps,
    )
    return replace(flows, chunk=whole, since=max(node, 1))
