"""Calling a user's torch function whose constants have another precision than its arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sigbsde._checks import NotFiniteError


class _CastOnMismatch(TorchFunctionMode):
    """Retries a failed torch operation with its floating-point tensors cast to `dtype`.

    Matrix products refuse mixed precisions, which other operations promote.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return function(*args, **kwargs)
        except RuntimeError:
            return function(*self._cast(args), **{k: self._cast(v) for k, v in kwargs.items()})

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        is_float = isinstance(value, Tensor) and value.is_floating_point()
        return value.to(self.dtype) if is_float else value


def call_in_precision(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Call `function`, casting to the tensors' type wherever torch refuses to mix two."""
    try:
        return function(*tensors)
    except RuntimeError:
        with _CastOnMismatch(tensors[0].dtype):
            return function(*tensors)


def checked_rows(name: str, result: Any, expected: tuple[int, ...], *point: Tensor) -> Tensor:
    """Return a user's `result` at the rows of t, x, y and z, if it is a finite tensor in shape."""
    if not isinstance(result, Tensor):
        raise TypeError(
            f"{name} returned {type(result).__name__}, expected a torch tensor of shape "
            f"{expected}. Write it with torch operations; a constant c is c + 0 * t."
        )
    if result.shape != expected:
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)}, expected {expected}. Take a state "
            "as x[:, i], and sum over z's last axis without keepdim."
        )
    if not result.detach().sum().isfinite():
        row = int(result.isfinite().reshape(len(result), -1).all(dim=1).int().argmin())
        where = ", ".join(
            f"{symbol} = {np.array2string(v[row].detach().cpu().numpy(), precision=4, threshold=6)}"
            for symbol, v in zip("txyz", point, strict=False)
        )
        raise NotFiniteError(f"{name} returned NaN or an infinite value at {where}.")
    return result
