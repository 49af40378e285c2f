"""Monte Carlo under an exercise rule from regression, for a driver that at most discounts."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.pricing._flows import Flows
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._position import Position
from sigbsde.pricing._rule import Rule
from sigbsde.pricing._rule_loss import rule_loss
from sigbsde.sampling._noise import Noise

# At each level of effort: the training paths, the knots for one variable and for several, and the
# states and the inner paths that measure the rule's loss.
_LEVELS = (
    (2**12, 10, 36, 150, 64),
    (2**14, 16, 72, 600, 96),
    (2**16, 24, 120, 1000, 192),
    (2**18, 32, 160, 1500, 512),
)
# The most values in the training paths.
_MAX_VALUES = 2**24
# The effective number of paying paths, among those that measure the loss, below which it is rare.
_LEAST_PAYING = 40


class Regression(MonteCarlo):
    """Under exercise at any time each grid has its own rule, which acts at all its points.

    rules : by their number of nodes. Those that are `known` are not fitted again.
    level : the row of `_LEVELS`.
    training_cost : of all that it did before its first draw.
    has_stalled : whether the last level of training hardly lowered the rule's loss.
    is_rare : whether too few paths pay for the rule to be fitted, or its loss to be seen.
    is_final : whether a better rule has been sought in vain.
    """

    has_stalled = is_final = False

    def __init__(
        self,
        position: Position,
        rate: Any,
        grids: list[Array],
        has_memory: bool,
        seed: int,
        level: int = 0,
        known: Mapping[int, Rule] | None = None,
    ) -> None:
        super().__init__(position, rate, grids)
        self.has_memory, self.seed, self.level = has_memory, seed, level
        dynamics, (n_paths, *knots, n_states, n_inner) = position.dynamics, _LEVELS[level]
        n_knots = knots[bool(dynamics.n_states > 1 or has_memory or position.functionals)]
        n_values = (len(self.times) + len(position.past.times)) * dynamics.n_states
        n_paths = min(n_paths, max(2**11, _MAX_VALUES // n_values))
        noise = Noise.on_bridge(self.times, dynamics.n_brownian, seed + 1, n_paths)
        # Grids with the same nodes share a rule, which is fitted on the finest of them.
        self.rules = dict(known or {})
        for grid in reversed(range(len(grids))):
            if (n_nodes := len(self.nodes[grid])) not in self.rules:
                self.rules[n_nodes] = Rule(self.flows(grid, noise), n_knots, has_memory)

        n_fresh = min(n_paths, 8 * n_states + 2048)
        flows = self.flows(-1, Noise.on_bridge(self.times, dynamics.n_brownian, seed + 2, n_fresh))
        holder, issuer, stderr = rule_loss(
            self.rules[len(flows.nodes)], flows, n_states, n_inner, seed + 3
        )
        self.is_rare = _pays_rarely(flows)
        # Inner noise makes the estimate too high, so the loss lies between zero and it. But where
        # the next date is an instant away, one better decision shows only a part of the gain.
        size = 2 if len(self.nodes[0]) < len(self.nodes[-1]) else 1
        self.shift = size * (holder - issuer) / 2
        self.biases = {"network": size * ((holder + issuer) / 2 + 2 * stderr)}
        per_node = (0.05 + 0.003 * n_knots) * (1 + n_regimes_of(position.events)) / 2
        self.cost += per_node * sum(map(len, self.nodes))
        self.training_cost = self.cost * (4 * n_paths + n_states * n_inner)

    @property
    def levels_left(self) -> int:
        return len(_LEVELS) - 1 - self.level

    def with_more_training(self) -> Self:
        better = type(self)(
            self.position, self.rate, self.grids, self.has_memory, self.seed, self.level + 1
        )
        better.has_stalled = better.biases["network"].max() > 0.7 * self.biases["network"].max()
        return better

    def _on(self, grids: list[Array]) -> Self:
        return type(self)(
            self.position, self.rate, grids, self.has_memory, self.seed, self.level, self.rules
        )

    def _value(self, grid: int, flows: Flows) -> Array:
        return self.rules[len(flows.nodes)].value(flows)[: flows.n_paths]


def _pays_rarely(flows: Flows) -> bool:
    offered = np.abs(flows.payments.amounts * flows.payments.is_due).max(axis=(1, 2))
    sizes = np.abs(flows.last) + offered
    n_paying = sizes.sum(axis=0) ** 2 / (np.square(sizes).sum(axis=0) + 1e-300)
    return bool(np.any(n_paying < _LEAST_PAYING))
