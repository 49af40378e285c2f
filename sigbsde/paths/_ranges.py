"""The ranges over which a model's starts and parameters vary from path to path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array

Parameters = dict[str, Array]


@dataclass(frozen=True)
class Ranges:
    """(low, high) for each parameter by its name, and for each start by its state's position."""

    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)
    starts: dict[int, tuple[float, float]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.parameters) + len(self.starts)

    def place(self, uniforms: Array) -> tuple[Parameters, dict[int, Array]]:
        """Map uniforms, a column for each range, to the parameters and the starts."""
        columns = iter(uniforms.T)

        def placed(ranges: dict[Any, tuple[float, float]]) -> dict[Any, Array]:
            return {key: low + (high - low) * next(columns) for key, (low, high) in ranges.items()}

        return placed(self.parameters), placed(self.starts)


def as_parameters(values: Mapping[str, Any] | None, n_paths: int) -> Parameters:
    """Check a user's parameters, and return each with one value for each path."""
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"parameters must map names to values, got {values!r}.")
    result = {}
    for name, value in (values or {}).items():
        array = np.atleast_1d(as_real(f"parameters[{name!r}]", value))
        if array.shape not in ((1,), (n_paths,)):
            raise ValueError(
                f"parameters[{name!r}] has shape {array.shape}. Pass one number, or one for each "
                f"of the {n_paths} paths."
            )
        check_finite(f"parameters[{name!r}]", array)
        result[name] = np.resize(array, n_paths).astype(np.float64)
    return result


def rows_of(parameters: Parameters, rows: Any) -> Parameters:
    return {name: values[rows] for name, values in parameters.items()}


def as_columns(parameters: Parameters, shape: tuple[int, ...]) -> list[Array]:
    """Return a list of one array (*shape[:2], n_parameters) to append to x, or an empty one."""
    if not parameters:
        return []
    values = np.stack(list(parameters.values()), axis=1)
    return [np.broadcast_to(values[:, None], (*shape[:2], len(parameters)))]


def from_columns(names: Sequence[str], x: Any) -> dict[str, Any]:
    """Return the parameters by name, from the last columns of an array or tensor `x`."""
    return {name: x[..., i - len(names)] for i, name in enumerate(names)}
