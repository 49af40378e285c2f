"""The driver that makes up for paths having followed a policy, and not the solution.

Let Δb = b(y, z) − b(policy) be the drift's error, and θ = σ⁺ Δb the part that the noise can undo.
Along those paths, the equation with the driver

    f + z·θ + δ·(Δb − σθ)

has the coupled equation's solution, if δ is Y's derivative in the states. The first addition is
Girsanov's theorem, and exact. In the second δ is the policy's, which makes a round a Newton step:
it leaves the product of two errors. A diffusion's error is left to the iteration.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbsde._types import Array
from sigbsde.coupled._following import Following
from sigbsde.models._sde import shocks
from sigbsde.paths._dynamics import CACHE_VALUES, Chunk

# Far from the policy that driver is steep, so Y and Z are shrunk towards the policy until |θ| √T is
# within this. More corrects more in a round, with noisier weights Γ.
_MAX_THETA = 1.0
# The relative bump for the drift's slopes, and the ridge in σ⁺. Less of either is more exact, until
# rounding or a singular σ takes over.
_BUMP, _RIDGE = 1e-4, 1e-10
# The times at which the model is tested for reading the time. More would notice a briefer change.
_N_TIMES = 101


class Compensated:
    """That driver. The guess follows x's first `n_x` columns; without one it is f."""

    def __init__(
        self, driver: Any, model: Following, n_x: int, horizon: float, reads: "Dependence"
    ) -> None:
        self.driver, self.model, self.n_x, self.horizon = driver, model, n_x, horizon
        self.with_delta, self.reads_time = reads.beyond_noise, reads.on_time

    def __call__(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Any:
        if x.shape[1] == self.n_x:
            return self._own(t, x, y, z)
        solution = torch.cat([v.reshape(len(v), -1) for v in (y, z)], dim=1)
        times = _array(t) if self.reads_time else None
        mismatch = _Mismatch(self.model, times, _array(x), self.n_x, self.with_delta)
        theta, rest = _Parts.apply(solution, mismatch).tensor_split([z.shape[-1]], dim=1)
        share = (1 + theta.square().sum(dim=1, keepdim=True) * self.horizon / _MAX_THETA**2).rsqrt()
        near = torch.lerp(x[:, self.n_x : self.n_x + solution.shape[1]], solution, share)
        near_y, near_z = near.tensor_split([y[0].numel()], dim=1)
        near_y, near_z = near_y.reshape(y.shape), near_z.reshape(z.shape)
        own = self._own(t, x[:, : self.n_x], near_y, near_z)
        own = own + torch.einsum("n...d,nd->n...", near_z, theta * share)
        return own + (rest * share).view(y.shape) if self.with_delta else own

    def _own(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0 * y if self.driver is None else self.driver(t, x, y, z)


class Dependence(NamedTuple):
    """What reads Y or Z.

    beyond_noise : whether that moves the drift where no noise does.
    on_time : whether the drift or the diffusion reads the time. If not, one call serves all times.
    """

    in_drift: bool
    beyond_noise: bool
    in_diffusion: bool
    on_time: bool


def dependence(model: Following, times: Array, some: Chunk) -> Dependence:
    """Test how the model depends on Y and Z, by perturbing the policy that `some` followed."""
    assert some.policy is not None
    followed = some.policy.astype(np.float64)
    moved, width = followed.copy(), math.prod(model.y_shape) * (1 + model.n_brownian)
    unknowns = moved[..., :width]
    unknowns += np.random.default_rng(0).normal(size=unknowns.shape) * (1 + np.abs(unknowns))
    in_drift = beyond_noise = in_diffusion = False
    with np.errstate(all="ignore"):
        for i, t in enumerate(times):
            x, old, new = some.states[:, i], followed[:, i], moved[:, i]
            change = model.drift_under(t, x, new) - model.drift_under(t, x, old)
            sigma = model.diffusion_under(t, x, old)
            undone = shocks(sigma, _product("nds,ns->nd", _pseudo_inverse(sigma), change))
            in_drift |= bool(change.any())
            beyond_noise |= not np.allclose(
                undone, change, rtol=1e-3, atol=1e-7 * np.abs(change).max()
            )
            in_diffusion |= not np.array_equal(sigma, model.diffusion_under(t, x, new))
        # This runs on the last point's states and guess, where all have moved from the start.
        on_time = any(
            not np.array_equal(function(t, x, new), function(times[0], x, new))
            for t in np.linspace(times[0], times[-1], _N_TIMES)
            for function in (model.drift_under, model.diffusion_under)
        )
    return Dependence(in_drift, beyond_noise, in_diffusion, on_time)


def _array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()


class _Mismatch:
    """Computes θ and any δ·(Δb − σθ) side by side, for some rows.

    The model's NumPy callables take one time, and give no gradient.
    """

    def __init__(
        self, model: Following, t: Array | None, x: Array, n_x: int, with_delta: bool
    ) -> None:
        self.model, self.t, self.with_delta = model, t, with_delta
        self.states, self.followed = x[:, : model.n_states], x[:, n_x:]

    def parts(self, solution: Array) -> Array:
        n_equations = math.prod(self.model.y_shape) * self.with_delta
        parts = np.empty((len(solution), self.model.n_brownian + n_equations))
        guess = np.hstack([solution, self.followed[:, solution.shape[1] :]])
        for rows, t, x, matrices in self._by_time():
            new, old = (self.model.drift_under(t, x, v[rows]) for v in (guess, self.followed))
            parts[rows] = _product("nds,ns->nd", matrices, new - old)
        return parts

    def pullback(self, solution: Array, weights: Array) -> Array:
        """Return the gradient of weights·parts in the solution, by forward differences."""
        result, width = np.empty(solution.shape), solution.shape[1]
        guess = np.hstack([solution, self.followed[:, width:]])
        sizes = _BUMP * (np.abs(solution) + np.abs(self.followed[:, :width])).mean(axis=0) + 1e-9
        bumps = np.pad(np.diag(sizes), [(1, 0), (0, guess.shape[1] - width)])[:, None]
        for rows, t, x, matrices in self._by_time():
            by_state, own, values = _product("nds,nd->ns", matrices, weights[rows]), guess[rows], []
            for some in np.array_split(
                bumps, min(len(bumps), 1 + len(bumps) * own.size // CACHE_VALUES)
            ):
                moved = (own + some).reshape(-1, guess.shape[1])
                drifts = self.model.drift_under(t, np.tile(x, (len(some), 1)), moved)
                values += list(np.einsum("bns,ns->bn", drifts.reshape(-1, *x.shape), by_state))
            result[rows] = np.transpose(values[1:] - values[0]) / sizes
        return result

    def _by_time(self) -> Iterator[tuple[Any, float, Array, Array]]:
        """Yield each time's rows and states, and the matrices that take Δb to the parts."""
        for t in [0.0] if self.t is None else np.unique(self.t):
            rows = slice(None) if self.t is None else np.flatnonzero(self.t == t)
            x, followed = self.states[rows], self.followed[rows]
            sigma = self.model.diffusion_under(t, x, followed)
            if not self.with_delta:
                yield rows, t, x, _pseudo_inverse(sigma)
                continue
            sigma = sigma[..., None] * np.eye(x.shape[1]) if sigma.ndim == 2 else sigma
            inverse = np.broadcast_to(_pseudo_inverse(sigma), sigma.mT.shape)
            delta = self.model.unpacked(followed)["delta"].reshape(len(x), -1, x.shape[1])
            yield rows, t, x, np.concatenate([inverse, delta - delta @ sigma @ inverse], axis=1)


def _pseudo_inverse(sigma: Array) -> Array:
    """Return σ⁺: diagonal if σ is, and one for all rows if they share σ."""
    ridge = _RIDGE * np.abs(sigma).max() ** 2 + 1e-300
    if sigma.ndim == 2:
        return sigma / (sigma**2 + ridge)
    sigma = sigma[:1] if (sigma == sigma[0]).all() else sigma
    return np.linalg.solve(sigma.mT @ sigma + ridge * np.eye(sigma.shape[2]), sigma.mT)


def _product(formula: str, matrices: Array, vectors: Array) -> Array:
    return matrices * vectors if matrices.ndim == 2 else np.einsum(formula, matrices, vectors)


class _Parts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tensor, mismatch: _Mismatch) -> Tensor:
        ctx.solution, ctx.mismatch = _array(solution), mismatch
        return torch.from_numpy(mismatch.parts(ctx.solution)).to(solution)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        gradient = ctx.mismatch.pullback(ctx.solution, _array(weights))
        return torch.from_numpy(gradient).to(weights), None
