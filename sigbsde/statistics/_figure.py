"""A value with the parts of its error, and the accuracy that is asked of it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import check_between
from sigbsde._types import Array

BIASES = ("segments", "network", "steps", "ranges", "coupling", "rounding")
# The least error of a random figure, as a share of its size, from the table of normal quantiles.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Figure:
    """A number for each contract, (k,), and the parts of its error.

    noise, stderr : the half-width of the 95 % interval of its sampling, and the standard error.
    segments, network, steps : the biases that those may leave. An exercise rule's is the network's.
    ranges : over ranges of starts or parameters, the error of the network's own value.
    coupling : what more rounds of a coupled problem may still change.
    """

    value: Any = 0.0
    noise: Any = 0.0
    stderr: Any = 0.0
    segments: Any = 0.0
    network: Any = 0.0
    steps: Any = 0.0
    ranges: Any = 0.0
    coupling: Any = 0.0
    rounding: Any = 0.0

    @property
    def parts(self) -> dict[str, Array]:
        zero = np.zeros(np.shape(self.value))
        return {name: zero + getattr(self, name) for name in ("noise", *BIASES)}

    @property
    def bias(self) -> Array:
        return sum((getattr(self, name) for name in BIASES), np.zeros(np.shape(self.value)))

    @property
    def error(self) -> Array:
        return self.noise + self.bias

    def __add__(self, other: "Figure") -> "Figure":
        """Add one that is sampled on paths of its own."""
        noises = np.hypot(self.noise, other.noise), np.hypot(self.stderr, other.stderr)
        biases = {name: getattr(self, name) + getattr(other, name) for name in BIASES}
        return Figure(self.value + other.value, *noises, **biases)

    def __mul__(self, factor: Any) -> "Figure":
        sizes = {name: size * np.abs(factor) for name, size in vars(self).items()}
        return Figure(**sizes | {"value": self.value * factor})


class Tolerance(NamedTuple):
    """A figure is accurate enough if ``error <= atol + rtol * abs(value)``."""

    rtol: float
    atol: float

    @classmethod
    def checked(cls, rtol: float, atol: float) -> "Tolerance":
        for name, value in (("rtol", rtol), ("atol", atol)):
            if value != 0:
                check_between(name, value)
        if rtol == atol == 0:
            raise ValueError("rtol and atol are both zero, which no simulation can reach.")
        if atol == 0:
            cls(rtol, atol).check_above_rounding(np.ones(1))
        return cls(rtol, atol)

    def check_above_rounding(self, value: Array) -> None:
        if (self.of(value) < ROUNDING * np.abs(value)).any():
            raise ValueError(
                f"rtol={self.rtol:g} and atol={self.atol:g} ask for less error than rounding "
                f"leaves, which is {ROUNDING:g} of the value. Raise one of them."
            )

    def of(self, value: Array) -> Array:
        return self.atol + self.rtol * np.abs(value)

    def is_met_by(self, figure: Figure) -> bool:
        return bool((figure.error <= self.of(figure.value)).all())

    def worst(self, figure: Figure) -> int:
        """Return the contract whose error is largest beside what is allowed."""
        return int(np.argmax(figure.error / (self.of(figure.value) + 1e-300)))

    def status(self, figure: Figure) -> str:
        i = self.worst(figure)
        wanted = self.of(figure.value)[i]
        return f"{figure.value[i]:.6g} ± {figure.error[i]:.2g}, for a tolerance of {wanted:.2g}"

    def shortfall(self, caller: str, limit: str, figure: Figure) -> str:
        """Return the warning that `caller` was kept from the accuracy by this `limit`."""
        i = self.worst(figure)
        largest = max(figure.parts, key=lambda name: figure.parts[name][i])
        message = (
            f"{caller} did not reach the accuracy {limit}: {self.status(figure)}. The largest part "
            f"of the error is {largest!r}, as the budget names it."
        )
        is_near_zero = abs(figure.value[i]) < 3 * figure.error[i]
        return message + " For a value near zero, pass atol." * bool(is_near_zero)
