"""The rate at each step, and when training ends. Both follow from the history, so fits resume."""

from typing import Any

import numpy as np
from skorch.callbacks import Callback

from sigbsde.solver.training._net import SolverNet
from sigbsde.solver.training._pilot_run import is_enough, lstms_of

# The share of a run over which the rate rises. Less risks large steps before the optimiser adapts.
_WARM_UP = 0.03
# Epochs without gain that make a stall, and those in which the rate then falls to zero. More of
# either ends later, with a lower loss.
_PATIENCE, _COOL_DOWN = 5, 3
# A run of more steps than this takes this share of the default rate: slower, but less noisy.
_LONG_STEPS, _LONG_SHARE = 500, 0.75


class Annealing(Callback):
    """Warms the rate up and lowers it linearly to zero, ending early once the loss stalls.

    The net's pilot run has its own rise and fall, and may be all that is needed.
    """

    def __init__(
        self, n_epochs: int, n_batches: int, tol: float, is_default_rate: bool = False
    ) -> None:
        self.n_epochs, self.n_batches, self.tol = n_epochs, n_batches, tol
        self.is_default_rate = is_default_rate

    def _progress(self, net: SolverNet) -> tuple[int, int, int]:
        """Return the epochs that the present run has done, planned at first, and will now take."""
        rows, n_pilot = [row for row in net.own_rows() if "valid_loss" in row], net.n_pilot
        if len(rows) < n_pilot or (
            len(rows) == n_pilot > 0 and is_enough(net.module_, net.train_split(None)[1])
        ):
            return len(rows), n_pilot, n_pilot
        rows, n_epochs = rows[n_pilot:], self.n_epochs - n_pilot
        for done in range(_PATIENCE + 1, min(len(rows) + 1, n_epochs - _COOL_DOWN)):
            if self.tol > 0 and self._has_stalled(rows[:done]):
                return len(rows), n_epochs, done + _COOL_DOWN
        return len(rows), n_epochs, n_epochs

    def _has_stalled(self, rows: list[dict[str, Any]]) -> bool:
        losses = [row["valid_loss"] for row in rows]
        recent, earlier = losses[-_PATIENCE:], losses[:-_PATIENCE]
        # A loss that jumps about is held up by the rate, and will fall when that does.
        is_steady = max(recent) < 1.1 * min(recent)
        is_overfitted = min(recent) > 2 * rows[-1]["train_loss"]
        return min(recent) > (1 - self.tol) * min(earlier) and (is_steady or is_overfitted)

    def on_epoch_begin(self, net: SolverNet, **kwargs: Any) -> None:
        done, n_epochs, end = self._progress(net)
        epochs = done + (np.arange(self.n_batches) + 0.5) / self.n_batches
        shares = np.minimum(epochs / (_WARM_UP * n_epochs), 1 - epochs / n_epochs)
        if end < n_epochs:
            shares *= np.minimum(1, (end - epochs) / _COOL_DOWN)
        if self.is_default_rate and n_epochs * self.n_batches > _LONG_STEPS:
            shares *= _LONG_SHARE
        for network in lstms_of(net.module_):
            network.stays_silent = len(net.own_rows()) <= net.n_pilot
        self.rates_ = (net.lr * shares).tolist()

    def on_batch_begin(self, net: SolverNet, training: bool, **kwargs: Any) -> None:
        if training:
            rate = self.rates_.pop(0)
            for group in net.optimizer_.param_groups:
                group["lr"] = rate

    def is_finished(self, net: SolverNet) -> bool:
        done, _, end = self._progress(net)
        return done >= end


def is_below(tol: float, net: SolverNet) -> bool:
    """Return whether the held-out mean squared residual of this fit is below `tol`."""
    return bool(net.own_rows()) and net.history[-1]["residual"] ** 2 < tol
