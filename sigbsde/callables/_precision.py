"""Calling a user's torch function whose constants have another precision, or another device."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from sigbsde._checks import NotFiniteError


class _InOnePrecision(TorchFunctionMode):
    """Runs an operation that refuses mixed tensors again, with them all `like` one argument.

    One that writes follows the tensor that it writes to, so no write is lost on a copy.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            return function(*args, **kwargs)
        except RuntimeError:
            name = function.__name__
            writes = name == "__setitem__" or name.endswith("_") != name.endswith("__")
            written: Any = kwargs.get("out", args[0] if writes else None)
            dtype = written.dtype if _is_float(written) else self.like.dtype
            device = (written if isinstance(written, Tensor) else self.like).device

            def cast(value: Tensor) -> Tensor:
                return value.to(device, dtype if _is_float(value) else None)

            args, kwargs = tree_map_only(Tensor, cast, (args, kwargs))
            return function(*args, **kwargs)


def _is_float(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def call_in_precision(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Call `function`, even if it mixes precisions or devices where torch refuses to.

    Casting slows every operation, so the function first runs without it.
    """
    try:
        return function(*tensors)
    except RuntimeError:
        with _InOnePrecision(tensors[0]):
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
