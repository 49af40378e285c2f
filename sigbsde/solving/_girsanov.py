"""The driver that makes up for paths having followed a policy, and not the solution.

With θ = σ⁺ (b(y, z) − b(policy)), the equation with the driver f + z·θ along those paths has the
coupled equation's solution. So whatever the noise can undo of the drift's error leaves no bias. The
rest, and a diffusion's, is left to the iteration.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbsde._types import Array
from sigbsde.models._coupled import Following
from sigbsde.models._sde import shocks
from sigbsde.paths._dynamics import Chunk

# Far from the policy that driver is steep, so Y and Z are shrunk towards the policy until |θ| √T is
# within this. More corrects more in a round, with noisier weights Γ.
_MAX_THETA = 1.0
# The relative bump for the drift's slopes, and the ridge in σ⁺. Less of either is more exact, until
# rounding or a singular σ takes over.
_BUMP, _RIDGE = 1e-4, 1e-10


class Compensated:
    """The driver f + z·θ. The policy follows x's first `n_x` columns; without one it is f."""

    def __init__(
        self, driver: Callable[..., Tensor] | None, model: Following, n_x: int, horizon: float
    ) -> None:
        self.driver, self.model, self.n_x, self.horizon = driver, model, n_x, horizon

    def __call__(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Any:
        if x.shape[1] == self.n_x:
            return self._own(t, x, y, z)
        solution = torch.cat([y[..., None], z], dim=-1)
        theta = _Theta.apply(
            solution.flatten(1), _Mismatch(self.model, _array(t), _array(x), self.n_x)
        )
        share = (1 + theta.square().sum(dim=1, keepdim=True) * self.horizon / _MAX_THETA**2).rsqrt()
        near = torch.lerp(x[:, self.n_x :], solution.flatten(1), share).view(solution.shape)
        own = self._own(t, x[:, : self.n_x], near[..., 0], near[..., 1:])
        return own + torch.einsum("n...d,nd->n...", near[..., 1:], theta * share)

    def _own(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0 * y if self.driver is None else self.driver(t, x, y, z)


class Dependence(NamedTuple):
    """Whether the drift depends on Y or Z, and whether `Compensated` removes all coupling bias."""

    in_drift: bool
    is_undone: bool


def dependence(model: Following, times: Array, some: Chunk) -> Dependence:
    """Test how the model depends on Y and Z, by perturbing the policy that `some` followed."""
    assert some.policy is not None
    followed = some.policy.astype(np.float64)
    moved = followed + np.random.default_rng(0).normal(size=followed.shape) * (1 + np.abs(followed))
    in_drift, is_undone = False, True
    with np.errstate(all="ignore"):
        for i, t in enumerate(times):
            x, old, new = some.states[:, i], followed[:, i], moved[:, i]
            change = model.drift_at(t, x, new) - model.drift_at(t, x, old)
            sigma = model.diffusion_at(t, x, old)
            theta = _Mismatch(model, np.full(len(x), t), np.hstack([x, old]), x.shape[1]).theta(new)
            in_drift |= bool(change.any())
            is_undone &= np.array_equal(sigma, model.diffusion_at(t, x, new))
            is_undone &= np.allclose(shocks(sigma, theta), change, rtol=1e-3, atol=0)
    return Dependence(in_drift, is_undone)


def _array(values: Tensor) -> Array:
    return values.detach().cpu().double().numpy()


class _Mismatch:
    """Computes θ for some rows, from NumPy callables that take one time and give no gradient."""

    def __init__(self, model: Following, t: Array, x: Array, n_x: int) -> None:
        self.model = model
        self.t = t
        self.states = x[:, : model.n_states]
        self.followed = x[:, n_x:]

    def theta(self, solution: Array) -> Array:
        theta = np.empty((len(solution), self.model.n_brownian))
        for rows, t, x, inverse in self._by_time():
            new, old = (self.model.drift_at(t, x, v[rows]) for v in (solution, self.followed))
            theta[rows] = _product("nds,ns->nd", inverse, new - old)
        return theta

    def pullback(self, solution: Array, weights: Array) -> Array:
        """Return the gradient of weights·θ in the solution, by forward differences."""
        result, width = np.empty(solution.shape), solution.shape[1]
        sizes = _BUMP * (np.abs(solution).mean(axis=0) + np.abs(self.followed).mean(axis=0)) + 1e-9
        bumps = np.vstack([np.zeros(width), np.diag(sizes)])[:, None]
        for rows, t, x, inverse in self._by_time():
            moved = (solution[rows] + bumps).reshape(-1, width)
            drifts = self.model.drift_at(t, np.tile(x, (len(bumps), 1)), moved)
            by_state = _product("nds,nd->ns", inverse, weights[rows])
            values = np.einsum("bns,ns->nb", drifts.reshape(len(bumps), *x.shape), by_state)
            result[rows] = (values[:, 1:] - values[:, :1]) / sizes
        return result

    def _by_time(self) -> Iterator[tuple[Array, float, Array, Array]]:
        for t in np.unique(self.t):
            rows = np.flatnonzero(self.t == t)
            sigma = self.model.diffusion_at(t, x := self.states[rows], self.followed[rows])
            ridge = _RIDGE * np.abs(sigma).max() ** 2 + 1e-300
            if sigma.ndim == 2:
                yield rows, t, x, sigma / (sigma**2 + ridge)
                continue
            sigma = sigma[:1] if (sigma == sigma[0]).all() else sigma
            gram = sigma.mT @ sigma + ridge * np.eye(sigma.shape[2])
            yield rows, t, x, np.linalg.solve(gram, sigma.mT)


def _product(formula: str, matrices: Array, vectors: Array) -> Array:
    return matrices * vectors if matrices.ndim == 2 else np.einsum(formula, matrices, vectors)


class _Theta(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tensor, mismatch: _Mismatch) -> Tensor:
        ctx.solution, ctx.mismatch = _array(solution), mismatch
        return torch.from_numpy(mismatch.theta(ctx.solution)).to(solution)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.mismatch.pullback(ctx.solution, _array(weights))).to(
            weights
        ), None
