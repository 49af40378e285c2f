"""A path-dependent problem in many dimensions."""

import numpy as np

from sigbsde._checks import check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._brownian import BrownianMotion
from sigbsde.paths._functionals import running_integral
from sigbsde.problems._catalogue import catalogued


def _integral_of_sum(times: Array, states: Array) -> Array:
    return running_integral(times, states.sum(axis=2))


@catalogued
def squared_integral(dim: int = 20, *, horizon: float = 1.0) -> FBSDE:
    """X = W in `dim` dimensions, g = (∫_0^T Σ_i X^i ds)², f = 0, so Y0 = dim T³ / 3.

    The integral is a trapezoid sum, which on n steps lowers Y0 by the fraction 1 / (4 n²).
    """

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        tau = horizon - times
        expected = x[..., dim] + tau * x[..., :dim].sum(axis=-1)
        return expected**2 + dim * tau**3 / 3, np.repeat((2 * tau * expected)[..., None], dim, -1)

    return FBSDE(
        forward=BrownianMotion(np.zeros(check_count("dim", dim))),
        terminal=lambda times, states: _integral_of_sum(times, states)[:, -1] ** 2,
        horizon=horizon,
        functionals=(_integral_of_sum,),
        reference=dim * horizon**3 / 3,
        solution=solution,
    )
