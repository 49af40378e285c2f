"""The rate at each step, and when training ends. Both follow from the history, so fits resume."""

from typing import Any

import numpy as np
from skorch.callbacks import Callback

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

    The pilot run, of `n_pilot` epochs, has its own rise and fall and may be all that is needed.
    `is_free` says that the user set no rate, so that a long run may take a lower one.
    """

    def __init__(
        self, n_epochs: int, n_batches: int, tol: float, n_pilot: int = 0, is_free: bool = False
    ) -> None:
        self.n_epochs, self.n_batches, self.tol, self.n_pilot = n_epochs, n_batches, tol, n_pilot
        self.is_free = is_free

    def _plan(self, net: Any) -> tuple[int, int, int, int]:
        """Return this run's epochs done and planned, and where a cool-down begins and ends."""
        rows = [row for row in net.own_rows() if "valid_loss" in row]
        is_at_its_end = len(rows) == self.n_pilot > 0
        if len(rows) < self.n_pilot or (
            is_at_its_end and is_enough(net.module_, net.train_split(None)[1])
        ):
            return len(rows), self.n_pilot, self.n_pilot, self.n_pilot
        rows, n_epochs = rows[self.n_pilot :], self.n_epochs - self.n_pilot
        losses = [row["valid_loss"] for row in rows]
        for done in range(_PATIENCE + 1, min(len(rows) + 1, n_epochs - _COOL_DOWN)):
            recent, earlier = losses[done - _PATIENCE : done], losses[: done - _PATIENCE]
            stalled = self.tol > 0 and min(recent) > (1 - self.tol) * min(earlier)
            # A loss that jumps about is held up by the rate, and will fall when that does.
            steady = max(recent) < 1.1 * min(recent)
            overfitted = min(recent) > 2 * rows[done - 1]["train_loss"]
            if stalled and (steady or overfitted):
                return len(rows), n_epochs, done, done + _COOL_DOWN
        return len(rows), n_epochs, n_epochs, n_epochs

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        done, n_epochs, stall, end = self._plan(net)
        epochs = done + (np.arange(self.n_batches) + 0.5) / self.n_batches
        shares = np.minimum(epochs / (_WARM_UP * n_epochs), 1 - epochs / n_epochs)
        if end > stall:
            shares *= np.minimum(1, (end - epochs) / (end - stall))
        if self.is_free and n_epochs * self.n_batches > _LONG_STEPS:
            shares *= _LONG_SHARE
        for network in lstms_of(net.module_):
            network.stays_silent = len(net.own_rows()) <= self.n_pilot
        self.rates_ = (net.lr * shares).tolist()

    def on_batch_begin(self, net: Any, training: bool, **kwargs: Any) -> None:
        if training:
            rate = self.rates_.pop(0)
            for group in net.optimizer_.param_groups:
                group["lr"] = rate

    def is_finished(self, net: Any) -> bool:
        done, _, _, end = self._plan(net)
        return done >= end


class Threshold(Callback):
    """Holds the rate, and ends once the held-out mean squared residual is below `tol`."""

    def __init__(self, n_epochs: int, tol: float) -> None:
        self.n_epochs, self.tol = n_epochs, tol

    def is_finished(self, net: Any) -> bool:
        done = len(net.own_rows())
        return done >= self.n_epochs or (done > 0 and net.history[-1]["residual"] ** 2 < self.tol)
