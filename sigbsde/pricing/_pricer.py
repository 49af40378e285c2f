"""The value of a problem, as the engine's loop improves it: by rules, steps, pilots and paths."""

from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import MOST_WORK
from sigbsde.engine._future import CHUNK_VALUES
from sigbsde.engine._loop import estimate
from sigbsde.engine._multilevel import SEARCH_SHARE
from sigbsde.engine._probes import N_PROBES
from sigbsde.engine._today import Today
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._pilots import PILOT_COST, Pilots, may_widen
from sigbsde.pricing._simulation import Drawing, Simulation
from sigbsde.statistics._figure import Figure

# The shares of the tolerance that the steps' bias and a rule's loss may take. A better rule costs
# more than the paths that it saves.
_BIAS_SHARE, _RULE_SHARE = 0.5, 0.85
# The share that the two may take together, once the noise is within the second share.
_BOTH_SHARE, _SMALL_NOISE = 0.95, 0.3
# The steps' bias is measured with noise, and counts once it is this many times the value's.
_SURE = 2.0
# The least error of a random figure, as a share of its aim. What no path has met, as deep in the
# money, shows in no noise.
LEAST_SHARE = 0.01
# Pilots run once the work ahead is between these multiples of the sample's. Sooner, the ways to
# draw could not be told apart.
_PILOT_RANGE = 6, 100
# The nominal microseconds that it takes to check one value of a path against the reference grid.
_VALUE_COST = 0.05
# A bump's noise may take this share of the tolerance, whatever its rules' and steps' bias takes.
_LEAST_ROOM = 0.3
_LOOSE_BUMPS = "price did not bring the changes of the bumps to the accuracy {}."
_NOTHING_PAID = (
    "No path paid anything{}, not even far in the tails. The value is zero, or rests on events too "
    "rare to be found. Check the parameters' units, or pass atol to accept that."
)


class Pricer:
    """The value of the first of the `scenarios`, and its bumps on the same paths.

    limit : what kept it from the accuracy, as a warning says it, or None.
    """

    is_reliable = True  # An estimator's doubt is one that no more work here could remove.

    def __init__(self, scenarios: Scenarios, methods: Methods) -> None:
        self.methods, self.pilots = methods, Pilots(methods)
        self.simulation = Simulation(scenarios, Drawing(methods.seed, methods.resources))
        methods.tolerance.check_above_rounding(self.figure.value * self.varies)
        self.limit = estimate(self, methods.tolerance, methods.resources.clock)
        self.loose_bumps = [n for n in range(1, len(scenarios.members)) if not self._sampled(n)]

    @property
    def figure(self) -> Figure:
        return self.simulation.figure

    @property
    def tolerance(self) -> Array:
        return self.methods.tolerance.of(self.figure.value)

    @property
    def result(self) -> Figure:
        """The value, with a noise that covers what the sample may lack."""
        figure, simulation = self.figure, self.simulation
        lacking = np.maximum(2 * self.pilots.unseen, LEAST_SHARE * self.tolerance * self.varies)
        room = np.maximum(self.tolerance - figure.error, 0)
        is_random = simulation.scenarios.is_random(simulation.sums)
        extra = np.clip(lacking - figure.noise, 0, room) * is_random
        return replace(figure, noise=figure.noise + extra)

    @property
    def lacks_a_tail(self) -> bool:
        """Whether what the scouts found beyond the sample has widened the bar."""
        is_wider = (2 * self.pilots.unseen > self.figure.noise).any()
        return bool(is_wider) and may_widen(self.simulation)

    def doubts(self, caller: str) -> list[str]:
        """Return the warnings of a `caller` that gives the `result`."""
        scenarios, base = self.simulation.scenarios, self.simulation.sums[0]
        tolerance = self.methods.tolerance
        doubts = [self.limit and tolerance.shortfall(caller, self.limit, self.figure)]
        if self.loose_bumps and not self.limit:
            doubts.append(_LOOSE_BUMPS.format(self.methods.resources.clock.limit))
        doubts += [estimator.doubt for estimator in scenarios.estimators]
        is_zero = (base.least[0] == 0) & (base.greatest[0] == 0) & (self.figure.value == 0)
        if (
            not tolerance.atol
            and (is_zero := is_zero & scenarios.is_random(self.simulation.sums)).any()
        ):
            doubts.append(
                _NOTHING_PAID.format(f" on contract {is_zero.argmax()}" * (len(is_zero) > 1))
            )
        return [doubt for doubt in doubts if doubt]

    def cost_to_reach(self, noise: Array) -> float:
        return self.simulation.cost_to_reach(self._next_aim(noise))

    def refine(self, sampling: float) -> bool:
        """Improve the rules or the steps if their bias is too large, or else the way to draw."""
        steps, noise, tolerance = self.figure.steps, self.figure.noise, self._generous_tolerance
        aim, spent = _BIAS_SHARE * tolerance, self.simulation.spent
        # Each bias may keep to its share, and the two still leave no room for any noise.
        beside = np.minimum(steps, aim) * (noise <= _SMALL_NOISE * tolerance) / tolerance
        if self._improve_rules(np.minimum(_RULE_SHARE, _BOTH_SHARE - beside), []):
            return True
        # A rung needs a new rule, which may cost more than the paths that would settle the matter.
        is_cheap = spent > max(e.training_cost for e in self.simulation.scenarios.estimators)
        is_coarse = (steps > aim) & ((steps > _SURE * noise) | ((noise <= aim) & is_cheap))
        if is_coarse.any() and self._take(self.simulation.with_finer_steps()):
            return True
        least, most = _PILOT_RANGE
        base = self.simulation.samples[0].spent
        is_too_soon = self.pilots.may_redraw and base < min(sampling / most, PILOT_COST)
        if sampling < least * spent or is_too_soon:
            return False
        return self._take(self.pilots.tried(self.simulation, self.tolerance, sampling))

    def sample(self, noise: Array) -> bool:
        simulation, noise = self.simulation, self._next_aim(noise)
        if (np.linalg.norm(simulation.widths, axis=0) <= noise).all():
            return False
        simulation.grow(noise)
        return True

    def scout(self) -> bool:
        """Before stopping, check the rules, the smallest level, the tails and the survey."""
        simulation, own = self.simulation, self.simulation.scenarios.members[0].estimators
        spent = simulation.spent
        return (
            self._improve_rules(1.0, [e for e in own if not getattr(e, "is_rare", False)])
            or simulation.top_up()
            or self._take(self.pilots.scouted(simulation, self.tolerance))
            or simulation.spent > spent  # The scouts have had it grow.
            or self._drop_failed_shortcuts()
        )

    @property
    def varies(self) -> Array:
        """Which contracts' values differ from path to path."""
        return self.simulation.sums[0].grain[0] > 0

    @property
    def _generous_tolerance(self) -> Array:
        """The tolerance at the far end of the value's bar."""
        return self.tolerance + self.methods.tolerance.rtol * self.figure.error + 1e-300

    def _sampled(self, bump: int) -> bool:
        """Sample until a bump's change is as accurate in money as the value. Return whether it is.

        A change that is larger than the value sets its own scale.
        """
        simulation, clock = self.simulation, self.methods.resources.clock
        while True:
            change, error = simulation.scenarios.change(simulation.sums, bump)
            widths, noise = simulation.scenarios.change_noise(simulation.sums, bump)
            aim = np.maximum(self.tolerance, self.methods.tolerance.of(change))
            room = np.maximum(aim - (error - noise), _LEAST_ROOM * aim) + 1e-300
            if (noise <= room).all():
                return True
            simulation.widths = widths
            if clock.time_left <= 0 or simulation.cost_to_reach(room) > MOST_WORK:
                simulation.read()
                return False
            simulation.grow(room)

    def _take(self, simulation: Simulation | None) -> bool:
        """Go on with it, and return whether it is a new one."""
        is_new = simulation not in (None, self.simulation)
        self.simulation = simulation or self.simulation
        return is_new

    def _start_anew(self, scenarios: Scenarios | None) -> bool:
        return scenarios is not None and self._take(Simulation(scenarios, self.simulation.drawing))

    def _next_aim(self, noise: Array) -> Array:
        """Return the samples' next aim, given the `noise` that the value may have.

        It is a short step while the steps' bias is unsure, and leaves room for the estimators' own.
        """
        estimators, steps = self.simulation.scenarios.estimators, self.figure.steps
        # Until the noise is small, it may be all that shows as the steps' bias.
        is_unsure = (steps > 0) & (steps < _SURE * self.figure.noise)
        noise = np.maximum(noise, is_unsure * np.minimum(self.figure.noise, self.tolerance) * 0.7)
        fixed = np.max([estimator.correction.noise + 0 * noise for estimator in estimators], axis=0)
        return np.sqrt(np.maximum(noise**2 - fixed**2, fixed**2 / 16)) + 1e-150

    def _improve_rules(self, share: Array | float, spared: list[Estimator]) -> bool:
        most_loss, value = share * self._generous_tolerance, self.figure.value
        return self._start_anew(
            self.simulation.scenarios.improved(
                lambda e: None if e in spared else self.methods.with_less_bias(e, most_loss, value)
            )
        )

    def _drop_failed_shortcuts(self) -> bool:
        """Compare each survey's shortcuts with the reference grid again, on fresh paths."""
        scenarios, work = self.simulation.scenarios, SEARCH_SHARE * self.simulation.spent
        members = list(scenarios.members)
        for number, (_, survey, estimators) in enumerate(members):
            if not (estimators and survey.has_shortcuts):
                continue
            n_values = survey.probes.states[0].size
            n_paths = int(work / len(members) / _VALUE_COST / n_values)
            size = max(min(n_paths, CHUNK_VALUES // n_values) // 2 * 2, N_PROBES)
            seeds = self.methods.seed + np.arange(min(n_paths // size, 16), dtype=object)
            if not all(survey.holds_on_reference(size, seed) for seed in seeds):
                survey.drop_shortcuts()
                members[number] = self.methods.scenario(Today(survey.seasoned), survey)
        return members != scenarios.members and self._start_anew(Scenarios(members, scenarios.k))
