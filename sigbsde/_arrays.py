"""Code that takes NumPy's arrays and tensors alike. Nothing here imports torch."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class OnDevice(ABC):
    """An array that NumPy's functions take, and whose values lie in a tensor."""

    @abstractmethod
    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """Return a copy on the host, which no gradient passes through."""


def fast_route_of(
    plain: Callable[_Arguments, _Result],
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Mark a function that gives what `plain` does, and serves where no argument is a tensor."""

    def decorate(fast: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        @functools.wraps(fast)
        def call(*args: Any, **kwargs: Any) -> Any:
            has_tensors = any(isinstance(value, OnDevice) for value in args)
            return (plain if has_tensors else fast)(*args, **kwargs)

        return call

    return decorate


def checked_device(device: Any, *, needs_float64: bool = True) -> Any:
    """Return a torch device that works here, or None for "cpu", where NumPy does the work."""
    if str(device) == "cpu":
        return None
    import torch

    try:
        torch.zeros(1, device=torch.device(device)).cpu()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"device={device!r} is not available ({str(error).splitlines()[0]}). Pass "
            '"cpu", or install a build of torch for that device.'
        ) from None
    if needs_float64 and torch.device(device).type == "mps":
        raise ValueError(
            f"device={device!r} has no float64, which paths and signatures need. It can train: "
            "pass it as the regressor's own device."
        )
    return torch.device(device)


def device_on_loading(device: Any) -> tuple[Any, str | None]:
    """Return a saved device, or "cpu" and a doubt if that device is absent here."""
    try:
        checked_device(device, needs_float64=False)
    except ValueError:
        return "cpu", f"Device {device!r} is not available; loading on the CPU."
    return device, None
