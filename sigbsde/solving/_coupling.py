"""Rounds for a coupled problem: each simulates under the last one's solution."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from sigbsde._types import Array
from sigbsde.callables._captured import capture
from sigbsde.models._coupled import CoupledSDE, Following
from sigbsde.paths._functionals import along_paths
from sigbsde.paths._paths import selection_of
from sigbsde.problems._fbsde import FBSDE, payoff_of
from sigbsde.signatures._grid import Grid
from sigbsde.signatures._transformer import SignatureTransformer, cut_of
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import Bridging, Fitted
from sigbsde.solver.between._fitting import fit_bridge
from sigbsde.solver.error._evidence import Budget
from sigbsde.solver.error._tally import Tally
from sigbsde.solving._girsanov import Compensated, reads_the_solution
from sigbsde.solving._measurement import Measurement, Stream
from sigbsde.solving._policies import Constant, Learned, Mixture
from sigbsde.solving._rounds import Rounds
from sigbsde.solving._sampler import Sampler, seed_stream
from sigbsde.solving._settings import Settings
from sigbsde.solving._tilt import Tilt

# The paths have settled once a new solution moves them by less than this share of their travel.
_SETTLED = 0.05
_CONTRACTS, _LEAST_SHARE, _PATIENCE = 0.7, 0.2, 5
_N_PAIRS, _MAX_BRIDGE_STEPS, _ENOUGH_EPOCHS = 1_000, 1_500, 24
_ADVICE = (
    "A coupled equation may have no solution over a long horizon. Shorten the horizon or weaken "
    "the coupling to see where it does, bound what the drift and diffusion take from y and z, or "
    "train more in each round with bsde__max_epochs."
)


def at_first_guess(problem: FBSDE) -> FBSDE:
    """The problem on paths that take Y for the payoff of standing still, and Z for zero."""
    model = problem.forward
    assert isinstance(model, CoupledSDE)
    if problem.obstacle is not None or problem.knock_out is not None:
        raise ValueError("A problem on a CoupledSDE can have neither exercise nor a knock-out.")
    times = np.linspace(0, problem.horizon, 41)
    states = np.tile(np.ravel(model.x0).astype(float), (model.n_states + 2, len(times), 1))  # type: ignore[arg-type]
    y = payoff_of(problem, times, states, {})[0]

    def following(n_brownian: int) -> tuple[Following, Array]:
        guess = np.pad(y.reshape(-1, 1).astype(float), [(0, 0), (0, n_brownian)])
        forward = Following(model, y.shape, n_brownian, Mixture(((1.0, Constant(guess)),)))
        return forward, np.tile(guess, (len(states), 1, 1))

    forward, guesses = following(model.n_brownian)
    n_brownian = forward.diffusion_at(0.0, states[:, 0], guesses).shape[-1]
    return replace(problem, forward=following(n_brownian)[0])


def _under(sampler: Sampler, policy: Any) -> Sampler:
    forward: Any = sampler.problem.forward
    return replace(sampler, problem=replace(sampler.problem, forward=forward.under(policy)))


class CoupledMeasurement(Measurement):
    """It adds the stream "coupling": how Y0 moves when the same W follows the newest solution.

    gap : how far that moves the paths, as a share of their travel.
    reach : the multiple of Y0's move that all later rounds may add up to.
    floor : a move that the round before leads one to expect, in case this one is small by chance.
    """

    policy: Learned
    gap, reach = np.inf, 1.0
    floor: Array | float = 0.0

    @cached_property
    def moves(self) -> Tally:
        return Tally()

    @property
    def budget(self) -> Budget:
        budget, moves = super().budget, self.moves
        noise = np.hypot(budget.noise, self.reach * moves.half_width)
        return replace(
            budget, noise=noise, coupling=self.reach * np.maximum(moves.significant, self.floor)
        )

    @property
    def streams(self) -> dict[str, Stream]:
        stream = Stream(
            self.moves.n, self.reach * self.moves.half_width, 2 * self.settings.path_cost
        )
        return super().streams | {"coupling": stream}

    def sample(self, stream: str, n_paths: int) -> None:
        if stream != "coupling":
            return super().sample(stream, n_paths)
        seed, values, travels = next(self.sampler.seeds), [], []
        for sampler in (self.sampler, _under(self.sampler, self.policy)):
            paths = replace(sampler, seeds=seed_stream(seed)).paths(n_paths, self.settings.n_steps)
            dataset = self._dataset(paths, 0)
            values.append(self.evidence.draws(dataset)["value"])
            states = dataset.features.x[..., : self.settings.n_states].astype(np.float64)
            travels.append(states - states[:, :1])
        self.moves.add(values[1] - values[0])
        sizes = np.mean(np.square(travels), axis=(0, 1, 2)) + 1e-300
        self.gap = float(
            np.sqrt(np.mean((travels[1] - travels[0]) ** 2 / sizes, axis=(0, 1)).max())
        )
        return None


class CoupledRounds(Rounds):
    """`share` is how much of each new solution goes into the policy."""

    latest: CoupledMeasurement
    max_rounds = 30
    share = 1.0
    bridging: Bridging | None = None
    move: Array | float = 0.0

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.gaps: list[float] = []
        self.orders = self.orders or (() if "n_steps" in self.settings.fixed else (1.0,))
        problem, paths = self.sampler.problem, self.sampler.paths(8, self.settings.n_steps)
        model, chunk = problem.forward, selection_of(paths).source.read(np.arange(8))
        assert isinstance(model, Following)
        assert chunk.policy is not None
        if reads_the_solution(model, paths.times, chunk.states, chunk.policy):
            n_x = sum(
                v.shape[2] for v in along_paths(problem.functionals, paths.times, chunk.states)
            )
            driver = Compensated(problem.driver, model, n_x, problem.horizon)
            self.pipeline = clone(self.pipeline).set_params(bsde__driver=driver)
            self.sampler = replace(self.sampler, keeps_policy=True)

    @property
    def is_reliable(self) -> bool:
        return super().is_reliable and self.gaps[-1] < _SETTLED

    @property
    def doubt(self) -> str:
        if self.gaps[-1] < _SETTLED:
            return super().doubt
        return f"The iteration has not settled, so even that is in doubt. {self._history()}"

    def finished(self, n_steps: int) -> tuple[Any, Fitted]:
        """With the user's own driver, and a model that the transformer remembers."""
        trained, problem = self.latest.trained, self.sampler.problem
        fitted = trained.completed(self.latest.estimate(), n_steps, self.bridging)
        contract = replace(fitted.design.contract, driver=capture(problem.driver, "driver"))
        design, scheme = replace(fitted.design, contract=contract), trained.net.module_
        scheme.equation = build_scheme(design).equation.to(scheme.trend.device)
        self.pipeline.set_params(bsde__driver=problem.driver)
        forward: Any = problem.forward
        coupling = {
            "x0": np.ravel(forward.x0).astype(float),
            "drift": capture(forward.model.drift, "drift"),
            "diffusion": capture(forward.model.diffusion, "diffusion"),
        }
        vars(self.pipeline[0])["_cut"] = replace(cut_of(self.pipeline[0]), coupling=coupling)
        return trained.net, replace(fitted, design=design)

    def _rare(self, grid: Grid) -> None:
        return None

    def _tilt(self, trained: Trained, steering: Any) -> Tilt:
        """The policy steers the paths, and no drift of W does."""
        miss = super()._tilt(trained, None).miss
        return Tilt(None, miss, miss)

    def _improved(self) -> Settings | None:
        settings, budget = self.settings, self.latest.budget
        if self.gaps[-1] > 4 * _SETTLED:
            return settings
        # The networks' errors feed back through the paths, so they come before the grid's.
        is_rough = settings.n_epochs < _ENOUGH_EPOCHS or (budget.coupling > budget.total / 3).any()
        if is_rough or not self.is_reliable:
            return settings.with_more_training() or settings
        return super()._improved()

    def _train(self, settings: Settings) -> None:
        try:
            if self.gaps:
                policy = self.sampler.problem.forward.policy  # type: ignore[attr-defined]
                self.sampler = _under(self.sampler, policy.towards(self.latest.policy, self.share))
            super()._train(settings)
        except (FloatingPointError, ValueError) as error:
            if self.bridging is None:
                raise
            raise RuntimeError(f"The iteration does not contract: {error} {_ADVICE}") from error
        gaps = self.gaps
        if len(gaps) > 1 and gaps[-1] > max(0.85 * gaps[-2], 2 * _SETTLED):
            self.share = max(self.share / 2, _LEAST_SHARE)
        if len(gaps) > _PATIENCE and min(gaps[-_PATIENCE:]) > max(
            0.8 * min(gaps[:-_PATIENCE]), 2 * _SETTLED
        ):
            raise RuntimeError(f"The iteration does not contract. {self._history()} {_ADVICE}")

    def _measure(
        self,
        trained: Trained,
        transformer: SignatureTransformer,
        sampler: Sampler,
        settings: Settings,
    ) -> CoupledMeasurement:
        scheme, design = trained.net.module_, trained.design
        n_steps = min(2 * settings.n_epochs * settings.batches_per_epoch, _MAX_BRIDGE_STEPS)
        bridging = fit_bridge(
            scheme, design, trained.data, trained.held_out, n_steps, self.bridging
        )
        if bridging is None:
            raise FloatingPointError("The solution between the nodes could not be fitted.")
        self.bridging = bridging
        latest = CoupledMeasurement(trained, transformer, sampler, settings, self.orders)
        latest.policy = Learned(cut_of(transformer), scheme, design, bridging)
        latest.sample("coupling", _N_PAIRS)
        self.gaps.append(latest.gap)
        ratios = np.divide(self.gaps[1:], np.maximum(self.gaps[:-1], 1e-12))
        slow = [ratio for ratio, gap in zip(ratios, self.gaps, strict=False) if gap > _SETTLED]
        latest.reach = 1.2 * max(1, self.share / (1 - min(np.median(slow or 0.5), 0.8)))
        latest.floor = self.move * min(ratios[-1], 1) / 2 if len(ratios) else 0.0
        self.move = latest.moves.significant
        return latest

    def _history(self) -> str:
        moves = ", ".join(f"{gap:.0%}" for gap in self.gaps[-8:])
        return f"Round after round, the new solution moved the paths by {moves} of their travel."
