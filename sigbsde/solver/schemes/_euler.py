"""Algorithm 1 of Feng, Luo and Zhang: Y steps forward by −f Δt + Z ΔW, a segment at a time."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbsde.solver._batches import Batch
from sigbsde.solver.schemes._scheme import BatchResult, Pass, Scheme, Setting
from sigbsde.solver.schemes._variants import Transitions

# The algorithm gives no Y on paths without W, so a value head learns it. More weight in the loss
# would fit that head better, and pull the shared layers away from Z.
_VALUE_WEIGHT = 0.1


class EulerScheme(Scheme):
    order = 1
    allows_events = False
    noise_terms = ("increment",)
    optimizer = "adam"
    learning_rate = 0.003
    anneals = False
    is_corrected = False  # It is the paper's algorithm, as a baseline.

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        design = setting.design
        self.network = setting.make_network(self.k * (1 + design.n_brownian))
        self.z_size = 1 / math.sqrt(design.grid.lengths.sum() * design.n_brownian)

    def solution(self, batch: Batch) -> tuple[Tensor, Tensor]:
        values, outputs = self._outputs(batch)
        return values, outputs * self.z_size

    def forward(self, batch: Batch) -> BatchResult:
        values, z = self.solution(batch)
        y = self._roll_out(batch, values[:, 0], z)
        residual = batch.target - y[:, -1]
        lag = (values[:, 1:] - y.detach()).square().mean()
        loss = residual.square().mean() + _VALUE_WEIGHT * lag
        return BatchResult(loss, values[:, 0], residual, batch.target, batch.target)

    def run(self, batch: Batch) -> Pass:
        continuation, z = self.solution(batch)
        values = torch.cat([continuation[:, :-1], batch.target[:, None]], dim=1)
        gains, times = self._gains(batch, z), self.equation.node_times
        rates = self.equation.drift(times[:-1], batch.x[:, :-1], values[:, :-1], z)
        residuals = values.diff(dim=1) + rates * self.lengths - gains
        transitions = Transitions(self.equation.settle(batch.payments, values)[1])
        return Pass(batch, continuation, z, gains, values, values, transitions, residuals)

    def inside(self, run: Pass, u: Tensor, x: Tensor, parts: Tensor) -> Tensor:
        return run.coefficients[:, :, None].expand(-1, -1, u.shape[1], -1, -1)

    def later(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        run = self.run(batch)
        draws = run.after + pad(run.residuals, (0, 0, 0, 1)).flip(1).cumsum(dim=1).flip(1)
        return draws - run.continuation, draws, run.drifts

    def evaluate(self, batch: Batch) -> dict[str, Tensor]:
        values, z = self.solution(batch)
        start = values[:, 0].detach().requires_grad_()
        with torch.enable_grad():
            final = self._roll_out(batch, start, z)[:, -1]
            slopes = [torch.autograd.grad(y.sum(), start, retain_graph=True)[0] for y in final.T]
        residual = batch.target - final.detach()
        return {
            "start": start.detach(),
            # The move of the start that would bring each path to its terminal value.
            "correction": torch.linalg.solve(torch.stack(slopes, dim=1), residual),
            "residual": residual,
        }

    def _gains(self, batch: Batch, z: Tensor) -> Tensor:
        return (z * batch.noise.increment[:, :, None] * self.roots).sum(dim=3)

    def _roll_out(self, batch: Batch, start: Tensor, z: Tensor) -> Tensor:
        """Return Y at the end of each segment, by Euler steps from `start`."""
        gains = self._gains(batch, z)
        if not self.equation.has_driver:
            return start[:, None] + gains.cumsum(dim=1)
        y, path = start[:, None], []
        columns = (part.split(1, dim=1) for part in (batch.x[:, :-1], z, gains))
        times = self.equation.node_times[:-1].split(1)
        for t, length, x, z_now, gain in zip(times, self.lengths, *columns, strict=True):
            y = y - self.equation.drift(t, x, y, z_now) * length + gain
            path.append(y)
        return torch.cat(path, dim=1)
