"""Building the torch module that a design describes."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde._types import Array
from sigbsde.solver._equation import Equation
from sigbsde.solver._state import Design, Lead
from sigbsde.solver.networks._registry import build_network
from sigbsde.solver.networks._shape import Shape
from sigbsde.solver.schemes._chaos import ChaosScheme
from sigbsde.solver.schemes._euler import EulerScheme
from sigbsde.solver.schemes._scheme import Scheme, Setting

SCHEMES: dict[str, type[Scheme]] = {"chaos": ChaosScheme, "euler": EulerScheme}


def build_scheme(design: Design) -> Scheme:
    """Return the scheme, with initial weights drawn from the design's seed."""
    times, scales = design.grid.node_times, design.scales
    generator = torch.Generator().manual_seed(design.seed % 2**63)

    def make_network(n_outputs: int, axial: Array | None = None) -> nn.Module:
        n_inputs = design.layout.n_x + design.layout.n_offers + design.layout.n_locked_in
        nodes = np.append(design.lead.times if design.lead else (), times)
        shape = Shape(nodes, n_inputs, len(scales.signature_centre), n_outputs)
        if axial is not None:
            shape = shape._replace(exchangeable=design.exchangeable, axial=axial)
        network = build_network(design.network, shape, generator)
        if design.lead:
            network.register_forward_pre_hook(partial(_prepend_lead, design.lead))
            network.register_forward_hook(partial(_drop_lead, design.lead))
        return network

    equation = Equation(design.bsde, times, scales.level, scales.scale, design.bounds.floor)
    return SCHEMES[design.scheme](Setting(design, equation, make_network, generator)).float()


def _prepend_lead(lead: Lead, network: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(
        torch.cat([own.new_tensor(past).expand(len(own), -1, -1), own], dim=1)
        for past, own in zip((lead.state, lead.signature), inputs, strict=True)
    )


def _drop_lead(lead: Lead, network: nn.Module, inputs: object, outputs: Tensor) -> Tensor:
    return outputs[:, len(lead.times) :]
