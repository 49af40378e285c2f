"""The default scheme: a chaos expansion in each segment, and Simpson's rule for the driver.

With V the network's continuation value, R the rule of a node's events and M the expansion, a
segment leaves the residual

    r_i = R(V_{i+1}) + ∫f ds − M_i − V_i.

Training regresses each segment's V_i and M_i on what follows it. Y0 is V_0 plus the mean of the
residuals, weighted by the driver's linearisation, so its bias is second order in the errors of
both V and Z.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sigbsde.contract._regimes import repeated
from sigbsde.solver._batches import Batch
from sigbsde.solver._tensors import add_constants, float_tensor
from sigbsde.solver.schemes._adjoint import Adjoint
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._scheme import BatchResult, Inside, Scheme, Setting
from sigbsde.solver.schemes._survival import Survival, survival_of
from sigbsde.solver.schemes._variants import EXTRA_LOSSES, STRIDES, Transitions, open_nodes

# The loss's weight on V at maturity, which only predictions use. More would take from the rest.
_MATURITY_WEIGHT = 0.3
# For `_local_pull`: its weight, the ratio of residual to martingale at which that is halved, and
# the training steps for which it acts. More of each teaches V its slope faster, and biases V more.
_LOCAL_WEIGHT, _LOCAL_LIMIT, _LOCAL_STEPS = 60.0, 0.04, 250
# A coupled driver's slopes are dear, and its policy keeps them small. So if it is far from steep in
# z, it is tested again only after so many training steps. Other drivers can run away sooner.
_STEEPNESS_STEPS = 10


class _Pass(NamedTuple):
    """The results of one forward pass over a batch.

    batch : with a block of rows for each of the contract's `Variants`, as all the others have.
    after, values : Y just after and just before each node's events, without gradients.
    transitions : where those take the contract.
    """

    batch: Batch
    continuation: Tensor
    martingale: Tensor
    coefficients: Tensor
    after: Tensor
    transitions: Transitions
    values: Tensor
    residuals: Tensor


class ChaosScheme(Scheme):
    order = 2
    allows_events = True
    noise_terms = (
        "increment", "tilt", "hermite2", "hermite3", "hermite4", "product", "tilt_square",
        "axis_square", "area", "x_integral",
    )  # fmt: skip
    shared_terms = ("axis_cube", "own2", "own3")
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
        design, grid = setting.design, setting.design.grid
        self.exercise_gain = (
            None if design.exercise_gain is None else float_tensor(design.exercise_gain)
        )
        exchangeable, names = design.exchangeable, design.noise_terms
        axes = None if exchangeable is None else exchangeable.axes
        self.expansion = Expansion(
            names,
            grid,
            design.n_brownian,
            setting.generator,
            axes,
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
        return continuation + self._gained(continuation), z

    def forward(self, batch: Batch) -> BatchResult:
        run = self._run(batch)
        batch, first = run.batch, self.variants.first
        # The residuals again, with gradients for the martingale and for the value being fitted.
        residuals = run.residuals - (run.martingale - run.martingale.detach())
        # A segment's target includes the later residuals, fading over the horizon, until the
        # contract ends. Without them it would inherit V's errors; unfaded, all of their noise.
        spare, fading = self._spare(run), math.exp(-1 / len(self.lengths))
        errors = run.transitions.faded_sums(
            residuals if spare is None else run.residuals + spare, fading
        )
        errors = (
            errors - (run.continuation - self._trusted_value(run.continuation.detach()))[:, :-1]
        )
        squares = errors.square() if spare is None else errors.square() + residuals.square()
        # Outlying states count less. A weight that is known at a segment's start adds no bias.
        weights = (1 + batch.state.square().mean(dim=2, keepdim=True)).rsqrt()
        weights[:, 0] *= self.start_weight
        at_maturity = (batch.target - run.continuation[:, -1]).square() * weights[:, -1]
        loss = (squares * weights[:, :-1]).sum(dim=1) + _MATURITY_WEIGHT * at_maturity
        is_early = self.training and self.n_steps <= _LOCAL_STEPS
        if is_early and not self.equation.has_decisions:  # A bent V would spoil the rule.
            loss = loss + (self._local_pull(run, residuals) * weights[:, :-1]).sum(dim=1)
        return BatchResult(
            loss.mean(), first(run.continuation[:, 0]), *self._replication(run), first(batch.target)
        )

    def _spare(self, run: _Pass) -> Tensor | None:
        """Return the martingale less the gains of a coupled model's own hedge, if it has one.

        A volatility that switches within a segment is no polynomial in W, and those gains follow
        it. Adding this term of mean zero to a residual puts them in the martingale's place.
        """
        if (gains := run.batch.noise.gains) is None:
            return None
        return run.martingale.detach() - gains / self.equation.scale

    def _local_pull(self, run: _Pass, residuals: Tensor) -> Tensor:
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

    def inside(self, batch: Batch, u: Tensor, x: Tensor, parts: Tensor) -> Inside:
        run = self._run(batch)
        x, parts = (repeated(values, self.variants.n) for values in (x, parts))
        z = self.expansion.along(run.coefficients, u, x, parts) / self.roots[..., None]
        return Inside(run.batch, run.continuation, run.transitions, run.values, run.martingale, z)

    def evaluate(self, batch: Batch, *, with_bounds: bool = True) -> dict[str, Tensor]:
        run, bsde, first = self._run(batch), self.equation.bsde, self.variants.first
        by_y, by_z = self._slopes(run)
        batch, weights = run.batch, self._adjoint(run, by_y, by_z)

        start, correction = run.continuation[:, 0], weights.total(run.residuals, run.transitions)
        draws = {
            "start": start,
            "correction": correction,
            "first": weights.step(0, run.residuals[:, 0], torch.zeros_like(correction)),
            "steepness": by_z.square().sum(dim=(1, 3, 4)),
            "stiffness": by_y.abs().sum(dim=3).amax(dim=1),
        }
        for party in bsde.parties if with_bounds and bsde.decisions else ():
            draws["upper" if party == "holder" else "lower"] = self._dual(run, weights, party)
        if bsde.n_regimes > 1:  # Y0 could not apply the events at time 0 without every regime.
            draws["start"] = run.values[:, 0]
            draws |= {
                name: run.transitions.back(0, draws[name]) for name in ("correction", "first")
            }
        draws = {name: first(values) for name, values in draws.items()}
        if with_bounds and bsde.is_game:
            own, *coarser = (start + correction).chunk(self.variants.n)
            draws["thinned"] = torch.stack([own - other for other in coarser], dim=2)
        elif with_bounds and bsde.is_american:
            losses = [correction - self._thinned(run, weights, m)[:, 0] for m in STRIDES]
            draws["thinned"] = torch.stack(losses, dim=2)
        controls = self._by_path(run, self._controls(run, weights))
        return draws | {"controls": controls, "residual": self._replication(run)[0]}

    def later(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        run, first = self._run(batch), self.variants.first
        errors = self._errors(run, self._adjoint(run, *self._slopes(run)), self._spare(run))
        gained = self._gained(run.after)
        if self.variants.is_game:
            errors = repeated(self.variants.limit(run.after + errors), self.variants.n)
            errors = errors - run.after - gained
        before = run.values + run.transitions.back(slice(None), errors + gained)
        drifts = run.residuals + run.martingale + run.after[:, :-1] - run.values[:, 1:]
        errors[:, -1] = run.batch.target - run.continuation[:, -1]
        return first(errors), first(before), first(drifts)

    def gains(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return V, where the contract goes on, and draws of what acting at any time adds to V."""
        run, first = self._run(batch), self.variants.first
        weights = self._adjoint(run, *self._slopes(run))
        errors = self._errors(run, weights)
        if self.variants.is_game:  # These draws are noisy anyway, so they take V's own error too.
            gains = self.variants.limit(run.after + errors) - first(run.after)
        else:
            gains = (errors - self._thinned(run, weights, STRIDES[0])) / EXTRA_LOSSES[0]
        survival = survival_of(run.batch)
        ends = run.transitions.stops if survival is None else run.transitions.stops | survival.ended
        return first(run.after), ~first(ends), gains

    def _errors(self, run: _Pass, weights: Adjoint, spare: Tensor | None = None) -> Tensor:
        residuals = run.residuals if spare is None else run.residuals + spare
        errors = [0 * residuals[:, 0]]
        for i in reversed(range(len(self.lengths))):
            errors.append(weights.step(i, residuals[:, i], run.transitions.back(i + 1, errors[-1])))
        return torch.stack(errors[::-1], dim=1)

    def _gained(self, values: Tensor) -> Tensor | float:
        """Return what exercise between the nodes adds to these values at all the nodes."""
        if self.exercise_gain is None:
            return 0.0
        knots, gains = self.exercise_gain.to(values)
        shares = (values[..., None] - knots[..., :-1]) / knots.diff().clamp(min=1e-20)
        return gains[..., 0] + (gains.diff() * shares.clamp(0, 1)).sum(dim=3)

    def _adjoint(self, run: _Pass, by_y: Tensor, by_z: Tensor) -> Adjoint:
        batch, n_basis = run.batch, self.expansion.n_basis
        moves = self.equation.for_weights(batch.x[:, :-1], self.expansion.moves(batch))
        return Adjoint(by_y, by_z, moves, 1.0, batch.noise.likelihood, n_basis)

    def _dual(self, run: _Pass, weights: Adjoint, party: str) -> Tensor:
        """Return the correction to V_0 if one `party` decides with hindsight.

        The other keeps to its learned rule. So this is an upper bound for the holder, and a lower
        one for the issuer.
        """
        payments, error = run.batch.payments, torch.zeros_like(run.residuals[:, 0])
        others = {
            j: c for j, c in run.transitions.choices.items() if payments.events[j].by != party
        }

        def back(i: int, error: Tensor) -> Tensor:
            node = slice(i, i + 1)
            fixed = {j: choices[:, node] for j, choices in others.items()}
            best = self.equation.settle(
                payments.at(node), run.after[:, node] + error[:, None], fixed
            )
            return (best[0] - run.values[:, node])[:, 0]

        for i in reversed(range(n_segments := run.residuals.shape[1])):
            if i + 1 < n_segments and i + 1 in self.equation.bsde.decisions:
                error = back(i + 1, error)
            error = weights.step(i, run.residuals[:, i], error)
        return back(0, error) if run.transitions.n_regimes > 1 else error

    def _thinned(self, run: _Pass, weights: Adjoint, stride: int) -> Tensor:
        """Return V's errors, were continuous exercise open only every `stride` nodes."""
        n_segments, errors = run.residuals.shape[1], [error := 0 * run.residuals[:, 0]]
        dated = run.batch.payments.without(lambda event: event.is_decision and event.is_continuous)
        values, settled = self.equation.settle(dated, run.after)
        is_open = open_nodes(self.equation.bsde, n_segments, stride)
        for i in reversed(range(n_segments)):
            if is_open[i + 1]:
                error = run.transitions.back(i + 1, error)
            else:
                error = error * ~settled.ends[:, i + 1] + values[:, i + 1] - run.values[:, i + 1]
            errors.append(error := weights.step(i, run.residuals[:, i], error))
        return torch.stack(errors[::-1], dim=1)

    def _slopes(self, run: _Pass) -> tuple[Tensor, Tensor]:
        """Return ∂f/∂y Δt and ∂f/∂z √Δt at the segments' starts."""
        batch = run.batch
        z = self.expansion.at_start(run.coefficients) / self.roots
        by_y, by_z = self.equation.jacobians(
            self.equation.node_times[:-1],
            batch.x[:, :-1],
            *self._trusted(run.continuation[:, :-1], z),
        )
        lived = 1.0 if (survival := survival_of(batch)) is None else survival.lived
        return by_y * (self.lengths * lived)[..., None], by_z * self.roots[..., None]

    def _controls(self, run: _Pass, weights: Adjoint) -> Tensor:
        """Return zero-mean controls: the sums of Γ times M, (ρ − 1) V, ρ − 1 and any `_spare`.

        ρ is Γ's `density`.
        """
        likelihood = run.batch.noise.likelihood
        ratio = 1.0 if likelihood is None else likelihood[..., None]
        moves = weights.density - 1
        spare = [] if (found := self._spare(run)) is None else [found]
        parts = torch.stack(
            [ratio * run.martingale, moves * run.continuation[:, :-1], moves, *spare], dim=3
        )
        return (parts * (weights.at_starts() * run.transitions.alive)[..., None]).sum(dim=1)

    def _trusted_value(self, y: Tensor) -> Tensor:
        if not self.training or self.region is None:
            return y
        return y.clamp(*self.region.to(y))

    def _trusted(self, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        if not self.training or self.region is None:
            return y, z
        if not self.reads_z:
            return self._trusted_value(y), z
        span = self.region.to(y).diff(dim=0).T
        z = z * (span / 2 / self.roots / z.norm(dim=3, keepdim=True)).clamp(max=1)
        return self._trusted_value(y), self.equation.with_jumps_within(z, span)

    def _drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.equation.drift(t, x, *self._trusted(y, z))

    def _run(self, batch: Batch) -> _Pass:
        (continuation, outputs), batch = self._outputs(batch), self.variants.batch(batch)
        coefficients, survival = outputs * self.sizes, survival_of(batch)
        if survival is not None:  # Y stays at the rebate, so the later segments leave no residual.
            continuation = torch.where(survival.ended, batch.target[:, None], continuation)
            coefficients = coefficients * ~survival.ended[:, :-1, :, None]
        martingale = self.expansion.martingale(coefficients, batch)
        # No gradient passes through the driver, or the optimiser would bend Z to cancel noise
        # through it and bias Y0.
        with torch.no_grad():
            trusted = self._trusted_value(continuation[:, :-1])
            after = torch.cat([trusted, batch.target[:, None]], dim=1)
            values, settled = self.equation.settle(batch.payments, after)
            residuals = values[:, 1:] - martingale - trusted
            if self.equation.has_driver:
                residuals += self._driver_integral(
                    batch, trusted, values[:, 1:], coefficients, survival
                )
        transitions = Transitions(settled, self.equation.bsde.n_regimes)
        return _Pass(
            batch, continuation, martingale, coefficients, after, transitions, values, residuals
        )

    def _driver_integral(
        self,
        batch: Batch,
        y_start: Tensor,
        y_end: Tensor,
        coefficients: Tensor,
        survival: Survival | None,
    ) -> Tensor:
        drift, times, x = self._drift, self.equation.node_times, batch.x
        expansion, u = self.expansion, self.fractions
        z_start = expansion.at_start(coefficients) / self.roots
        z_middle = z_end = z_start
        if self.reads_z or not self.training:
            z_middle = expansion.at_middle(coefficients, batch) / self.roots
            z_end = expansion.at_end(coefficients, batch) / self.roots
        self.until_tested -= self.training
        if self.training and self.reads_z and self.region is not None and self.until_tested <= 0:
            # A driver that is steep in z would amplify Z's moves within a segment, in a feedback
            # loop. So the steeper it is, the closer Z is held to its start.
            slopes = self.equation.jacobians(times[1:], x[:, 1:], *self._trusted(y_end, z_end))[1]
            steepness = slopes.square().sum(dim=(3, 4))[..., None] * self.roots.square()
            if batch.noise.policy is not None and steepness.max() < 0.25:
                self.until_tested = _STEEPNESS_STEPS
            share = steepness.clamp(min=1).reciprocal()
            z_middle, z_end = (torch.lerp(z_start, z, share) for z in (z_middle, z_end))
        start = drift(times[:-1], x[:, :-1], y_start, z_start)
        end = drift(times[1:], x[:, 1:], y_end, z_end)
        y_middle = torch.lerp(y_start, y_end, u) + expansion.bridge(coefficients, batch)
        y_middle += (end - start) * (u * (1 - u) * self.lengths / 2)
        middle = drift(self.middle_times, batch.noise.x_middle, y_middle, z_middle)
        whole = self.simpson[0] * start + self.simpson[1] * middle + self.simpson[2] * end
        if survival is None:
            return whole
        return torch.where(
            survival.lived < 1, survival.lived * self.lengths * (start + end) / 2, whole
        )

    def _replication(self, run: _Pass) -> tuple[Tensor, Tensor]:
        """Return the residual up to the contract's end, and all that it pays after time 0."""
        paid = run.values[:, 1:] - run.transitions.back(slice(1, None), run.after[:, 1:])
        paid[:, -1] = run.values[:, -1]
        residual, paid = (
            (part * run.transitions.alive).sum(dim=1) for part in (run.residuals, paid)
        )
        return self._by_path(run, residual), self._by_path(run, paid)

    def _by_path(self, run: _Pass, sums: Tensor) -> Tensor:
        """Return each path's total, given sums over the segments in which a row is alive."""
        return self.variants.first(sums) if self.variants.is_game else run.transitions.by_path(sums)
