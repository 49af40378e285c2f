"""A network that goes on from an observed past."""

from typing import Any

import torch
from torch import Tensor, nn

from sigbsde.solver._state import Lead


class _Hooks:
    def __init__(self, lead: Lead) -> None:
        self.parts, self.n_nodes = (lead.state, lead.signature), len(lead.times)

    def before(self, network: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(
            torch.cat([own.new_tensor(past).expand(len(own), -1, -1), own], dim=1)
            for past, own in zip(self.parts, inputs, strict=True)
        )

    def after(self, network: nn.Module, inputs: Any, outputs: Tensor) -> Tensor:
        return outputs[:, self.n_nodes :]


def with_lead(network: nn.Module, lead: Lead) -> nn.Module:
    """Have it read the `lead` in front of every path, and give outputs for later nodes alone."""
    hooks = _Hooks(lead)
    network.register_forward_pre_hook(hooks.before)
    network.register_forward_hook(hooks.after)
    return network
