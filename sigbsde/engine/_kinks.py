"""Whether the payoff of exercise has a corner that points up, as a cap does, or a jump.

The holder often exercises right at such a point, so dates Δt apart lose √Δt. Elsewhere the value
meets the payoff smoothly, and they lose Δt.
"""

import numpy as np

from sigbsde.engine._probes import Probes
from sigbsde.engine._reading import MISFITS
from sigbsde.payments._crossings import Rights

# The points on a line, and how often it is cut to the quarter that bends down most. Each cut lowers
# a corner's second difference 4 times and a smooth one 16 times, so 8 times tells them apart.
_SHARES, _N_CUTS = np.linspace(0, 1, 9), 4
# Below this share of the payoff, a second difference may be rounding in float32.
_ROUNDING = 1e-6


def has_concave_kink(probes: Probes) -> bool:
    """Search along lines between the probes' last states."""
    flows = probes.flows
    rights = Rights.of(probes.seasoned.events, *flows.whole, flows.parameters)
    paths, bends = np.arange(flows.n_paths), []
    rows = paths.repeat(len(_SHARES))
    first, last = flows.x[:, -1], np.roll(flows.x[:, -1], 1, axis=0)
    for _ in range(_N_CUTS + 1):
        x = first[:, None] + _SHARES[:, None] * (last - first)[:, None]
        arguments = np.zeros((len(rows), 1)), rows, len(rights.times) - 1, x.reshape(len(rows), -1)
        try:
            offered = rights.or_rebate(*arguments).reshape(*x.shape[:2], -1)
        except MISFITS:  # To assume a kink only costs time.
            return True
        second = -np.diff(offered, 2, axis=1).min(axis=2)
        steepest = second.argmax(axis=1)
        first, last = x[paths, steepest], x[paths, steepest + 2]
        bends.append(second.max(axis=1))
    least = np.maximum(bends[0] / 8**_N_CUTS, _ROUNDING * np.abs(offered).max())
    return bool((bends[-1] > least).any())
