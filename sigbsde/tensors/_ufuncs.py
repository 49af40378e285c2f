"""NumPy's and SciPy's elementwise functions on tensors."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbsde.tensors._operands import NUMPY_TYPES, as_tensor, device_of, torch_type

_SAME = """absolute add arccos arcsin arctan bitwise_and bitwise_or bitwise_xor ceil cos cosh divide
erf erfc exp exp2 expm1 floor floor_divide fmax fmin greater greater_equal hypot isfinite isinf
isnan less less_equal log log10 log1p log2 logaddexp logical_and logical_not logical_or logical_xor
matmul maximum minimum multiply negative not_equal positive remainder sin sinh sqrt square
subtract tan tanh trunc"""
_UFUNCS = {name: getattr(torch, name) for name in _SAME.split()} | {
    "equal": torch.eq,
    "expit": torch.sigmoid,
    "fabs": torch.abs,
    "invert": torch.bitwise_not,
    "left_shift": torch.bitwise_left_shift,
    "log_ndtr": torch.special.log_ndtr,
    "ndtr": lambda x: torch.erfc(x * -(0.5**0.5)) / 2,  # torch's own loses the lower tail.
    "ndtri": torch.special.ndtri,
    "power": torch.pow,
    "right_shift": torch.bitwise_right_shift,
    "rint": torch.round,
    "sign": lambda x: torch.where(x.isnan(), x, x.sign()),
}


def elementwise(ufunc: np.ufunc, *inputs: Any) -> Tensor:
    """Compute in the types that NumPy would. torch takes an integer times 0.5 for float32."""
    device = device_of(inputs)
    tensors = [as_tensor(value, device) for value in inputs]
    given: Any = (
        type(value) if type(value) in (int, float) else NUMPY_TYPES[tensor.dtype]
        for value, tensor in zip(inputs, tensors, strict=True)
    )
    types = _types(ufunc, *given)
    return _UFUNCS[ufunc.__name__](*(t.to(own) for t, own in zip(tensors, types, strict=True)))


@functools.lru_cache(maxsize=None, typed=True)
def _types(ufunc: np.ufunc, *given: Any) -> list[torch.dtype]:
    return [torch_type(dtype) for dtype in ufunc.resolve_dtypes((*given, None))[: len(given)]]
