"""The networks, by name and version.

Saved weights mean something only to the class that trained them. So a released entry never
changes: a better network is a new version beside it, which new fits then take.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from sigbsde.callables._captured import Captured
from sigbsde.solver._state import Architecture
from sigbsde.solver.networks._lstm import LSTMNetwork
from sigbsde.solver.networks._mlp import MLPNetwork
from sigbsde.solver.networks._own import OwnNetwork
from sigbsde.solver.networks._shape import Shape
from sigbsde.solver.networks._shared import SharedNetwork

_OWN = "own"
NETWORKS: dict[tuple[str, int], Callable[..., nn.Module]] = {
    ("lstm", 1): LSTMNetwork,
    ("lstm", 2): SharedNetwork,
    ("mlp", 1): MLPNetwork,
    (_OWN, 1): OwnNetwork,
}
# These need `ExchangeableStates`. Without them a fit takes an earlier version.
SHARING = {("lstm", 2)}


def choose_network(
    network: Any, sizes: dict[str, Any], parameters: dict[str, Any], has_exchangeable: bool
) -> Architecture:
    """Return the newest version of a network, with those of the solver's `sizes` that it takes.

    `parameters` are for a user's own module.
    """
    names = sorted({name for name, _ in NETWORKS} - {_OWN})
    if callable(network):
        network, sizes = _OWN, {"module": Captured((network, parameters), "network")}
    elif not isinstance(network, str) or network not in names:
        choices = ", ".join(map(repr, names))
        raise ValueError(f"network must be one of {choices} or a torch module, got {network!r}.")
    elif parameters:
        raise ValueError(
            f"network__{next(iter(parameters))} is for a module of your own. Size {network!r} with "
            "lstm_size and hidden_layer_sizes."
        )
    usable = set(NETWORKS) - (set() if has_exchangeable else SHARING)
    version = max(version for name, version in usable if name == network)
    accepted = inspect.signature(NETWORKS[network, version]).parameters
    return Architecture(network, version, {n: v for n, v in sizes.items() if n in accepted})


def build_network(network: Architecture, shape: Shape, generator: torch.Generator) -> nn.Module:
    if (network.name, network.version) not in NETWORKS:
        raise ValueError(
            f"This sigbsde has no version {network.version} of the network {network.name!r}. "
            "Upgrade sigbsde to load it."
        )
    return NETWORKS[network.name, network.version](shape, generator, **network.options)
