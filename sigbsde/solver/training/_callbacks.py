"""The callbacks that every fit runs, beside its schedule."""

from typing import Any

import torch
from skorch.callbacks import Callback

from sigbsde._progress import progress_bar
from sigbsde._types import Verbose
from sigbsde.solver._state import Scales
from sigbsde.solver.schemes._scheme import BatchResult


class Monitor(Callback):
    """Records, from the held-out batches, "y0" and "residual" (relative to the spread of g)."""

    def __init__(self, scales: Scales) -> None:
        self.level, self.scale = scales.level, scales.scale

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        self.steps_: list[BatchResult] = []

    def on_batch_end(self, net: Any, training: bool, y_pred: BatchResult, **kwargs: Any) -> None:
        if not training:
            self.steps_.append(y_pred)

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        start = torch.cat([step.start for step in self.steps_])
        residual = torch.cat([step.residual for step in self.steps_])
        y0 = self.level + self.scale * start.mean(dim=0).cpu().numpy()
        net.history.record("y0", y0.item() if y0.size == 1 else y0.tolist())
        net.history.record("residual", residual.square().mean().sqrt().item())
        self.steps_ = []


class Reseed(Callback):
    """Seeds torch from the epoch's number, so that a resumed fit repeats its dropout."""

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        torch.default_generator.manual_seed((net.seed + len(net.history)) % 2**63)


class Progress(Callback):
    """One bar for the whole fit."""

    def __init__(self, verbose: Verbose) -> None:
        self.verbose = verbose
        self.bar_: Any = None

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        done = len(net.own_rows())
        self.bar_ = progress_bar("training", net.max_epochs, "epoch", self.verbose, done)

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
