"""The networks, by name and version.

Saved weights mean something only to the class that trained them. So a released entry never
changes: a better network is a new version beside it, which new fits then take.
"""

from collections.abc import Callable

import torch
from torch import nn

from sigbsde.solver._state import Architecture
from sigbsde.solver.networks._lstm import LSTMNetwork
from sigbsde.solver.networks._mlp import MLPNetwork
from sigbsde.solver.networks._shape import Shape

NETWORKS: dict[tuple[str, int], Callable[..., nn.Module]] = {
    ("lstm", 1): LSTMNetwork,
    ("mlp", 1): MLPNetwork,
}


def newest(name: str, **options: object) -> Architecture:
    return Architecture(name, max(v for known, v in NETWORKS if known == name), options)


def build_network(network: Architecture, shape: Shape, generator: torch.Generator) -> nn.Module:
    if (network.name, network.version) not in NETWORKS:
        raise ValueError(
            f"This sigbsde has no version {network.version} of the network {network.name!r}. "
            "Upgrade sigbsde to load it."
        )
    return NETWORKS[network.name, network.version](shape, generator, **network.options)
