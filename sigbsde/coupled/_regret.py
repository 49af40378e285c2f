"""What a policy that reads gamma leaves in Y0.

Such a policy may switch where gamma is nearly zero, which parts the paths and hardly moves Y0. So
paths are not compared. With δ and Γ from the newest solution, and Δb and Δa the changes that it
would make to the drift and to σσᵀ, Itô's formula gives Y0's move as the mean of

    ∫ (δ·Δb + ½ Δa : Γ) dt

along the policy's own paths. Where the model takes the best control for its Γ, the integrand has
one sign, since any other control errs to one side. So its positive and negative parts are summed
apart. Later rounds would add to each as a geometric series, at the rate that the rounds have shown,
and Y0 is put in the middle of the range that those sums span.

That cannot see what both solutions miss. Beside a jump in g it is much: the best control gains on
ever smaller scales as maturity nears, and a network smooths them away. What the hedge then leaves,
as a variance over the spread of g, is about as large as the loss, and joins the part.
"""

import numpy as np

from sigbsde._fbsde import FBSDE, payoff_of
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.coupled._following import Following
from sigbsde.coupled._policy_measurement import PolicyMeasurement, changed, model_in
from sigbsde.paths._dynamics import Chunk
from sigbsde.statistics._figure import Figure

# Paths between which a jump in g is sought. More would find one that few paths reach.
_N_BISECTED = 128
_JUMP = (
    "The payoff jumps, and the networks smooth gamma there. So Y0 errs to the unsafe side, and its "
    "error bar is rough. Replace the jump by a steep slope, as a call spread replaces a digital."
)


class RegretMeasurement(PolicyMeasurement):
    """`gains` and `losses` are the means of the two parts."""

    gains: Array
    losses: Array

    @property
    def budget(self) -> Figure:
        move, doubt = self.gains - self.losses, self.gains + self.losses
        return super().budget + Figure(move, coupling=doubt) * (self.reach / 2)

    def compare(self, n_paths: int, seed: int) -> tuple[Array, Array]:
        """The gap is that integral up to each node, relative to the spread of g."""
        sampler, times = changed(self.sampler, is_recorded=True, has_gains=False), self.grid.times
        model, source = model_in(sampler), record_of(sampler.paths(n_paths, times, seed)).source
        rates, states = [], []
        for rows in np.array_split(np.arange(n_paths), 1 + model.n_states // 8):  # Bounds memory.
            chunk = source.read(rows)
            rates.append(self._rates(model, chunk))
            states.append(chunk.states[rows < _N_BISECTED])
        steps = np.concatenate(rates) * np.diff(times)[:, None] / self.scales.scale
        self.gains, self.losses = (
            (side * steps).clip(0).sum(axis=1).mean(axis=0) for side in (1, -1)
        )
        # At a best control, a small error in the control does nothing to Y0.
        self.feedback = float(
            np.max(2 * np.minimum(self.gains, self.losses) / (self.gains + self.losses + 1e-30))
        )
        jumps = _has_jump(sampler.problem, times, np.concatenate(states))
        if jumps.any():
            left = self.statistics.moments["value"].variance * jumps
            self.gains, self.losses = (
                part + left * (part > 0) for part in (self.gains, self.losses)
            )
            self.remark = _JUMP if (self.gains + self.losses)[jumps].any() else None
        self.moves.add(steps.sum(axis=1))
        return steps.cumsum(axis=1)[:, self.grid.nodes[1:] - 1], np.ones(steps.shape[2])

    def _rates(self, model: Following, chunk: Chunk) -> Array:
        """Return the integrand, (n, n_steps, k)."""
        assert chunk.policy is not None
        times, states, rates = self.grid.times, chunk.states, []
        walk = self.policy.along(times, states, model.derivatives)
        for i, t in enumerate(times[:-1]):
            x, old, newest = states[:, i], chunk.policy[:, i].astype(np.float64), walk(i)
            new = np.hstack([newest, old[:, newest.shape[1] :]])
            rates.append(_rate(model, t, x, old, new))
        return np.stack(rates, axis=1) if walk.was_right() else self._rates(model, chunk)


def _has_jump(problem: FBSDE, times: Array, states: Array) -> Array:
    """Return whether each g jumps, by bisection between paths, towards its greater change."""
    ends = [states[::2], states[1::2]]
    values = [
        payoff_of(problem, times, end, {}).reshape(len(end), -1).astype(float) for end in ends
    ]
    spread = np.std(np.vstack(values), axis=0) + 1e-300
    for _ in range(16):
        middle = (ends[0] + ends[1]) / 2
        value = payoff_of(problem, times, middle, {}).reshape(values[0].shape)
        changes = [np.abs((value - v) / spread).max(axis=1, keepdims=True) for v in values]
        for side, moves in enumerate([changes[0] < changes[1], changes[0] >= changes[1]]):
            ends[side] = np.where(moves[..., None], middle, ends[side])
            values[side] = np.where(moves, value, values[side])
    return np.abs(values[1] - values[0]).max(axis=0) > 0.02 * spread


def _rate(model: Following, t: float, x: Array, old: Array, new: Array) -> Array:
    parts = model.unpacked(new)
    delta = parts["delta"].reshape(len(x), -1, x.shape[1])

    def generator(guess: Array) -> Array:
        curvature = model.curvature(parts["gamma"], model.diffusion_under(t, x, guess))
        return np.einsum("nks,ns->nk", delta, model.drift_under(t, x, guess)) + curvature / 2

    return generator(new) - generator(old)
