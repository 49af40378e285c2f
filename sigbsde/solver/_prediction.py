"""What `predict` returns."""

from typing import Any, Self

import numpy as np

from sigbsde._public import Facade, set_record
from sigbsde._types import Array
from sigbsde.contract._regimes import in_regime
from sigbsde.solver._lifecycle import Lifecycle
from sigbsde.solver._training_range import TO_REFUSE, beyond_doubt, excess


class Prediction(Facade[tuple[Any, ...]], tuple[Array, Array]):
    """Y and Z along paths. It unpacks as ``y0, z``.

    Values at ``times[i]`` use the path up to then and nothing later, and are NaN at nodes that a
    path has not reached, or where it lies far beyond the training paths. For k equations, all but
    the times, `x` and `discounts` have an axis of k after those for paths and nodes.

    Attributes
    ----------
    y0 : ndarray of shape (n_paths,)
        Y at time 0.
    z : ndarray of shape (n_paths, n_segments, n_brownian)
        Z at the start of each segment.
    y : ndarray of shape (n_paths, n_segments + 1)
        Y at the nodes, with what is paid there, for a contract that no exercise has ended.
    times : ndarray of shape (n_segments + 1,)
        The nodes.
    x : ndarray of shape (n_paths, n_segments + 1, n_x)
        The states, functionals and parameters at the nodes.
    exercise : bool ndarray of shape (n_paths, n_segments + 1)
        Where a right should be used, by the holder or the issuer.
    by_issuer, ends : bool ndarray of shape (n_paths, n_segments + 1)
        Where the issuer uses it, and where it ends the contract. Only a path's first end counts.
    rights_left : int ndarray of shape (n_paths, n_segments + 1)
        How many of several rights remain, before any is used at that time.
    discounts : ndarray of shape (n_paths, n_segments + 1)
        The factors of the problem's `discount`, from time 0 along each path.
    knocked_out : bool ndarray of shape (n_paths, n_segments + 1)
        Where a knock-out has been seen by then. `z` is zero there, and so is `y` after its time.
    rebate : ndarray of shape (n_paths,)
        What the knock-out paid, or zero.
    payment_times : ndarray of shape (p,)
        The dates of the contract's cash flows and of several rights, as far as the paths go.
    payments : ndarray of shape (n_paths, p)
        What is paid on those dates while the contract lives. What ends it is in `y` or `rebate`.
    u : ndarray of shape (n_paths, n_segments, n_marks), or None
        Under jumps, the change in Y that a jump would cause, at each of the solver's `marks_`.
    """

    y: Array
    times: Array
    x: Array
    exercise: Array
    by_issuer: Array
    ends: Array
    rights_left: Array
    discounts: Array
    knocked_out: Array
    rebate: Array
    payment_times: Array
    payments: Array
    u: Array | None = None

    def __new__(cls, y: Array, z: Array, *pickled: Array) -> Self:
        # A saved callable may hold a prediction that was pickled with further arguments.
        return super().__new__(cls, (y[:, 0].copy(), z))

    @property
    def y0(self) -> Array:
        return self[0]

    @property
    def z(self) -> Array:
        return self[1]

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.y, self.z

    def __repr__(self) -> str:
        return f"Prediction(y0: {self.y0.shape}, z: {self.z.shape}, y: {self.y.shape})"


def prediction_of(lifecycle: Lifecycle) -> tuple[Prediction, str | None]:
    """Return it, and a doubt if it has no values at some points."""
    features, bsde, (after, z) = lifecycle.features, lifecycle.design.bsde, lifecycle.at_nodes
    times, discounts = features.grid.node_times.copy(), features.discounts().astype(float)
    x = features.layout.market.removed_from(features.x).astype(float)
    outcome = lifecycle.outcome(times, features.payments, after, discounts)
    z = in_regime(z, lifecycle.regimes(times[:-1], is_after=True)) / discounts[:, :-1, :, None]
    z[outcome.knocked_out[:, :-1]] = 0
    is_beyond = excess(lifecycle.fitted, times, features.x, TO_REFUSE) > 0
    points = is_beyond & ~outcome.knocked_out.all(axis=2)
    points[:, features.n_reached :] = False
    points[:, -1] &= not lifecycle.is_paid_out
    outcome.leave_out(points)
    z[points[:, :-1]] = np.nan
    for array in (outcome.y, z, x, discounts):
        array[:, features.n_reached :] = np.nan
    k = slice(None) if bsde.is_system else 0
    z, u = bsde.split(z[:, :, k])
    prediction = Prediction(outcome.y[..., k], z)
    for name in ("y", "exercise", "by_issuer", "ends", "rights_left", "knocked_out", "rebate"):
        setattr(prediction, name, getattr(outcome, name)[..., k])
    prediction.times, prediction.x = times, x
    prediction.payment_times, paid = lifecycle.payments()
    prediction.u, prediction.payments, prediction.discounts = u, paid[:, :, k], discounts[..., 0]
    set_record(prediction, tuple(lifecycle.carry))
    return prediction, beyond_doubt(lifecycle.fitted, times, features.x, points)
