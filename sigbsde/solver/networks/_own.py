"""A user's own torch module as the network."""

import copy
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sigbsde.callables._captured import Captured
from sigbsde.solver.networks._shape import Shape, clock

_GENERATOR_LOCK = threading.RLock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed torch's global generator, which users' layers draw from, and restore it afterwards.

    All threads share that generator, so they take turns.
    """
    with _GENERATOR_LOCK, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield


class OwnNetwork(nn.Module):
    """Wraps a user's module, whose input at each node is the time, state and last signature.

    `module` holds the user's class or instance, and the parameters for it.
    """

    clock: Tensor

    def __init__(self, shape: Shape, generator: torch.Generator, module: Captured) -> None:
        super().__init__()
        self.register_buffer("clock", clock(shape.node_times), persistent=False)
        self.shape = shape
        sizes = {"n_inputs": 2 + shape.n_x + shape.n_terms, "n_outputs": shape.n_outputs}
        if callable(module.function):  # Saved by another Python: calling it raises the reason.
            module()
        recipe, parameters = module.function
        with seeded(generator.initial_seed()):
            self.module = _instantiate(recipe, parameters, sizes).float()
            self.check_causal()  # This also gives lazy layers their weights.
        if not any(weight.requires_grad for weight in self.parameters()):
            raise ValueError("network has no weights to train.")

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        times = self.clock.expand(len(state), -1, -1)
        inputs = torch.cat([times, state, pad(signature, (0, 0, 1, 0))], dim=2)
        outputs, expected = self.module(inputs), (*state.shape[:2], self.shape.n_outputs)
        if (found := getattr(outputs, "shape", type(outputs).__name__)) != expected:
            raise ValueError(
                f"network returned {found} for inputs of shape {tuple(inputs.shape)}, expected a "
                f"tensor of shape {expected}: n_outputs numbers for each path at each node."
            )
        return outputs

    @torch.no_grad()
    def check_causal(self) -> None:
        """Refuse a network that looks ahead, which would bias Y0 and hide it in a small error."""
        self.eval()
        generator, n_nodes = torch.Generator().manual_seed(0), len(self.clock)
        width = self.shape.n_x + self.shape.n_terms
        rows, others = torch.randn(2, 4, n_nodes, width, generator=generator).to(self.clock)

        def outputs(rows: Tensor) -> Tensor:
            return self(rows[..., : self.shape.n_x], rows[:, 1:, self.shape.n_x :])

        whole = outputs(rows)
        for node in {1, max(1, n_nodes // 2), n_nodes - 1}:
            changed = others.clone()
            changed[1, :node] = rows[1, :node]
            gap = (outputs(changed) - whole)[1, :node].abs().max()
            if gap > 1e-5 * whole.abs().max():
                raise ValueError(
                    "network looks ahead: its output at a node changes with later nodes, with "
                    "other paths, or from call to call. Use no bidirectional layer, mask any "
                    "attention, and give recurrent layers batch_first=True."
                )


def _instantiate(module: Any, parameters: dict[str, Any], sizes: dict[str, int]) -> nn.Module:
    """Build the user's module. As in skorch, an instance without parameters is only copied."""
    if isinstance(module, nn.Module) and not parameters:
        return copy.deepcopy(module)
    factory = type(module) if isinstance(module, nn.Module) else module
    accepted = inspect.signature(factory).parameters
    sizes = {name: size for name, size in sizes.items() if name in accepted}
    try:
        built = factory(**sizes | copy.deepcopy(parameters))
    except TypeError as error:
        raise TypeError(
            f"network cannot be built from {[*sizes, *parameters]}: {error}. It is given n_inputs, "
            "n_outputs, and the solver's parameters that begin with network__."
        ) from error
    if not isinstance(built, nn.Module):
        raise TypeError(f"network must give a torch module, got {type(built).__name__}.")
    return built
