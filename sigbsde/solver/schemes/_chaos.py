"""The default scheme: a chaos expansion in each segment, and Simpson's rule for the driver.

With V the network's value and M the expansion, a segment leaves the residual

    r_i = V_{i+1} + ∫f ds − M_i − V_i.

Training regresses each segment's V_i and M_i on what follows it. Y0 is V_0 plus the mean of the
residuals, weighted by the driver's linearisation, so its bias is second order in the errors of
both V and Z.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbsde.solver._batches import Batch
from sigbsde.solver._tensors import add_constants
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._scheme import Scheme, Setting, Step

# The weight of the value at maturity in the loss. Only predictions use it.
_MATURITY_WEIGHT = 0.3


class _Pass(NamedTuple):
    holding: Tensor
    martingale: Tensor
    coefficients: Tensor
    exercise_values: Tensor
    stops: Tensor
    values: Tensor
    residuals: Tensor


class ChaosScheme(Scheme):
    order = 2
    allows_exercise = True
    noise_terms = (
        "increment", "tilt", "hermite2", "hermite3", "hermite4", "product", "tilt_square",
        "axis_square", "area",
    )  # fmt: skip
    optimizer = "soap"
    learning_rate = 0.015
    anneals = True

    middle_times: Tensor
    fractions: Tensor
    simpson: Tensor
    fading: Tensor

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        design, grid = setting.design, setting.design.grid
        self.expansion = Expansion(design.noise_terms, grid, design.n_brownian, setting.generator)
        self.network = setting.make_network(self.k * (1 + self.expansion.n_terms))

        # Simpson's rule around the middle point; the trapezoid rule if that is far off centre.
        u = grid.fractions
        middle = np.where(np.abs(u - 0.5) < 0.25, 1 / (6 * np.maximum(u * (1 - u), 0.1)), 0)
        weights = np.stack([0.5 - middle * (1 - u), middle, 0.5 - middle * u]) * grid.lengths
        # A segment's target takes in the later residuals, fading over the horizon. None would pass
        # on the value head's errors, and all would pass on all of their noise.
        lags = np.arange(grid.n_segments) - np.arange(grid.n_segments)[:, None]
        add_constants(
            self,
            middle_times=grid.times[grid.middles],
            fractions=u[:, None],
            simpson=weights[..., None],
            fading=np.triu(np.exp(-lags / grid.n_segments)),
        )

    def solution(self, batch: Batch) -> tuple[Tensor, Tensor]:
        holding, outputs = self._outputs(batch)
        return holding, self.expansion.at_start(outputs * self.expansion.sizes) / self.roots

    def forward(self, **batch: Tensor) -> Step:
        run = self._run(batch)
        # The residuals again, with gradients for the martingale and for the value being fitted.
        residuals = run.residuals - (run.martingale - run.martingale.detach())
        if self.equation.dates:  # Nothing counts beyond the next exercise.
            spell = run.stops[:, :-1].cumsum(dim=1)
            reach = (spell[:, :, None] == spell[:, None]) * self.fading[..., None]
            errors = (reach * residuals[:, None]).sum(dim=2)
        else:
            errors = (residuals.mT @ self.fading.T).mT
        errors = errors - (run.holding - run.holding.detach())[:, :-1]
        # Outlying states count less. A weight that is known at a segment's start adds no bias.
        weights = (1 + batch["state"].square().mean(dim=2, keepdim=True)).rsqrt()
        at_maturity = (batch["target"] - run.holding[:, -1]).square() * weights[:, -1]
        loss = (errors.square() * weights[:, :-1]).sum(dim=1) + _MATURITY_WEIGHT * at_maturity
        return Step(loss.mean(), run.holding[:, 0], *self._replication(run), batch["target"])

    def evaluate(self, batch: Batch) -> dict[str, Tensor]:
        run = self._run(batch)
        residual, _ = self._replication(run)
        z = self.expansion.at_start(run.coefficients) / self.roots
        by_y, by_z = self.equation.jacobians(
            self.equation.node_times[:-1], batch["x"][:, :-1], run.holding[:, :-1], z
        )
        by_y, by_z = by_y * self.lengths[..., None], by_z * self.roots[..., None]
        weights = _Adjoint(by_y, by_z, batch["increment"])

        lower = upper = torch.zeros_like(residual)
        for i in reversed(range(z.shape[1])):
            lower = weights.step(i, run.residuals[:, i], lower * ~run.stops[:, i + 1])
            if self.equation.dates:
                # The dual: stop wherever it pays in hindsight, against the learned martingale.
                if i + 1 < z.shape[1]:
                    best = torch.maximum(
                        run.holding[:, i + 1] + upper, run.exercise_values[:, i + 1]
                    )
                    upper = best - run.values[:, i + 1]
                upper = weights.step(i, run.residuals[:, i], upper)
        return {
            "start": run.holding[:, 0],
            "correction": lower,
            "upper": upper,
            "residual": residual,
            "tilt": by_z.square().sum(dim=(1, 3, 4)),
            "stiffness": by_y.abs().sum(dim=3).amax(dim=1),
        }

    def _run(self, batch: Batch) -> _Pass:
        holding, outputs = self._outputs(batch)
        coefficients = outputs * self.expansion.sizes
        martingale = self.expansion.martingale(coefficients, batch)
        # No gradient passes through the driver, or the optimiser would bend Z to cancel noise
        # through it and bias Y0.
        with torch.no_grad():
            exercise_values = self.equation.exercise_values(batch["x"])
            values = torch.cat([holding[:, :-1], batch["target"][:, None]], dim=1)
            stops = self.equation.exercises(exercise_values, values)
            values = torch.where(stops, exercise_values, values)
            residuals = values[:, 1:] - martingale - holding[:, :-1]
            if self.equation.has_driver:
                residuals += self._driver_integral(
                    batch, holding[:, :-1], values[:, 1:], coefficients
                )
        return _Pass(holding, martingale, coefficients, exercise_values, stops, values, residuals)

    def _driver_integral(
        self, batch: Batch, y_start: Tensor, y_end: Tensor, coefficients: Tensor
    ) -> Tensor:
        drift, times, x = self.equation.drift, self.equation.node_times, batch["x"]
        expansion, u = self.expansion, self.fractions
        start = drift(times[:-1], x[:, :-1], y_start, expansion.at_start(coefficients) / self.roots)
        end = drift(times[1:], x[:, 1:], y_end, expansion.at_end(coefficients, batch) / self.roots)
        y_middle = torch.lerp(y_start, y_end, u) + expansion.bridge(coefficients, batch)
        y_middle += (end - start) * (u * (1 - u) * self.lengths / 2)
        z_middle = expansion.at_middle(coefficients, batch) / self.roots
        middle = drift(self.middle_times, batch["x_middle"], y_middle, z_middle)
        return self.simpson[0] * start + self.simpson[1] * middle + self.simpson[2] * end

    def _replication(self, run: _Pass) -> tuple[Tensor, Tensor]:
        """The residual up to exercise or maturity, and what is paid then."""
        if not self.equation.dates:
            return run.residuals.sum(dim=1), run.values[:, -1]
        alive = run.stops[:, :-1].cumsum(dim=1) == run.stops[:, :1]
        payoff = run.values.gather(1, alive.sum(dim=1, keepdim=True))[:, 0]
        return (run.residuals * alive).sum(dim=1), payoff


class _Adjoint:
    """Carries an error in Y back over a segment, through dΓ = Γ (∂f/∂y dt + ∂f/∂z dW)."""

    def __init__(self, by_y: Tensor, by_z: Tensor, increment: Tensor) -> None:
        diagonal_y, diagonal_z = by_y.diagonal(0, 2, 3), by_z.diagonal(0, 2, 3)
        self.coupled = bool(
            by_y.count_nonzero() + by_z.count_nonzero()
            > diagonal_y.count_nonzero() + diagonal_z.count_nonzero()
        )
        if self.coupled:
            tilt = torch.einsum("nsabd,nsd->nsab", by_z, increment)
            tilt -= torch.einsum("nsabd,nsbcd->nsac", by_z, by_z) / 2
            self.half_step = torch.matrix_exp((by_y / 2).contiguous())
            self.measure = torch.matrix_exp(tilt.contiguous())
        else:
            self.half_step = (diagonal_y / 2).exp()
            self.measure = (diagonal_z * (increment[..., None] - diagonal_z / 2)).sum(dim=2).exp()

    def step(self, i: int, residual: Tensor, later: Tensor) -> Tensor:
        error = residual + self._apply(self.half_step[:, i], later)
        return self._apply(self.half_step[:, i], self._apply(self.measure[:, i], error))

    def _apply(self, weight: Tensor, error: Tensor) -> Tensor:
        return (weight @ error[..., None])[..., 0] if self.coupled else weight * error
