"""Tensors in the solver's own precision."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def float_tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def add_constants(module: nn.Module, **arrays: Any) -> None:
    """Give a module tensors that follow it between devices, and are not among its weights."""
    for name, values in arrays.items():
        module.register_buffer(name, float_tensor(values), persistent=False)
