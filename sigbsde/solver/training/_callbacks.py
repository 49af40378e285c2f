"""The callbacks that every fit runs. They keep their state in the history, so fits can resume."""

from typing import Any

import numpy as np
import torch
from skorch.callbacks import Callback

from sigbsde._progress import progress_bar
from sigbsde._types import Array, Verbose
from sigbsde.solver.schemes._scheme import Step

_WARM_UP = 0.03
_PATIENCE = 5
_COOL_DOWN = 3


class Monitor(Callback):
    """Records, from the held-out batches, "y0" and "residual" (relative to the spread of g)."""

    def __init__(self, level: Array, scale: Array) -> None:
        self.level, self.scale = level, scale

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        self.steps_: list[Step] = []

    def on_batch_end(self, net: Any, training: bool, y_pred: Step, **kwargs: Any) -> None:
        if not training:
            self.steps_.append(y_pred)

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        start = torch.cat([step.start for step in self.steps_])
        residual = torch.cat([step.residual for step in self.steps_])
        y0 = self.level + self.scale * start.mean(dim=0).cpu().numpy()
        net.history.record("y0", y0.item() if y0.size == 1 else y0.tolist())
        net.history.record("residual", residual.square().mean().sqrt().item())
        self.steps_ = []


class Annealing(Callback):
    """Warms the rate up and lowers it linearly to zero, ending early once the loss stalls."""

    def __init__(self, n_epochs: int, n_batches: int, tol: float) -> None:
        self.n_epochs, self.n_batches, self.tol = n_epochs, n_batches, tol

    def _plan(self, net: Any) -> tuple[int, int, int]:
        """The epochs done, and those at which the cool-down begins and ends."""
        rows = [row for row in net.own_rows() if "valid_loss" in row]
        losses = [row["valid_loss"] for row in rows]
        for done in range(_PATIENCE + 1, min(len(rows) + 1, self.n_epochs - _COOL_DOWN)):
            recent, earlier = losses[done - _PATIENCE : done], losses[: done - _PATIENCE]
            stalled = self.tol > 0 and min(recent) > (1 - self.tol) * min(earlier)
            # A loss that jumps about is held up by the rate, and will fall when that does.
            steady = max(recent) < 1.1 * min(recent)
            overfitted = min(recent) > 2 * rows[done - 1]["train_loss"]
            if stalled and (steady or overfitted):
                return len(rows), done, done + _COOL_DOWN
        return len(rows), self.n_epochs, self.n_epochs

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        done, stall, end = self._plan(net)
        epochs = done + (np.arange(self.n_batches) + 0.5) / self.n_batches
        shares = np.minimum(epochs / (_WARM_UP * self.n_epochs), 1 - epochs / self.n_epochs)
        if end > stall:
            shares *= np.minimum(1, (end - epochs) / (end - stall))
        self.rates_ = (net.lr * shares).tolist()

    def on_batch_begin(self, net: Any, training: bool, **kwargs: Any) -> None:
        if training:
            rate = self.rates_.pop(0)
            for group in net.optimizer_.param_groups:
                group["lr"] = rate

    def is_finished(self, net: Any) -> bool:
        done, _, end = self._plan(net)
        return done >= end


class Threshold(Callback):
    """Holds the rate, and ends once the held-out mean squared residual is below `tol`."""

    def __init__(self, n_epochs: int, n_batches: int, tol: float) -> None:
        self.n_epochs, self.tol = n_epochs, tol

    def is_finished(self, net: Any) -> bool:
        done = len(net.own_rows())
        return done >= self.n_epochs or (done > 0 and net.history[-1]["residual"] ** 2 < self.tol)


class Reseed(Callback):
    """Ties dropout and the like to the epoch, so that a resumed fit draws what it would have."""

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        torch.default_generator.manual_seed((net.seed + len(net.history)) % 2**63)


class Progress(Callback):
    """One bar for the whole fit."""

    def __init__(self, n_epochs: int, verbose: Verbose) -> None:
        self.n_epochs, self.verbose = n_epochs, verbose
        self.bar_: Any = None

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        done = len(net.own_rows())
        self.bar_ = progress_bar("training", self.n_epochs, "epoch", self.verbose, done)

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        row = net.history[-1]
        y0 = f"Y0 {row['y0']:.6g}, " if isinstance(row["y0"], float) else ""
        self.bar_.set_postfix_str(f"{y0}residual {row['residual']:.1%}", refresh=False)
        self.bar_.update()

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        self.bar_.close()
        self.bar_ = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "bar_": None}
