"""A device for machines that have none: it holds real values, and is as strict as a GPU."""

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten, DEVICE = torch.ops.aten, torch.device("meta")
COPIES = (aten._to_copy.default, aten.copy_.default)
# A GPU takes indices from the host, and tells the host the size of these results.
INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
WAITS = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default)


class MixedDevices(BaseException):
    """No `except Exception` may take this for a reason to fall back on the host."""


def _on_the_host(index):
    return torch.from_numpy(np.array(index, None if len(index) else int))


class Held(torch.Tensor):
    """Says that it is on the `DEVICE`, and keeps its `values` out of NumPy's reach."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    @torch.inference_mode(False)  # A view of a weight is no inference tensor.
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        held = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        held.values_ = values
        return held

    def __getitem__(self, index):
        """Torch would build a list or an array on the `DEVICE` at once, without its values."""
        parts = index if isinstance(index, tuple) else (index,)
        parts = [_on_the_host(p) if isinstance(p, list | np.ndarray) else p for p in parts]
        return super().__getitem__(tuple(parts))

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return StandIn().__torch_dispatch__(function, types, args, kwargs)


class StandIn(TorchDispatchMode):
    """Within it, `DEVICE` works. It counts the waits for the host, and the values sent each way."""

    def __init__(self):
        super().__init__()
        self.n_waits = self.n_fetched = self.n_sent = self.n_operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        reads_held, target = any(isinstance(t, Held) for t in tensors), kwargs.get("device")
        if not reads_held and target != DEVICE:
            return function(*args, **kwargs)
        checked = tensors[:1] if function in INDEXING else () if function in COPIES else tensors
        if reads_held and any(not isinstance(t, Held) and t.ndim for t in checked):
            raise MixedDevices(function)
        leaves = target not in (None, DEVICE)
        leaves |= function is aten.copy_.default and not isinstance(args[0], Held)
        self.n_operations += 1
        self.n_waits += leaves or function in WAITS
        self.n_fetched += leaves * tensors[-1].numel() if leaves else 0
        if function in COPIES and not leaves and not isinstance(tensors[-1], Held):
            self.n_sent += tensors[-1].numel()
        if function in INDEXING:
            self.n_sent += sum(t.numel() for t in tensors if t.ndim and not isinstance(t, Held))
        plain_args, plain_kwargs = tree_map_only(Held, lambda t: t.values_, (args, kwargs))
        result = function(*plain_args, **plain_kwargs | ({"device": "cpu"} if target else {}))
        if leaves:
            return result
        result = tree_map_only(torch.Tensor, Held, result)
        return return_and_correct_aliasing(function, args, kwargs, result) if reads_held else result
