"""Rounds for a coupled problem: each simulates under the last one's solution."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_limits

from sigbsde._fbsde import FBSDE, contract_of, payoff_of
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import NO_CONSTANTS
from sigbsde.contract._contract import Contract
from sigbsde.contract._grid import Grid
from sigbsde.estimation._running_moments import RunningMoments
from sigbsde.features._transformer import segmentation_of
from sigbsde.models._coupled import CoupledSDE, Following
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import along_paths
from sigbsde.paths._paths import Paths
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import Fitted, Interpolation
from sigbsde.solver.estimation._held_out import Budget
from sigbsde.solver.interpolator._fitting import fit_interpolator
from sigbsde.solving._damping import SETTLED, Damping
from sigbsde.solving._driver_drift import DriverDrift
from sigbsde.solving._girsanov import Compensated, dependence
from sigbsde.solving._measurement import Measurement, Stream
from sigbsde.solving._policies import Constant, Learned, Mixture
from sigbsde.solving._rounds import Rounds
from sigbsde.solving._sampler import Sampler
from sigbsde.solving._settings import Settings

# Above the first `Damping` gap, rounds take coarse steps; above the second, a new network. Lower
# values keep rounds cheap for longer, and reuse less of their training.
_UNSETTLED, _FAR = 2 * SETTLED, 0.5
# Pairs of paths that measure a round's gap, and the most steps of training for its policy. More of
# either makes a round surer, and slower.
_N_PAIRS, _MAX_INTERPOLATOR_STEPS = 500, 3_000
# Epochs a round while unsettled, and for a good control. More gives better policies, more slowly.
_COARSE_EPOCHS, _ENOUGH_EPOCHS = 3, 12
_ADVICE = (
    "A coupled equation may have no solution over a long horizon. Shorten the horizon or weaken "
    "the coupling to see where it does, bound what the drift and diffusion take from y and z, or "
    "train more in each round with bsde__max_epochs."
)


def at_first_guess(problem: FBSDE) -> tuple[FBSDE, Contract]:
    """Return the problem under the first policy: Y = g of a constant path, and Z = 0.

    The contract beside it remembers the coupled model, for `sigbsde.simulate`.
    """
    model = problem.forward
    assert isinstance(model, CoupledSDE)
    if problem.obstacle is not None or problem.knock_out is not None or problem.events:
        raise ValueError(
            "A problem on a CoupledSDE can have neither exercise nor a knock-out, nor other events."
        )
    if problem.discount is not None:
        raise ValueError("A problem on a CoupledSDE takes no discount. Put -r * y in its driver.")
    times = np.linspace(0, problem.horizon, 41)
    states = np.tile(np.ravel(model.x0).astype(float), (model.n_states + 2, len(times), 1))  # type: ignore[arg-type]
    y = payoff_of(problem, times, states, {})[0]

    def following(n_brownian: int) -> tuple[Following, Array]:
        guess = np.pad(y.reshape(-1, 1).astype(float), [(0, 0), (0, n_brownian)])
        forward = Following(model, y.shape, n_brownian, Mixture(((1.0, Constant(guess)),)))
        return forward, np.tile(guess, (len(states), 1, 1))

    forward, guesses = following(model.n_brownian)
    n_brownian = forward.diffusion_at(0.0, states[:, 0], guesses).shape[-1]
    coupling: dict[str, Any] = {n: Captured(getattr(model, n), n) for n in ("drift", "diffusion")}
    contract = replace(contract_of(problem), coupling=coupling | {"x0": states[0, 0]})
    return replace(problem, forward=following(n_brownian)[0]), contract


def _under(sampler: Sampler, policy: Any) -> Sampler:
    forward: Any = sampler.problem.forward
    return replace(sampler, problem=replace(sampler.problem, forward=forward.under(policy)))


class CoupledMeasurement(Measurement):
    """A measurement that also samples how Y0 moves when the same W follows the newest solution.

    reach : the multiple of Y0's move that all later rounds may add up to.
    echo : the share of the steps' bias that may feed back through the paths, which a comparison
        of grids under one policy cannot see.
    floor : the move expected from the round before, in case this one is small by chance.
    """

    policy: Learned
    reach, echo = 1.0, 1.0
    floor: Array | float = 0.0

    @cached_property
    def moves(self) -> RunningMoments:
        return RunningMoments()

    @property
    def budget(self) -> Budget:
        budget, moves = super().budget, self.moves
        noise = np.hypot(budget.noise, self.reach * moves.half_width)
        change = (
            self.steps.extrapolation()[0] * self.steps.change.significant
            if self.steps.change.n
            else 0
        )
        return replace(
            budget,
            noise=noise,
            steps=budget.steps + self.echo * change,
            coupling=self.reach * np.maximum(moves.significant, self.floor),
        )

    @property
    def streams(self) -> dict[str, Stream]:
        stream = Stream(
            self.moves.n, self.reach * self.moves.half_width, 2 * self.settings.path_cost
        )
        return super().streams | {"coupling": stream}

    def sample(self, stream: str, n_paths: int) -> None:
        if stream == "coupling":
            self.compare(n_paths, next(self.sampler.seeds))
        else:
            super().sample(stream, n_paths)

    def send_scouts(self) -> bool:
        return False  # Far from its own paths, a policy is no guide.

    def compare(self, n_paths: int, seed: int) -> list[Array]:
        """Sample Y0's move. Return X − X_0 under the policy and under the newest solution."""
        values, travels = [], []
        for sampler in (self.sampler, _under(self.sampler, self.policy)):
            paths = sampler.paths(n_paths, self.grid.times, seed)
            dataset = self._dataset(paths, 0)
            values.append(self.statistics.draws(dataset)["value"])
            states = dataset.features.x[..., : self.settings.n_states].astype(np.float64)
            travels.append(states - states[:, :1])
        self.moves.add(values[1] - values[0])
        return travels

    def _at_the_start(self) -> SegmentDataset:
        return self._dataset(self.sampler.paths(8, self.grid.times), 0)


class CoupledRounds(Rounds):
    """The rounds of a coupled problem.

    is_near : whether the next paths will be much like the last, so that training can continue.
    move : how far Y0 moved in the last round.
    """

    latest: CoupledMeasurement
    may_pilot = False
    max_rounds = 30
    interpolation: Interpolation | None = None
    move: Array | float = 0.0

    def __init__(self, *args: Any, **more: Any) -> None:
        super().__init__(*args, **more)
        self.damping, self.seed = Damping(), next(self.sampler.seeds)
        self.is_coarse, self.is_near = True, False
        self.orders = self.orders or (() if "n_steps" in self.settings.fixed else (1.0,))
        problem, (model, times, some) = self.sampler.problem, self._few_paths()
        if dependence(model, times, some).in_drift:
            n_x = sum(v.shape[2] for v in along_paths(problem.functionals, times, some.states))
            driver = Compensated(problem.driver, model, n_x, problem.horizon)
            self.template = clone(self.template).set_params(bsde__driver=driver)
            self.sampler = replace(self.sampler, keeps_policy=True)

    def run(self) -> None:
        # NumPy's and torch's threads would take turns in every step, each spinning as it waits.
        with threadpool_limits(1, "blas"):
            super().run()

    def finished(self, n_steps: int) -> tuple[Fitted, list[str]]:
        """Return the fit with the user's own driver, and the interpolator that was followed."""
        latest, driver = self.latest, self.sampler.problem.driver
        design, scheme = latest.trained.design, latest.trained.net.module_
        own = NO_CONSTANTS.capture(driver, "driver")
        trained = replace(
            latest.trained, design=replace(design, bsde=replace(design.bsde, driver=own))
        )
        scheme.equation = build_scheme(trained.design).equation.to(scheme.trend.device)
        latest.pipeline.set_params(bsde__driver=driver)
        return trained.with_interpolation(latest.estimate(), latest.policy.interpolation), []

    def _doubt(self, latest: Any) -> str | None:
        is_settled = self.damping.gaps[-1] < (SETTLED if latest.echo else _UNSETTLED)
        unsettled = f"The iteration has not settled, so even that is in doubt. {self.damping}"
        return super()._doubt(latest) or (None if is_settled and not self.is_coarse else unsettled)

    def _recover(self, error: Exception) -> None:
        if self.best is None:
            raise RuntimeError(f"The iteration does not contract: {error} {_ADVICE}") from error
        super()._recover(error)

    def _go_back(self) -> None:
        super()._go_back()
        self.max_rounds = 0  # The damping has moved on from that round.

    def _rare(self, grid: Grid) -> None:
        return None

    def _driver_drift(self, trained: Trained, proposal: Any) -> DriverDrift:
        """Return no proposal: the policy guides the paths, and no drift of W does."""
        miss = super()._driver_drift(trained, None).miss
        return DriverDrift(None, miss, miss)

    def _improved(self) -> Settings | None:
        settings, budget = self.settings, self.latest.budget
        if self.damping.gaps[-1] > _UNSETTLED:
            return settings
        if self.is_coarse:
            return self._for_a_control(settings) if self.sampler.keeps_policy else settings
        # The networks' errors feed back through the paths, so they come before the grid's.
        is_rough = settings.n_epochs < _ENOUGH_EPOCHS or (budget.coupling > budget.total / 3).any()
        if (is_rough and (budget.steps < budget.total / 2).any()) or not self.is_reliable:
            return settings.with_more_training() or settings
        return super()._improved()

    def _for_a_control(self, settings: Settings) -> Settings:
        """Return more epochs and segments: an optimal control needs more accuracy than Y0 does."""
        settings = (settings.is_wide and settings.with_more_segments()) or settings
        is_free = "n_epochs" not in settings.fixed
        return replace(settings, n_epochs=_ENOUGH_EPOCHS) if is_free else settings

    def _train(self, settings: Settings) -> None:
        damping = self.damping
        if self.is_coarse:
            self.is_coarse = not damping.gaps or damping.gaps[-1] > _UNSETTLED
            if "n_steps" not in settings.fixed:
                n_steps = (2 if self.is_coarse else 8) * settings.n_segments
                settings = replace(settings, n_steps=n_steps)
        if damping.gaps:
            policy = self.sampler.problem.forward.policy  # type: ignore[attr-defined]
            self.sampler = _under(self.sampler, policy.towards(self.latest.policy, damping.share))
        n_epochs = min(settings.n_epochs, _COARSE_EPOCHS) if self.is_coarse else settings.n_epochs
        super()._train(replace(settings, n_epochs=n_epochs))
        self.settings = settings
        if damping.has_failed:
            raise RuntimeError(f"The iteration does not contract. {damping} {_ADVICE}")

    def _for_the_hedge(self) -> None:
        return None

    def _few_paths(self) -> tuple[Any, Array, Chunk]:
        times = self.sampler.grid(self.settings.n_segments, 1).times
        source = record_of(self.sampler.paths(32, times)).source
        return self.sampler.problem.forward, source.times, source.read(np.arange(32))

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        model, times, some = self._few_paths()
        problem = replace(sampler.problem, forward=model.exploring(times, some))
        return super()._training_paths(replace(sampler, problem=problem), n_paths, grid)

    def _is_like_the_last(self, proposal: Any) -> bool:
        return self.is_near

    def _measure(
        self,
        trained: Trained,
        pipeline: Pipeline,
        sampler: Sampler,
        settings: Settings,
    ) -> CoupledMeasurement:
        scheme, design, damping = trained.net.module_, trained.design, self.damping
        n_steps = min(
            (4 - 2 * self.is_coarse) * settings.n_epochs * settings.batches_per_epoch,
            _MAX_INTERPOLATOR_STEPS,
        )
        previous = self.interpolation if self.is_near else None
        interpolation = fit_interpolator(
            scheme, design, trained.data, trained.held_out, n_steps, previous
        )
        if interpolation is None:
            raise FloatingPointError("The solution between the nodes could not be fitted.")
        orders, n_first = ((), _N_PAIRS // 2) if self.is_coarse else (self.orders, 2 * _N_PAIRS)
        latest = CoupledMeasurement(trained, pipeline, sampler, settings, orders, n_first=n_first)
        latest.policy = Learned(segmentation_of(pipeline[0]), scheme, design, interpolation)
        damping.add(*latest.compare(_N_PAIRS, self.seed))
        rate = min(damping.gaps[-1] / max(damping.gaps[-2:][0], 1e-12), 1)
        latest.reach, latest.floor = damping.reach, self.move * rate / 2 / design.scales.scale
        if dependence(*self._few_paths()).is_undone:  # Then only the limit on θ leaves a bias.
            latest.reach, latest.echo = latest.reach * min(1, 20 * damping.gaps[-1] ** 2), 0.0
        self.interpolation = interpolation
        self.move = latest.moves.significant * design.scales.scale
        moves = max(damping.gaps[-1], np.abs(latest.moves.mean).max() / 4)
        self.is_near = damping.share * moves < _FAR
        return latest
