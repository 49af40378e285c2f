"""A range that stands for a model's start or parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._checks import check_between
from sigbsde._public import Public


@dataclass(frozen=True)
class Uniform(Public):
    """Each path draws its own value between `low` and `high`, so one fit serves them all.

    Examples
    --------
    >>> from sigbsde import GeometricBrownianMotion, Uniform
    >>> model = GeometricBrownianMotion(Uniform(80, 120), 0.03, Uniform(0.1, 0.3))
    >>> list(model.simulate(n_paths=5, n_steps=10).parameters)
    ['sigma']
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, check_between(name, getattr(self, name), -np.inf))
        if self.low >= self.high:
            raise ValueError(
                f"{self} is an empty range: low must be below high. For one value, pass the number."
            )


def split_ranges(value: Any) -> tuple[Any, dict[int, Uniform]]:
    """Return `value` with each `Uniform` replaced by its midpoint, and the ranges by index."""
    is_listed = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    )
    items = list(value) if is_listed else [value]
    ranges = {i: item for i, item in enumerate(items) if isinstance(item, Uniform)}
    for i, item in ranges.items():
        items[i] = (item.low + item.high) / 2
    return (items if ranges else value), ranges


def check_range(
    name: str, value: Any, low: float = 0.0, high: float = np.inf, *, closed: bool = False
) -> Any:
    """Apply `check_between` to a number, or to both ends of a `Uniform`."""
    ends = [check_between(name, end, low, high, closed=closed) for end in ends_of(value)]
    return value if isinstance(value, Uniform) else ends[0]


def ends_of(value: Any) -> tuple[float, float]:
    return (value.low, value.high) if isinstance(value, Uniform) else (value, value)


def has_range(*values: Any) -> bool:
    return any(split_ranges(value)[1] for value in values)
