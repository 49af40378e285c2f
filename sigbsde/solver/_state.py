"""What a fit knows, as frozen records. `saving` turns them into plain values and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.callables._kept import KeptProblem
from sigbsde.contract._event import Event
from sigbsde.contract._grid import Grid
from sigbsde.features._features import Layout
from sigbsde.features._jump_sums import JumpLaw
from sigbsde.features._market_columns import NO_COLUMNS, MarketColumns
from sigbsde.solver._start_surface import Surface

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class BSDE:
    """The equation, apart from its terminal values.

    is_system : whether the user's y has an axis of k.
    decisions : the nodes at which someone decides.
    is_american : whether exercise is allowed at any time, for which the nodes stand in.
    kinks : the nodes at which a dated event or a dividend gives the value a kink or a jump.
    payoff_jumps : the nodes at which the gain of exercise at any time jumps in time.
    parameters : the names of x's last columns, which the callables may take as keywords.
    jumps : the law of the jumps. Z is then followed by U's coordinates, times √`jump_rate`.
    jump_rate : the usual intensity, or one over the horizon if that is more.
    market : x's columns from the market. With them, all values are discounted to time 0.
    parties : those who decide, of "holder" and "issuer".
    n_regimes : how many numbers of used rights have a value of their own.
    is_game : whether the issuer may end the contract at any time.
    has_trigger : whether a right at any time is open on some paths and closed on others.
    x_events : the events that the solver evaluates. The contract's others come with the paths.
    """

    driver: Captured | None
    n_equations: int
    is_system: bool
    decisions: tuple[int, ...]
    is_american: bool
    kinks: tuple[int, ...]
    payoff_jumps: tuple[int, ...]
    parameters: tuple[str, ...] = ()
    jumps: JumpLaw | None = None
    jump_rate: float = 1.0
    market: MarketColumns = NO_COLUMNS
    parties: tuple[str, ...] = ("holder",)
    n_regimes: int = 1
    is_game: bool = False
    has_trigger: bool = False
    x_events: tuple[Event, ...] = ()

    @property
    def n_basis(self) -> int:
        return self.jumps.n_basis if self.jumps else 0

    def split(self, z: Array) -> tuple[Array, Array | None]:
        """Return Z alone, and U at the marks of the law's quadrature."""
        if self.jumps is None:
            return z, None
        z, u = np.split(z, [-self.n_basis], axis=-1)
        return z, u @ self.jumps.basis.T / self.jump_rate**0.5


@dataclass(frozen=True, eq=False)
class Scales:
    """The network's units: inputs are (value − centre) × gain, and Y is level + scale × output.

    trend : a first guess of the standardised Y at each node, which the network adds to.
    flows : the mean standardised cash flow at each node. Y just before it is that much higher.
    segment_gain : the likely size of each segment's martingale, relative to the mean segment.
    """

    x_centre: Array
    x_gain: Array
    signature_centre: Array
    signature_gain: Array
    level: Array
    scale: Array
    trend: Array
    flows: Array
    segment_gain: Array
    offer_centre: Array = field(default_factory=lambda: np.empty(0))
    offer_gain: Array = field(default_factory=lambda: np.empty(0))
    locked_in_centre: Array = field(default_factory=lambda: np.empty(0))
    locked_in_gain: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class ExchangeableStates:
    """The states that share weights. Standardised state × gain + offset is a level on one scale.

    drifts, spreads : the mean and the standard deviation of each level's move up to maturity.
    extremes : the means of the highest and of the lowest level.
    axes : the direction in W of each one's noise, then more until they span W. None for W's own.
    """

    columns: Array
    gain: Array
    offset: Array
    drifts: Array
    spreads: Array
    extremes: Array
    axes: Array | None


@dataclass(frozen=True, eq=False)
class Bounds:
    """What the equation implies of Y.

    floor, ceiling : for each equation, values that Y never passes, or infinities.
    ends_on_obstacle : whether exercise at maturity is never worse than g.
    are_enforced : whether results are held within them. Else the floor only guards exercise.
    """

    floor: Array
    ceiling: Array
    ends_on_obstacle: bool
    are_enforced: bool = True

    def clip(self, y: Array) -> Array:
        return y.clip(self.floor, self.ceiling) if self.are_enforced else y


@dataclass(frozen=True, eq=False)
class MoveLimits:
    """The training range of the states' moves, as logarithms of sizes (n_segments, n_states).

    power, least_level : sizes are divided by max(level, least_level) ** power, for each state.
    diffuses : whether a state's sizes are the same on a coarser grid.
    counts : the steps in each segment.
    typical : the root mean square in training.
    largest, burst : the limits of one move, and of one segment's volatility.
    high, low : the limits of the volatility from the start to each segment's end.
    """

    power: Array
    least_level: Array
    diffuses: Array
    counts: Array
    typical: Array
    largest: Array
    burst: Array
    high: Array
    low: Array


@dataclass(frozen=True, eq=False)
class TrainingRange:
    """What the training paths were like.

    low, high : the range of the states and functionals, (n_nodes, n_x).
    n_paths : how many they were.
    axes : the principal axes of several states, at maturity.
    ends : the range of x and along those axes, (2, n_nodes, ·). An older solver has only x's.
    fading : the length over which each tail beyond falls by e, as a share of that range.
    """

    low: Array
    high: Array
    n_paths: int
    moves: MoveLimits | None
    axes: Array | None = None
    ends: Array | None = None
    fading: Array | float = 0.0


@dataclass(frozen=True)
class Architecture:
    """An entry of `NETWORKS`, and the options that it is built with."""

    name: str
    version: int
    options: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Lead:
    """An observed past that all paths share: its nodes' times, and the network's inputs there."""

    times: Array
    state: Array
    signature: Array


@dataclass(frozen=True, eq=False)
class Design:
    """All that is needed to build the torch module, up to its trained weights.

    noise_terms : the entries of `TERMS` that the scheme expands ∫Z dW in.
    knows_payoff : whether y was the payoff that the transformer gives with complete paths.
    lead : what the network reads before the grid's first node. A design with one is never saved.
    exercise_gain : what takes the nodes' values to the limit of exercise at any time. It is
        piecewise linear in the standardised value, with knots and gains (2, n_nodes, k, n_knots).
    model_remembers : whether the paths came from a model with memory.
    digest : that of the transformer's `Segmentation`. An older solver has none.
    """

    scheme: str
    noise_terms: tuple[str, ...]
    network: Architecture
    seed: int
    validation_fraction: float
    grid: Grid
    layout: Layout
    n_brownian: int
    bsde: BSDE
    scales: Scales
    bounds: Bounds
    knows_payoff: bool
    exchangeable: ExchangeableStates | None
    lead: Lead | None = None
    exercise_gain: Array | None = None
    model_remembers: bool = False
    digest: str | None = None

    @property
    def integrated(self) -> dict[int, float]:
        """The columns of x that get the terms ∫(x_s − x_0) dW, with their gains."""
        if "x_integral" not in self.noise_terms:
            return {}
        return {j: self.scales.x_gain[j] for j in self.layout.integrated(self.n_brownian)}

    @property
    def structure(self) -> dict[str, Any]:
        """The settings that trained weights are tied to, by the names that a user knows."""
        return {
            "scheme": self.scheme,
            "network": self.network.name,
            **{
                name: value.fingerprint() if isinstance(value, Captured) else value
                for name, value in self.network.options.items()
            },
            "validation_fraction": self.validation_fraction,
            "shape of y": (self.bsde.is_system, self.bsde.n_equations),
            "law of the jumps": (law := self.bsde.jumps) and law.marks.round(9).tolist(),
            "exercise_times": self.bsde.decisions,
            "contract": (self.bsde.n_regimes, self.bsde.is_game, self.layout.n_offers),
        }


@dataclass(frozen=True, eq=False)
class Estimate:
    """What held-out paths say of time 0. There is no `y0` if the paths start at different points.

    start_shift : the correction to the network's standardised value at time 0.
    surface : what is added to it, where the starts or parameters vary.
    start : the states and functionals that `y0` belongs to.
    y0_error : without `y0`, a bound on the root mean square error over the ranges, if measured.
    error_budget : the parts of `y0_error`, by name.
    converged : whether the fit met its aim, with nothing in doubt.
    z0, z0_error : (k, n_brownian), where there is a `y0`.
    """

    start_shift: Array
    start: Array | None = None
    y0: Array | None = None
    y0_stderr: Array | None = None
    y0_error: Array | None = None
    y0_bounds: tuple[Array, Array] | None = None
    y0_bounds_stderr: tuple[Array, Array] | None = None
    surface: Surface | None = None
    error_budget: dict[str, Array] | None = None
    converged: bool | None = None
    z0: Array | None = None
    z0_error: Array | None = None

    def shifts(self, starts: Array) -> Array:
        """Return the whole correction to Y0, (n, k), for the states and functionals at time 0."""
        shifts = np.tile(self.start_shift, (len(starts), 1))
        return shifts if self.surface is None else shifts + self.surface(starts)


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The saved interpolator: its version in `INTERPOLATORS`, its units and its weights.

    past_rate, past_gain : an integral over a time s enters as (integral − rate × s) × gain.
    gap : how far it misses the nodes' values on held-out paths, as a share of the spread of g.
    reads_fixings : whether its memory ends with the states at the contract's last date.
    """

    version: int
    n_memory: int
    past_rate: Array
    past_gain: Array
    weights: dict[str, Array]
    gap: float
    reads_fixings: bool = False


@dataclass(frozen=True, eq=False)
class UnusualPasts:
    """A past's distance is how far its locked-in amounts lie beyond the usual, in spreads of g.

    usual : their lower and upper ends, (2, n_nodes, n_scenarios).
    furthest : the largest distance among the pasts that were measured, or else in training.
    slope : the mean square error that a unit of squared distance adds, (k,).
    """

    usual: Array
    furthest: float
    slope: Array


@dataclass(frozen=True, eq=False)
class ValueErrors:
    """The mean square error of a standardised value is (size + bias²) × shape, after a usual past.

    sizes : at nodes and between them, for each of the `times`, (2, n_times, k).
    mix : the weights of an `Evaluation`'s traits in the shape, (3, k).
    bias : that of Y0 which no residual shows, (k,).
    """

    times: Array
    sizes: Array
    mix: Array
    bias: Array
    unusual_pasts: UnusualPasts | None = None


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that a solver has learned, beside its weights.

    n_steps : after a plain fit, the steps of the grid, which its payoffs may read.
    """

    design: Design
    training_range: TrainingRange
    estimate: Estimate
    interpolation: Interpolation | None
    problem: KeptProblem | None
    errors: ValueErrors | None = None
    n_steps: int | None = None
