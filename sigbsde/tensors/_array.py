"""An array that NumPy code takes for one of its own, and that keeps its values in a tensor.

NumPy hands it each call through its dispatch protocols. A call that has no torch form runs on the
host, and its result comes back. That is slower and as right, but no gradient passes through it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.lib.mixins import NDArrayOperatorsMixin
from torch import Tensor

from sigbsde._arrays import OnDevice
from sigbsde.tensors._functions import CREATORS, FUNCTIONS, METHODS, UFUNC_METHODS
from sigbsde.tensors._operands import NUMPY_TYPES, as_tensor, index_of, is_backward, torch_type
from sigbsde.tensors._ufuncs import elementwise

# What torch raises for a call that it cannot take. If NumPy cannot either, its own error stands.
_REFUSALS = (IndexError, KeyError, RuntimeError, TypeError, ValueError)
_LOST = "On a device that array is a read-only copy, so the write would be lost."


class TensorArray(NDArrayOperatorsMixin, OnDevice):
    """Follows NumPy's rules for types, indices and views, or raises where a write would be lost.

    is_writable : false for a copy that stands for what NumPy would give as a view.
    """

    def __init__(self, tensor: Tensor, is_writable: bool = True) -> None:
        self.tensor, self.is_writable = tensor, is_writable

    @classmethod
    def of(cls, values: Any, device: Any = "cpu") -> Any:
        """Return a copy of NumPy's `values` on a device."""
        return cls(as_tensor(np.array(values), torch.device(device)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def ndim(self) -> int:
        return self.tensor.ndim

    @property
    def size(self) -> int:
        return self.tensor.numel()

    @property
    def dtype(self) -> np.dtype[Any]:
        return NUMPY_TYPES[self.tensor.dtype]

    @property
    def T(self) -> Any:
        return np.transpose(self)

    def astype(self, dtype: Any, copy: bool = True) -> "TensorArray":
        return TensorArray(self.tensor.to(torch_type(dtype), copy=copy))

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self) -> Any:
        return np.copy(np.ravel(self))

    def __getattr__(self, name: str) -> Any:
        if name not in METHODS:
            raise AttributeError(f"An array on a device has no attribute {name!r}.")

        def method(*args: Any, out: Any = None, **kwargs: Any) -> Any:
            result = self._run(
                FUNCTIONS.get(name), getattr(np.ndarray, name), (self, *args), kwargs
            )
            return result if out is None else _written(result, out)

        return method

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.tensor.detach().to("cpu", copy=True).numpy(), dtype)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}".removeprefix("numpy.")
        if name in CREATORS:
            kwargs = {key: value for key, value in kwargs.items() if key != "device"}
            create = functools.partial(CREATORS[name], device=self.tensor.device)
            return self._run(create, function, args, kwargs)
        result = self._run(FUNCTIONS.get(name), function, args, kwargs)
        return TensorArray(result.tensor, False) if name == "flip" else result

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **kwargs: Any
    ) -> Any:
        kwargs.pop("order", None)
        if method == "at" and isinstance(inputs[0], TensorArray):  # It ignores `_read_only`.
            raise ValueError(_LOST)
        if out is not None and "where" in kwargs:
            mask = kwargs.pop("where")
            result = np.where(mask, getattr(ufunc, method)(*inputs, **kwargs), out[0])
        elif method == "__call__":
            result = self._run(functools.partial(elementwise, ufunc), ufunc, inputs, kwargs)
        else:
            on_tensors = UFUNC_METHODS.get((ufunc.__name__, method))
            result = self._run(on_tensors, getattr(ufunc, method), inputs, kwargs)
        return result if out is None else _written(result, *out)

    def __getitem__(self, key: Any) -> Any:
        found = self.tensor[index_of(self.tensor, _mapped(_unwrapped, key))]
        parts = key if isinstance(key, tuple) else (key,)
        is_writable = self.is_writable and not any(map(is_backward, parts))
        return TensorArray(found if found.ndim else found.clone(), is_writable)

    def __setitem__(self, key: Any, values: Any) -> None:
        if not self.is_writable:
            raise ValueError(_LOST)
        tensor, index = self.tensor, index_of(self.tensor, _mapped(_unwrapped, key))
        values = as_tensor(_unwrapped(values), tensor.device).to(tensor.dtype)
        # NumPy reads all of an overlapping source before it writes.
        tensor[index] = values.clone() if values._base is not None else values  # noqa: SLF001

    def __len__(self) -> int:
        return len(self.tensor)

    def __iter__(self) -> Iterator["TensorArray"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self))

    def __index__(self) -> int:
        return np.asarray(self).__index__()

    def __format__(self, spec: str) -> str:
        return format(np.asarray(self), spec)

    def __repr__(self) -> str:
        return f"TensorArray({self.tensor!r})"

    def _run(self, on_tensors: Any, on_host: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        device = self.tensor.device

        def placed(value: Any) -> Any:
            return as_tensor(value, device) if isinstance(value, np.ndarray) else _unwrapped(value)

        if on_tensors is not None:
            try:
                return _mapped(
                    _wrapped, on_tensors(*_mapped(placed, args), **_mapped(placed, kwargs))
                )
            except _REFUSALS:
                pass
        result = on_host(*_mapped(_read_only, args), **_mapped(_read_only, kwargs))
        return _mapped(functools.partial(_from_host, device), result)


def _written(result: Any, out: Any) -> Any:
    out[...] = result
    if isinstance(out, TensorArray):
        return out
    if out.base is not None:  # Later writes through the name must reach what it is a view of.
        return out
    # In `total += values` the name then holds a tensor, and so keeps the gradient.
    return np.broadcast_to(result, out.shape).astype(out.dtype)


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item) for item in value)
    if type(value) is dict:
        return {name: _mapped(function, item) for name, item in value.items()}
    return function(value)


def _unwrapped(value: Any) -> Any:
    return value.tensor if isinstance(value, TensorArray) else value


def _wrapped(value: Any) -> Any:
    return TensorArray(value) if isinstance(value, Tensor) else value


def _read_only(value: Any) -> Any:
    """A call that writes to its argument then fails, where it would change only this copy."""
    if not isinstance(value, TensorArray):
        return value
    copy = np.asarray(value)
    copy.flags.writeable = False
    return copy


def _from_host(device: torch.device, value: Any) -> Any:
    """A view of what was `_read_only` stays so."""
    if not (isinstance(value, np.ndarray) and value.dtype in NUMPY_TYPES.values()):
        return value
    return TensorArray(as_tensor(np.array(value), device), value.flags.writeable)
