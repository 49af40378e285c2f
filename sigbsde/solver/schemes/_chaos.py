"""The default scheme: a chaos expansion in each segment, and Simpson's rule for the driver.

With V the network's continuation value, R the rule of a node's events, F the driver's integral and
M the expansion, a segment leaves the residual

    r_i = R(V_{i+1}) + F_i − M_i − V_i.

Training regresses each segment's V_i and M_i on what follows it. Y0 is V_0 plus the mean of the
residuals, weighted by the driver's linearisation, so its bias is second order in the errors of
both V and Z.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbsde.contract._regimes import repeated
from sigbsde.solver._batches import Batch
from sigbsde.solver._tensors import add_constants, float_tensor
from sigbsde.solver.schemes._adjoint import Adjoint
from sigbsde.solver.schemes._exercise import exercise_draws, gain_at
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._scheme import BatchResult, Pass, Scheme, Setting
from sigbsde.solver.schemes._survival import survival_of
from sigbsde.solver.schemes._terms import ScaledNoise
from sigbsde.solver.schemes._variants import Transitions

# The loss's weight on V at maturity, which only predictions use. More would take from the rest.
_MATURITY_WEIGHT = 0.3
# For `_local_pull`: its weight, the ratio of residual to martingale at which that is halved, and
# the training steps for which it acts. More of each teaches V its slope faster, and biases V more.
_LOCAL_WEIGHT, _LOCAL_LIMIT, _LOCAL_STEPS = 60.0, 0.04, 250
# A coupled driver's slopes are dear, and its policy keeps them small. So if it is far from steep in
# z, it is tested again only after so many training steps. Other drivers can run away sooner.
_STEEPNESS_STEPS = 10


class ChaosScheme(Scheme):
    order = 2
    allows_events = True
    noise_terms = (
        "increment", "tilt", "hermite2", "hermite3", "hermite4", "product", "tilt_square",
        "axis_square", "area", "x_integral",
    )  # fmt: skip
    shared_terms = ("axis_cube", "own2", "own3")
    memory_terms = ("x_square",)
    jump_terms = ("jump", "jump_cross", "jump_pair")
    optimizer = "soap"
    learning_rate = 0.02
    anneals = is_corrected = measures_z0 = True

    until_tested = 0

    middle_times: Tensor
    fractions: Tensor
    simpson: Tensor
    sizes: Tensor

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        design, grid, exchangeable = (
            setting.design,
            setting.design.grid,
            setting.design.exchangeable,
        )
        if design.exercise_gain is not None:
            self.exercise_gain = float_tensor(design.exercise_gain)
        self.expansion = Expansion(
            design.noise_terms,
            grid,
            design.n_brownian,
            setting.generator,
            None if exchangeable is None else exchangeable.axes,
            design.bsde.n_basis,
            design.bsde.jump_rate,
            design.integrated,
        )
        width, axial, n_values = 1 + self.expansion.n_terms, None, self.k * self.variants.n
        if exchangeable is not None:
            firsts = np.add.outer(width * np.arange(n_values) + 1, self.expansion.axial_starts)
            axial = firsts.reshape(-1, 1) + np.arange(len(exchangeable.columns))
        self.network = setting.make_network(n_values * width, axial)

        # Simpson's rule around the middle point; the trapezoid rule if that is far off centre.
        u = grid.fractions
        middle = np.where(np.abs(u - 0.5) < 0.25, 1 / (6 * np.maximum(u * (1 - u), 0.1)), 0)
        weights = np.stack([0.5 - middle * (1 - u), middle, 0.5 - middle * u]) * grid.lengths
        add_constants(
            self,
            middle_times=grid.times[grid.middles],
            fractions=u[:, None],
            simpson=weights[..., None],
            sizes=self.expansion.sizes.numpy() * design.scales.segment_gain[:, None, None],
        )

    def solution(self, batch: Batch) -> tuple[Tensor, Tensor]:
        continuation, outputs = self._outputs(batch)
        z = self.expansion.at_start(outputs * self.sizes) / self.roots
        return continuation + gain_at(self.exercise_gain, continuation), z

    def inside(self, run: Pass, u: Tensor, x: Tensor, parts: Tensor) -> Tensor:
        return self.expansion.along(run.coefficients, u, x, parts) / self.roots[..., None]

    # The residuals.

    def run(self, batch: Batch) -> Pass:
        continuation, outputs = self._outputs(batch)
        batch, coefficients = self.variants.batch(batch), outputs * self.sizes
        if (survival := survival_of(batch)) is not None:
            # Y stays at the rebate, so the later segments leave no residual.
            continuation = torch.where(survival.ended, batch.target[:, None], continuation)
            coefficients = coefficients * ~survival.ended[:, :-1, :, None]
        noise = self.expansion.to_end(batch, coefficients)
        martingale = self.expansion.martingale(coefficients, noise)
        # No gradient passes through the driver, or the optimiser would bend Z to cancel noise
        # through it and bias Y0.
        with torch.no_grad():
            starts = self._trusted_y(continuation[:, :-1])
            after = torch.cat([starts, batch.target[:, None]], dim=1)
            before, settled = self.equation.settle(batch.payments, after)
            ends = before[:, 1:]
            residuals = ends - martingale - starts
            if self.equation.has_driver:
                residuals += self._driver_integral(batch, starts, ends, coefficients, noise)
        transitions = Transitions(settled, self.equation.bsde.n_regimes)
        return Pass(
            batch, continuation, coefficients, martingale, after, before, transitions, residuals
        )

    def _driver_integral(
        self, batch: Batch, y_start: Tensor, y_end: Tensor, coefficients: Tensor, noise: ScaledNoise
    ) -> Tensor:
        """Return F, by Simpson's rule. `noise` is that of the whole segments."""
        expansion, times, u = self.expansion, self.equation.node_times, self.fractions
        halfway = expansion.to_middle(batch, coefficients)
        z_start = z_middle = z_end = expansion.at_start(coefficients) / self.roots
        if self.reads_z or not self.training:
            z_middle = expansion.integrand(coefficients, halfway) / self.roots
            z_end = expansion.integrand(coefficients, noise) / self.roots
            if (share := self._trusted_share(batch, y_end, z_end)) is not None:
                z_middle, z_end = (torch.lerp(z_start, z, share) for z in (z_middle, z_end))

        def f(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
            return self.equation.drift(t, x, self._trusted_y(y), self._trusted_z(z))

        start = f(times[:-1], batch.x[:, :-1], y_start, z_start)
        end = f(times[1:], batch.x[:, 1:], y_end, z_end)
        y_middle = torch.lerp(y_start, y_end, u) + expansion.bridge(coefficients, halfway, noise)
        y_middle += (end - start) * (u * (1 - u) * self.lengths / 2)
        middle = f(self.middle_times, batch.noise.x_middle, y_middle, z_middle)
        whole = self.simpson[0] * start + self.simpson[1] * middle + self.simpson[2] * end
        if (survival := survival_of(batch)) is None:
            return whole
        until_exit = survival.lived * self.lengths * (start + end) / 2
        return torch.where(survival.lived < 1, until_exit, whole)

    # Training.

    def forward(self, batch: Batch) -> BatchResult:
        run, first = self.run(batch), self.variants.first
        batch, values = run.batch, run.continuation
        # The residuals again, with gradients for the martingale.
        residuals = run.residuals - (run.martingale - run.martingale.detach())
        # A segment's target includes the later residuals, fading over the horizon, until the
        # contract ends. Without them it would inherit V's errors; unfaded, all of their noise.
        swap, fading = self._swap_for_gains(run), math.exp(-1 / len(self.lengths))
        sums = run.transitions.faded_sums(
            residuals if swap is None else run.residuals + swap, fading
        )
        squares = (sums - (values - self._trusted_y(values.detach()))[:, :-1]).square()
        if swap is not None:  # The martingale has left those sums, and is fitted on its own.
            squares = squares + residuals.square()
        is_early = self.training and self.n_steps <= _LOCAL_STEPS
        if is_early and not self.equation.has_decisions:  # A bent V would spoil the rule.
            squares = squares + self._local_pull(run, residuals)
        at_maturity = _MATURITY_WEIGHT * (batch.target[:, None] - values[:, -1:]).square()
        # Outlying states count less. A weight that is known at a segment's start adds no bias.
        weights = (1 + batch.state.square().mean(dim=2, keepdim=True)).rsqrt()
        weights[:, 0] *= self.start_weight
        loss = (torch.cat([squares, at_maturity], dim=1) * weights).sum(dim=1).mean()
        return BatchResult(loss, first(values[:, 0]), *self._replication(run), first(batch.target))

    def _local_pull(self, run: Pass, residuals: Tensor) -> Tensor:
        """Return a term of value zero whose gradient is that of Σ r_i², in both V_i and V_{i+1}.

        It has none of the other segments' noise, and lets Z teach V its slope. But it biases V
        where the expansion misses much of the martingale, so it fades as the residuals grow, and
        acts only early in training.
        """
        values = pad(run.continuation[:, :-1], (0, 0, 0, 1))
        moves = residuals + values[:, 1:] * ~run.transitions.stops[:, 1:] - values[:, :-1]
        left, taken = (v.detach().square().mean(dim=(0, 1)) for v in (residuals, run.martingale))
        weight = 2 * _LOCAL_WEIGHT / (1 + (left / (taken * _LOCAL_LIMIT**2 + 1e-30)) ** 3)
        return (moves - moves.detach()) * (weight * run.residuals)

    def _swap_for_gains(self, run: Pass) -> Tensor | None:
        """Return the martingale less the gains of a coupled model's own hedge, if it has one.

        A volatility that switches within a segment is no polynomial in W, and those gains follow
        it. Adding this term of mean zero to a residual puts them in the martingale's place.
        """
        if (gains := run.batch.noise.gains) is None:
            return None
        return run.martingale.detach() - gains / self.equation.scale

    def _replication(self, run: Pass) -> tuple[Tensor, Tensor]:
        """Return the residual up to the contract's end, and all that it pays after time 0."""
        paid = run.before[:, 1:] - run.transitions.back(slice(1, None), run.after[:, 1:])
        paid[:, -1] = run.before[:, -1]
        return self._along_paths(run, run.residuals), self._along_paths(run, paid)

    def _along_paths(self, run: Pass, values: Tensor) -> Tensor:
        """Sum `values` (n_rows, n_segments, k, ...) over the segments that each path lives in."""
        alive = run.transitions.alive
        sums = (values * alive.view(*alive.shape, *[1] * (values.ndim - 3))).sum(dim=1)
        return self.variants.first(sums) if self.variants.is_game else run.transitions.by_path(sums)

    # Y0, and the errors of later values.

    def evaluate(self, batch: Batch) -> dict[str, Tensor]:
        run = self.run(batch)
        weights = self.adjoint(run)
        start, correction = run.continuation[:, 0], weights.total(run.residuals, run.transitions)
        first = weights.step(0, run.residuals[:, 0], torch.zeros_like(correction))
        draws = exercise_draws(self, run, weights, correction)
        if run.transitions.n_regimes > 1:  # Y0 could not apply time 0's events without them all.
            start = run.before[:, 0]
            correction, first = run.transitions.back(0, correction), run.transitions.back(0, first)
        draws |= {
            "start": start,
            "correction": correction,
            "first": first,
            "steepness": weights.by_z.square().sum(dim=(1, 3, 4)),
            "stiffness": weights.by_y.abs().sum(dim=3).amax(dim=1),
            "residual": self._along_paths(run, run.residuals),
            "controls": self._along_paths(run, self._controls(run, weights)),
        }
        return {name: values[: len(batch)] for name, values in draws.items()}

    def later(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        run, first = self.run(batch), self.variants.first
        swap = self._swap_for_gains(run)
        residuals = run.residuals if swap is None else run.residuals + swap
        errors = self.adjoint(run).errors(residuals, run.transitions.back)
        gained = gain_at(self.exercise_gain, run.after)
        if self.variants.is_game:
            errors = repeated(self.variants.limit(run.after + errors), self.variants.n)
            errors = errors - run.after - gained
        before = run.before + run.transitions.back(slice(None), errors + gained)
        errors[:, -1] = run.batch.target - run.continuation[:, -1]
        return first(errors), first(before), first(run.drifts)

    def adjoint(self, run: Pass) -> Adjoint:
        """Return the weights Γ, from the driver's slopes at the segments' starts."""
        batch, equation, x = run.batch, self.equation, run.batch.x[:, :-1]
        z = self.expansion.at_start(run.coefficients) / self.roots
        by_y, by_z = equation.jacobians(equation.node_times[:-1], x, run.continuation[:, :-1], z)
        lived = 1.0 if (survival := survival_of(batch)) is None else survival.lived
        by_y, by_z = by_y * (self.lengths * lived)[..., None], by_z * self.roots[..., None]
        moves = equation.for_weights(x, self.expansion.moves(batch))
        return Adjoint(by_y, by_z, moves, 1.0, batch.noise.likelihood, self.expansion.n_basis)

    def _controls(self, run: Pass, weights: Adjoint) -> Tensor:
        """Return each segment's control variates: Γ times M, (ρ − 1) V, ρ − 1 and any swap.

        ρ is the segment's change of measure, whose mean is 1.
        """
        likelihood, moves = run.batch.noise.likelihood, weights.density - 1
        ratio = 1.0 if likelihood is None else likelihood[..., None]
        parts = [ratio * run.martingale, moves * run.continuation[:, :-1], moves]
        if (swap := self._swap_for_gains(run)) is not None:
            parts.append(swap)
        return torch.stack(parts, dim=3) * weights.at_starts()[..., None]

    # Steep drivers, which see only what lies within a trust region while the network trains.

    def _trusted_y(self, y: Tensor) -> Tensor:
        if not self.training or self.region is None:
            return y
        return y.clamp(*self.region.to(y))

    def _trusted_z(self, z: Tensor) -> Tensor:
        if not self.training or self.region is None or not self.reads_z:
            return z
        span = self.region.to(z).diff(dim=0).T
        z = z * (span / 2 / self.roots / z.norm(dim=3, keepdim=True)).clamp(max=1)
        return self.equation.with_jumps_within(z, span)

    def _trusted_share(self, batch: Batch, y_end: Tensor, z_end: Tensor) -> Tensor | None:
        """Return the share of Z's moves within each segment that the driver sees, or None for all.

        A driver that is steep in z would amplify them, in a feedback loop.
        """
        self.until_tested -= self.training
        if not self.training or self.region is None or self.until_tested > 0:
            return None
        ends = self.equation.node_times[1:], batch.x[:, 1:]
        slopes = self.equation.jacobians(*ends, self._trusted_y(y_end), self._trusted_z(z_end))[1]
        steepness = slopes.square().sum(dim=(3, 4))[..., None] * self.roots.square()
        if batch.noise.policy is not None and steepness.max() < 0.25:
            self.until_tested = _STEEPNESS_STEPS
        return steepness.clamp(min=1).reciprocal()
