"""NumPy's functions on tensors, by name. Each takes only those keywords that it can honour."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sigbsde.tensors._operands import NUMPY_TYPES, alike, as_tensor, device_of, torch_type

_Function = Callable[..., Any]


def _real(a: Tensor) -> Tensor:
    return a if a.is_floating_point() else a.double()


def _reduction(function: _Function) -> _Function:
    def reduced(a: Any, axis: Any = None, *, keepdims: bool = False) -> Tensor:
        a = a if isinstance(a, Tensor) else torch.stack(alike(a))
        if axis == ():
            return function(a[None], 0, False)
        if axis is None:
            return function(a.reshape(-1), 0, False).reshape((1,) * a.ndim * keepdims)
        return function(a, axis, keepdims)

    return reduced


def _scan(function: _Function) -> _Function:
    def scanned(a: Tensor, axis: int | None = None) -> Tensor:
        return function(a.reshape(-1), 0) if axis is None else function(a, axis)

    return scanned


def _var(a: Tensor, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Tensor:
    return _real(a).var(axis, correction=ddof, keepdim=keepdims)


def _clip(a: Any, min: Any = None, max: Any = None) -> Tensor:
    a = a if min is None else torch.maximum(*alike([a, min]))
    return a.clone() if max is None else torch.minimum(*alike([a, max]))


def _where(condition: Any, first: Any, second: Any) -> Tensor:
    condition = as_tensor(condition, device_of([condition, first, second])).bool()
    _, first, second = alike([condition, first, second])
    return torch.where(condition, first, second)


def _diff(a: Tensor, n: int = 1, axis: int = -1) -> Tensor:
    return torch.diff(a, n, axis)


def _trapezoid(y: Tensor, x: Any = None, dx: float = 1.0, axis: int = -1) -> Tensor:
    if x is None:
        return torch.trapezoid(_real(y), dx=dx, dim=axis)
    return torch.trapezoid(*alike([_real(y), x]), dim=axis)


def _interp(x: Any, xp: Any, fp: Any) -> Tensor:
    x, xp, fp = (values.double() for values in alike([x, xp, fp]))
    x = torch.minimum(torch.maximum(x, xp[0]), xp[-1])
    right = torch.searchsorted(xp, x.detach().contiguous(), right=True).clamp(1, len(xp) - 1)
    width = xp[right] - xp[right - 1]  # It is zero at a last point that is alone or repeated.
    share = torch.where(width > 0, (x - xp[right - 1]) / torch.where(width > 0, width, 1), 1)
    return torch.lerp(fp[right - 1], fp[right], share)


def _take(a: Tensor, indices: Any, axis: int | None = None) -> Tensor:
    a, axis = (a.reshape(-1), 0) if axis is None else (a, axis % a.ndim)
    return a[(slice(None),) * axis + (as_tensor(indices, a.device).long(),)]


def _take_along_axis(a: Tensor, indices: Tensor, axis: int = -1) -> Tensor:
    return torch.take_along_dim(a, indices.remainder(a.shape[axis]), axis)


def _pad(a: Tensor, pad_width: Any) -> Tensor:
    widths = np.broadcast_to(pad_width, (a.ndim, 2))
    return torch.nn.functional.pad(a, widths[::-1].ravel().tolist())


def _transpose(a: Tensor, axes: Any = None) -> Tensor:
    return a.permute(tuple(reversed(range(a.ndim))) if axes is None else axes)


def _dot(a: Any, b: Any) -> Tensor:
    a, b = alike([a, b])
    return torch.tensordot(a, b, ([-1], [max(b.ndim - 2, 0)]))


def _shape(shape: Any) -> tuple[int, ...]:
    return tuple(np.atleast_1d(shape).tolist())


def _full(
    shape: Any, fill_value: Any, dtype: Any = None, order: Any = None, *, device: Any
) -> Tensor:
    """The `order` is a matter of speed on the host alone."""
    values = as_tensor(fill_value, device).broadcast_to(_shape(shape))
    dtype = values.dtype if dtype is None else torch_type(dtype)
    return values.to(dtype, copy=True, memory_format=torch.contiguous_format)


def _full_like(a: Tensor, fill_value: Any, dtype: Any = None) -> Tensor:
    return _full(a.shape, fill_value, dtype or NUMPY_TYPES[a.dtype], device=a.device)


def _filled(value: float) -> _Function:
    return lambda shape, dtype=None, order=None, *, device: _full(
        shape, value, dtype, device=device
    )


def _as_array(a: Any, dtype: Any = None, *, device: Any) -> Tensor:
    tensor = as_tensor(a, device)
    return tensor if dtype is None else tensor.to(torch_type(dtype))


_REDUCTIONS: dict[str, _Function] = {
    "all": lambda a, *where: a.bool().all(*where),
    "any": lambda a, *where: a.bool().any(*where),
    "argmax": lambda a, *where: (1 * a).argmax(*where),
    "argmin": lambda a, *where: (1 * a).argmin(*where),
    "count_nonzero": lambda a, *where: (a != 0).sum(*where),
    "max": torch.amax,
    "mean": lambda a, *where: _real(a).mean(*where),
    "min": torch.amin,
    "prod": torch.prod,
    "sum": torch.sum,
}
FUNCTIONS: dict[str, _Function] = {name: _reduction(f) for name, f in _REDUCTIONS.items()} | {
    "amax": _reduction(torch.amax),
    "amin": _reduction(torch.amin),
    "atleast_1d": torch.atleast_1d,
    "atleast_2d": torch.atleast_2d,
    "atleast_3d": torch.atleast_3d,
    "broadcast_arrays": lambda *arrays: tuple(torch.broadcast_tensors(*arrays)),
    "broadcast_to": lambda array, shape: array.broadcast_to(_shape(shape)),
    "clip": _clip,
    "column_stack": lambda arrays: torch.column_stack(alike(arrays)),
    "concatenate": lambda arrays, axis=0: torch.cat(alike(arrays), axis),
    "copy": lambda a, order=None: a.clone(),
    "cumprod": _scan(torch.cumprod),
    "cumsum": _scan(torch.cumsum),
    "diff": _diff,
    "dot": _dot,
    "einsum": lambda subscripts, *operands: torch.einsum(subscripts, *alike(operands)),
    "empty_like": lambda a, dtype=None: _full_like(a, 0, dtype),
    "expand_dims": lambda a, axis: a.unsqueeze(axis),
    "append": lambda arr, values: torch.cat([a.reshape(-1) for a in alike([arr, values])]),
    "flatnonzero": lambda a: a.reshape(-1).nonzero()[:, 0],
    "full_like": _full_like,
    "hstack": lambda arrays: torch.hstack(alike(arrays)),
    "interp": _interp,
    "linalg.cholesky": torch.linalg.cholesky,
    "moveaxis": torch.movedim,
    "ndim": lambda a: a.ndim,
    "ones_like": lambda a, dtype=None: _full_like(a, 1, dtype),
    "pad": _pad,
    "ravel": torch.ravel,
    "repeat": lambda a, repeats, axis=None: a.repeat_interleave(repeats, axis),
    "reshape": lambda a, shape: a.reshape(_shape(shape)),
    "shape": lambda a: tuple(a.shape),
    "size": lambda a: a.numel(),
    "sort": lambda a, axis=-1: a.sort(axis).values,
    "squeeze": lambda a, axis=None: a.squeeze() if axis is None else a.squeeze(axis),
    "stack": lambda arrays, axis=0: torch.stack(alike(arrays), axis),
    "std": lambda *args, **kwargs: _var(*args, **kwargs).sqrt(),
    "swapaxes": torch.swapaxes,
    "take": _take,
    "take_along_axis": _take_along_axis,
    "tile": lambda a, reps: a.tile(_shape(reps)),
    "transpose": _transpose,
    "trapezoid": _trapezoid,
    "var": _var,
    "vstack": lambda arrays: torch.vstack(alike(arrays)),
    "where": _where,
    "zeros_like": lambda a, dtype=None: _full_like(a, 0, dtype),
}
# Those that make an array on the device of the one that is passed as ``like=``.
CREATORS: dict[str, _Function] = {
    "asarray": _as_array,
    "ascontiguousarray": _as_array,
    "empty": _filled(0.0),
    "full": _full,
    "ones": _filled(1.0),
    "zeros": _filled(0.0),
}
# An array's methods. None of them writes to it, so one without a torch form can run on a copy.
_OTHER_METHODS = """argsort clip copy cumprod cumsum dot item nonzero ravel repeat round
searchsorted squeeze std swapaxes take tolist var"""
METHODS = {*_REDUCTIONS, *_OTHER_METHODS.split()} - {"count_nonzero"}

_SCANS: dict[str, _Function] = {
    "add": torch.cumsum,
    "logical_and": lambda a, axis: a.bool().cummin(axis).values,
    "logical_or": lambda a, axis: a.bool().cummax(axis).values,
    "maximum": lambda a, axis: a.cummax(axis).values,
    "minimum": lambda a, axis: a.cummin(axis).values,
    "multiply": torch.cumprod,
}
_REDUCED_BY = {"add": "sum", "maximum": "max", "minimum": "min", "multiply": "prod"}
UFUNC_METHODS: dict[tuple[str, str], _Function] = {
    **{(n, "accumulate"): functools.partial(_scan(f), axis=0) for n, f in _SCANS.items()},
    **{(n, "reduce"): functools.partial(FUNCTIONS[f], axis=0) for n, f in _REDUCED_BY.items()},
}
