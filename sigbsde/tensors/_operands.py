"""NumPy's values, types and indices as torch takes them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_NAMES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64")
NUMPY_TYPES = {getattr(torch, name): np.dtype(name) for name in _NAMES}
_TORCH_TYPES = {dtype: own for own, dtype in NUMPY_TYPES.items()}


def torch_type(dtype: Any) -> torch.dtype:
    return _TORCH_TYPES[np.dtype(dtype)]


def as_tensor(values: Any, device: torch.device) -> Tensor:
    """Return an array, a number or a list on the device, with the type that NumPy gives it."""
    if isinstance(values, Tensor):
        return values
    if isinstance(values, list | tuple) and any(isinstance(item, Tensor) for item in values):
        return torch.stack(alike(values))
    array = np.asarray(values)
    if not array.ndim:  # A number needs no copy from the host.
        return torch.full((), array.item(), dtype=torch_type(array.dtype), device=device)
    if not array.flags.writeable or min(array.strides) < 0:
        array = array.copy()
    return torch.from_numpy(array).to(device, non_blocking=True)


def device_of(values: Any) -> torch.device:
    return next(value.device for value in values if isinstance(value, Tensor))


def alike(values: Any) -> list[Tensor]:
    """Return the `values`, of which one is a tensor, on its device and in their common type."""
    device = device_of(values)
    tensors = [as_tensor(value, device) for value in values]
    # Python's own numbers give way to an array's type.
    pairs = zip(values, tensors, strict=True)
    types = [v if type(v) in (int, float) else NUMPY_TYPES[t.dtype] for v, t in pairs]
    return [tensor.to(torch_type(np.result_type(*types))) for tensor in tensors]


def index_of(tensor: Tensor, key: Any) -> tuple[Any, ...]:
    """Return an index that selects from `tensor` what `key` selects from an array."""
    parts = [_part(part, tensor.device) for part in (key if isinstance(key, tuple) else (key,))]
    if any(isinstance(part, Tensor) and part.ndim for part in parts):
        # Beside an array NumPy counts an integer as one too, which can move that axis to the front.
        return tuple(
            torch.full((1,), part, device=tensor.device) if type(part) is int else part
            for part in parts
        )
    backward = [i for i, part in enumerate(parts) if is_backward(part)]
    if len(backward) == 1:  # torch has no such slices. It refuses several.
        (i,) = backward
        is_late = any(part is Ellipsis for part in parts[:i])
        n_axes = sum(part is not None for part in (parts[i:] if is_late else parts[:i]))
        length = tensor.shape[-n_axes if is_late else n_axes]
        parts[i] = as_tensor(np.arange(length)[parts[i]], tensor.device)
    return tuple(parts)


def is_backward(part: Any) -> bool:
    return isinstance(part, slice) and (part.step or 1) < 0


def _part(part: Any, device: torch.device) -> Any:
    if isinstance(part, list | tuple | range | np.ndarray):
        return as_tensor(part, device)
    return int(part) if isinstance(part, np.integer) else part
