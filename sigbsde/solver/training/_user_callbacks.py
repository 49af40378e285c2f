"""Making users' skorch callbacks fit a solver that resumes and warm-starts.

Each `fit` is a run of its own: its schedulers begin at their first step, and "best" means best
within it. A resumed run brings the callbacks back to where they were.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from skorch import callbacks as sk
from skorch.callbacks import lr_scheduler
from skorch.history import History

from sigbsde.solver.training._net import SolverNet, plain

_STOPPING_STATE = ("misses_", "dynamic_threshold_", "best_epoch_")


def named(callbacks: Any) -> list[Any]:
    """Check the user's callbacks, and return them as a list with classes made into instances."""
    if callbacks is None:
        return []
    if not isinstance(callbacks, list | tuple):
        raise TypeError(f"callbacks must be a list of skorch callbacks, got {callbacks!r}.")

    def instance(item: Any) -> Any:
        if isinstance(item, tuple | list) and len(item) == 2:
            return item[0], item[1] and instance(item[1])
        item = item() if isinstance(item, type) else item
        if not all(hasattr(item, hook) for hook in ("initialize", "on_epoch_end")):
            raise TypeError(f"callbacks must be a list of skorch callbacks, and has {item!r}.")
        return item

    return [instance(item) for item in callbacks]


def of_kind(callbacks: list[Any], kind: Any) -> list[Any]:
    bare = (item[1] if isinstance(item, tuple) else item for item in callbacks)
    return [callback for callback in bare if isinstance(callback, kind)]


@contextmanager
def any_torch_scheduler(callbacks: list[Any]) -> Iterator[None]:
    """Let `LRScheduler` name any torch scheduler, and start it at step 0 on a warm start too."""
    with ExitStack() as restore:
        for callback in of_kind(callbacks, sk.LRScheduler):
            if (unit := callback.step_every) not in ("batch", "epoch"):  # It would never step.
                raise ValueError(f"step_every must be 'batch' or 'epoch', got {unit!r}.")
            restore.callback(setattr, callback, "policy", callback.policy)
            callback.policy = partial(_scheduler, callback.policy, callback.kwargs)
        yield


def _scheduler(policy: Any, options: dict[str, Any], optimizer: Any, **ignored: Any) -> Any:
    """Build it with the user's `options`, and not the `last_epoch` that skorch would add."""
    if isinstance(name := policy, str):
        policy = getattr(torch.optim.lr_scheduler, name, getattr(lr_scheduler, name, None))
        if policy is None:
            raise ValueError(f"LRScheduler cannot work: torch has no scheduler {name!r}.")
    if "last_epoch" in inspect.signature(policy).parameters:
        options = {"last_epoch": -1} | options
    for group in optimizer.param_groups if options.get("last_epoch", -1) != -1 else ():
        group.setdefault("initial_lr", group["lr"])
    return policy(optimizer, **options)


def load_initial_state(net: SolverNet, already_loaded: list[Any]) -> None:
    """Run `LoadInitState` before all else, so that what it loads begins a warm start."""
    for callback in of_kind(net.callbacks_, sk.LoadInitState):
        if any(callback is other for other in already_loaded):
            callback.did_load_ = True
        if isinstance(callback.checkpoint, sk.TrainEndCheckpoint):
            callback.checkpoint.initialize()
        try:
            callback.on_train_begin(net)
        except RuntimeError as error:
            raise ValueError(
                f"LoadInitState cannot work: its checkpoint is of another network. {error}"
            ) from error
    for callback in of_kind(net.callbacks_, sk.Checkpoint):
        for row in net.history if callback.event_name else ():
            row.setdefault(callback.event_name, False)  # It looks for this in every row.


def stopping_states(net: SolverNet) -> dict[str, Any]:
    """Return the state of each `EarlyStopping`, which the history does not record."""
    return {
        name: {key: plain(getattr(callback, key)) for key in _STOPPING_STATE}
        | {"best_model_weights_": callback.best_model_weights_}
        for name, callback in net.callbacks_
        if isinstance(callback, sk.EarlyStopping)
    }


class CatchUp(sk.Callback):
    """Brings the other callbacks to the end of the history, which skorch would start afresh.

    `stopping` is from `stopping_states`. The others' states follow from the history's rows.
    """

    def __init__(self) -> None:
        self.stopping: dict[str, Any] = {}

    def on_train_begin(self, net: SolverNet, **kwargs: Any) -> None:
        for name, callback in net.callbacks_:
            if isinstance(callback, sk.EarlyStopping):
                vars(callback).update(self.stopping.get(name, {}))
        history, net.history = net.history, History()
        for row in history:
            net.history.append(row | {"batches": []})
            for callback in of_kind(net.callbacks_, sk.Freezer | sk.Unfreezer):
                callback.on_epoch_begin(net)
            if len(net.history) > net.first_epoch:
                _end_epoch_again(net, row["batches"])
        net.history = history
        _use_plain_floats(net)

    def on_epoch_begin(self, net: SolverNet, **kwargs: Any) -> None:
        if not any(weight.requires_grad for weight in net.module_.parameters()):
            raise ValueError("The callbacks have frozen every weight, so nothing can be trained.")

    def on_grad_computed(self, net: SolverNet, **kwargs: Any) -> None:
        if not (rate := net.optimizer_.param_groups[0]["lr"]) >= 0:
            raise ValueError(f"A callback has set a rate of {rate:g}. Keep it at zero or above.")

    def on_batch_end(self, net: SolverNet, **kwargs: Any) -> None:
        _use_plain_floats(net)

    def on_epoch_end(self, net: SolverNet, **kwargs: Any) -> None:
        _use_plain_floats(net)


def _end_epoch_again(net: SolverNet, batches: list[dict[str, Any]]) -> None:
    """Step the schedulers through an epoch's recorded `batches`, and note its best scores."""
    callbacks = of_kind(net.callbacks_, sk.LRScheduler | sk.PassthroughScoring)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
        for batch in batches:
            net.history[-1]["batches"].append(dict(batch))
            for callback in callbacks:
                callback.on_batch_end(net, training="train_loss" in batch)
        for callback in callbacks:
            callback.on_epoch_end(net)


def _use_plain_floats(net: SolverNet) -> None:
    """Make the rates Python floats: torch refuses to load NumPy's from a checkpoint."""
    for group in net.optimizer_.param_groups:
        group["lr"] = float(group["lr"])
