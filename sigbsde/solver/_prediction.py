"""What `predict` returns."""

from typing import Any, Self

import numpy as np

from sigbsde._public import Public
from sigbsde._types import Array


class Prediction(Public, tuple[Array, Array]):
    """Y and Z along paths. It unpacks as ``y0, z``.

    Values at ``times[i]`` use the path up to then and nothing later, and are NaN at nodes that a
    path has not reached. For k equations, all but the times and `x` have an axis of k after
    those for paths and nodes.

    Attributes
    ----------
    y0 : ndarray of shape (n_paths,)
        Y at time 0.
    z : ndarray of shape (n_paths, n_segments, n_brownian)
        Z at the start of each segment.
    y : ndarray of shape (n_paths, n_segments + 1)
        Y at the nodes, with what is paid there, for a contract that is not yet exercised.
    times : ndarray of shape (n_segments + 1,)
        The nodes.
    x : ndarray of shape (n_paths, n_segments + 1, n_x)
        The states, functionals and parameters at the nodes.
    exercise : bool ndarray of shape (n_paths, n_segments + 1)
        Where exercise pays at least the continuation value. A holder exercises at the first True.
    knocked_out : bool ndarray of shape (n_paths, n_segments + 1)
        Where a knock-out has been seen by then. `z` is zero there, and so is `y` after its time.
    rebate : ndarray of shape (n_paths,)
        What the knock-out paid, or zero.
    payment_times : ndarray of shape (p,)
        The dates of the contract's cash flows, as far as the paths go.
    payments : ndarray of shape (n_paths, p)
        What is paid on those dates, unless the holder has exercised.
    u : ndarray of shape (n_paths, n_segments, n_marks), or None
        Under jumps, the change in Y that a jump would cause, at each of the solver's `marks_`.
    """

    y: Array
    times: Array
    x: Array
    exercise: Array
    knocked_out: Array
    rebate: Array
    payment_times: Array
    payments: Array
    u: Array | None = None

    def __new__(cls, y: Array, z: Array, times: Array, x: Array, exercise: Array) -> Self:
        self = super().__new__(cls, (y[:, 0].copy(), z))
        self.y, self.times, self.x, self.exercise = y, times, x, exercise
        self.knocked_out, self.rebate = np.zeros(y.shape, bool), np.zeros(self.y0.shape)
        self.payment_times, self.payments = times[:0], y[:, :0]
        return self

    @property
    def y0(self) -> Array:
        return self[0]

    @property
    def z(self) -> Array:
        return self[1]

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.y, self.z, self.times, self.x, self.exercise

    def __repr__(self) -> str:
        return f"Prediction(y0: {self.y0.shape}, z: {self.z.shape}, y: {self.y.shape})"
