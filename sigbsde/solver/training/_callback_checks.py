"""Finding, before training, the callbacks that would fail in the middle of it."""

import pickle
from typing import Any

import torch
from skorch import callbacks as sk
from skorch.callbacks.scoring import ScoringBase

from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver.training._net import SolverNet, unstepped
from sigbsde.solver.training._user_callbacks import of_kind

_RECORDED = {
    "batches", "dur", "epoch", "residual", "train_batch_count", "train_loss", "train_loss_best",
    "valid_batch_count", "valid_loss", "valid_loss_best", "y0",
}  # fmt: skip


def check_callbacks(net: SolverNet, users: list[Any], data: SegmentDataset, n_batches: int) -> None:
    """Raise if one of the `users` callbacks would fail. An epoch has `n_batches`."""
    recorded: set[str] | None = set(_RECORDED)
    for callback in of_kind(users, sk.Callback):
        try:
            _check(callback, net, data, n_batches, recorded)
        except Exception as error:  # Schedulers, scorers and pickle each have their own.
            raise ValueError(f"{type(callback).__name__} cannot work: {error}") from error
        if not type(callback).__module__.startswith("skorch."):
            recorded = None  # A user's own may record anything.
        elif recorded is not None:
            for attribute in ("name", "name_", "event_name"):
                if name := getattr(callback, attribute, None):
                    recorded |= {name, f"{name}_best"}


def _check(
    callback: Any, net: SolverNet, data: SegmentDataset, n_batches: int, recorded: set[str] | None
) -> None:
    if isinstance(callback, sk.InputShapeSetter):
        raise ValueError("the solver gives its network n_inputs itself. Leave it out.")
    monitors = isinstance(callback, sk.EarlyStopping | sk.Checkpoint)
    if isinstance(callback, sk.LRScheduler):
        monitors = _rehearse(callback, net, n_batches) and callback.step_every == "epoch"
    monitor = callback.monitor if monitors else None
    if isinstance(monitor, str) and recorded is not None and monitor not in recorded:
        raise ValueError(
            f"nothing before it records {monitor!r}. The history has {', '.join(sorted(recorded))}."
        )
    if isinstance(callback, sk.Checkpoint | sk.TrainEndCheckpoint) and callback.f_pickle:
        pickle.dumps([net.module, net.callbacks])
    if isinstance(callback, ScoringBase) and _is_scikit_learns(callback.scoring):
        callback._scoring(net, data, data.y)  # noqa: SLF001


def _is_scikit_learns(scoring: Any) -> bool:
    return isinstance(scoring, str) or getattr(scoring, "__module__", "").startswith("sklearn.")


def _rehearse(callback: Any, net: SolverNet, n_batches: int) -> bool:
    """Run a scheduler through all its steps. Return True instead if it follows a score."""
    if callback.step_every not in ("batch", "epoch"):
        raise ValueError(f"step_every must be 'batch' or 'epoch', got {callback.step_every!r}.")
    optimizer = net.optimizer([torch.zeros(1, requires_grad=True)], lr=net.lr)
    schedule = callback.policy_(optimizer, **callback.kwargs)
    if isinstance(schedule, torch.optim.lr_scheduler.ReduceLROnPlateau):
        return True
    n_steps = net.max_epochs * (n_batches if callback.step_every == "batch" else 1)
    with unstepped():
        for step in range(n_steps):
            if not (rate := optimizer.param_groups[0]["lr"]) >= 0:
                raise ValueError(f"it sets a rate of {rate:g} at step {step} of {n_steps}.")
            try:
                schedule.step()
            except ValueError as error:
                raise ValueError(f"this fit takes up to {n_steps} of its steps. {error}") from error
    return False
