"""What a time-stepping scheme provides. All values are in standardised units."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde.solver._batches import Batch
from sigbsde.solver._equation import Equation
from sigbsde.solver._state import Design
from sigbsde.solver._tensors import add_constants
from sigbsde.solver.schemes._variants import Transitions, Variants


@dataclass
class BatchResult:
    """A batch's loss, and for each path (n, k):

    start : the value at time 0.
    residual, payoff : the replication's error, and all that the contract pays.
    target : the terminal value.
    """

    loss: Tensor
    start: Tensor
    residual: Tensor
    payoff: Tensor
    target: Tensor

    def to(self, device: Any) -> "BatchResult":
        return BatchResult(*(tensor.to(device) for tensor in vars(self).values()))


class Pass(NamedTuple):
    """The results of one pass of the network over a batch, (n_rows, n_nodes or n_segments, k).

    batch : with a block of rows for each of the contract's `Variants`, as all the others have.
    continuation : the network's V.
    coefficients : the outputs that give Z, with a last axis of terms.
    after, before : Y just after and just before each node's events. They end with g.
    transitions : where those events take the contract.
    """

    batch: Batch
    continuation: Tensor
    coefficients: Tensor
    martingale: Tensor
    after: Tensor
    before: Tensor
    transitions: Transitions
    residuals: Tensor

    @property
    def drifts(self) -> Tensor:
        """∫f ds over each segment."""
        return self.residuals + self.martingale + self.after[:, :-1] - self.before[:, 1:]


class Setting(NamedTuple):
    design: Design
    equation: Equation
    make_network: Callable[..., nn.Module]
    generator: torch.Generator


class Scheme(nn.Module, ABC):
    """A network, with the rule that turns its outputs into Y, Z and a loss."""

    #: The power of the segment length at which the bias of Y0 falls.
    order: ClassVar[int]
    #: Whether it takes a contract with events, such as exercise or a knock-out.
    allows_events: ClassVar[bool]
    #: The entries of `TERMS` that a new fit expands ∫Z dW in.
    noise_terms: ClassVar[tuple[str, ...]]
    #: Further terms, for a network whose states share weights. Empty if it allows no sharing.
    shared_terms: ClassVar[tuple[str, ...]] = ()
    #: Further terms for a model with memory, if the states are among the integrated columns.
    memory_terms: ClassVar[tuple[str, ...]] = ()
    #: The entries of `JUMP_TERMS` for paths with jumps. Empty if it takes no such paths.
    jump_terms: ClassVar[tuple[str, ...]] = ()
    #: An entry of `OPTIMIZERS`.
    optimizer: ClassVar[str]
    learning_rate: ClassVar[float]
    #: Whether the rate falls to zero, sooner if the loss stalls; else it is held to the end.
    anneals: ClassVar[bool]
    #: Whether a measured bias is taken off Y0. Else it only widens the error bar.
    is_corrected: ClassVar[bool]
    #: Whether `evaluate` gives the draws that Z0 needs.
    measures_z0: ClassVar[bool] = False

    #: The least and greatest Y that the driver may see in training, (2, k).
    region: Tensor | None = None
    #: Whether the driver depends on z. If not, training skips Z's moves within a segment.
    reads_z = True
    #: How many times the first node counts in the loss.
    start_weight = 1.0
    #: The steps of training by the end of this epoch, with those of earlier fits.
    n_steps = 1

    network: nn.Module
    trend: Tensor
    lengths: Tensor
    roots: Tensor

    #: As in the `Design`. Only a scheme that takes exercise at any time has one.
    exercise_gain: Tensor | None = None

    def __init__(self, setting: Setting) -> None:
        super().__init__()
        design = setting.design
        self.equation, self.k = setting.equation, design.bsde.n_equations
        self.has_memory = design.layout.has_memory or design.model_remembers
        self.variants, lengths = Variants(design.bsde, design.grid), design.grid.lengths[:, None]
        roots = np.sqrt(lengths)[:, None]
        add_constants(self, trend=design.scales.trend, lengths=lengths, roots=roots)

    def _outputs(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the continuation value at each node, and the other outputs for each segment."""
        outputs = self.variants.outputs(self.network(batch.state, batch.signature))
        outputs = outputs.unflatten(2, (self.k, -1))
        return outputs[..., 0] + self.trend, outputs[:, :-1, :, 1:]

    def in_regimes(self, values: Tensor) -> Tensor:
        """Map rows of `Variants` to (n_regimes, n, ...), without a game's coarser ones."""
        return values.unflatten(0, (self.variants.n, -1))[: self.equation.bsde.n_regimes]

    def memory(self, batch: Batch) -> Tensor:
        """Return the network's memory at each node, or its outputs if it has no `recall`."""
        return getattr(self.network, "recall", self.network)(batch.state, batch.signature)

    @abstractmethod
    def later(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return draws (n, n_nodes, k) of V's error at each node, and of Y just before it.

        The third is ∫f ds over each segment.
        """

    @abstractmethod
    def forward(self, batch: Batch) -> BatchResult: ...

    @abstractmethod
    def solution(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the continuation value (n, n_nodes, k), and Z (n, n_segments, k, n_noises).

        They have a block of rows for each of the contract's `Variants`.
        """

    @abstractmethod
    def run(self, batch: Batch) -> Pass: ...

    @abstractmethod
    def inside(self, run: Pass, u: Tensor, x: Tensor, parts: Tensor) -> Tensor:
        """Return Z at the fractions `u` of each segment, (n_rows, n_segments, n_points, k, ·).

        `x` is that at those points, and `parts` are the noise's moves between them.
        """

    @abstractmethod
    def evaluate(self, batch: Batch) -> dict[str, Tensor]:
        """Return these draws (n, k), for paths that were not trained on:

        start : the network's value at time 0.
        correction : a draw whose mean is that value's error.
        residual : the replication's error.
        upper, lower : if the holder or the issuer decides, draws whose means are at least and at
            most that value's error.
        dates, dates_gap : under exercise at any time, what that adds to exercise at the nodes, and
            the gap between two estimates of it.
        first : the first segment's share of the correction, if it `measures_z0`.
        controls : optionally draws of zero mean, (n, k, n_controls).
        steepness, stiffness : optionally ∫|∂f/∂z|² dt, and the largest |∂f/∂y| Δt.
        """
