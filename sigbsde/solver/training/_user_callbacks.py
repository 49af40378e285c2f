"""Making users' skorch callbacks fit a solver that resumes and warm-starts.

Each `fit` is a run of its own: its schedulers begin at their first step, and "best" means best
within it. A resumed run brings the callbacks back to where they were.
"""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from skorch import callbacks as sk
from skorch.callbacks import lr_scheduler
from skorch.history import History

from sigbsde.solver.training._net import SolverNet, plain, unstepped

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
            restore.callback(setattr, callback, "policy", callback.policy)
            callback.policy = _FromTheStart(callback.policy, getattr(callback, "last_epoch", -1))
        yield


class _FromTheStart:
    def __init__(self, policy: Any, last_epoch: int) -> None:
        if isinstance(policy, str):
            name = policy
            policy = getattr(torch.optim.lr_scheduler, name, getattr(lr_scheduler, name, None))
            if not isinstance(policy, type):
                raise ValueError(f"LRScheduler cannot work: torch has no scheduler {name!r}.")
        self.policy: Callable[..., Any] = policy
        self.last_epoch = last_epoch

    def __call__(self, optimizer: Any, last_epoch: int = -1, **options: Any) -> Any:
        if "last_epoch" in inspect.signature(self.policy).parameters or self.last_epoch != -1:
            options["last_epoch"] = self.last_epoch
        for group in optimizer.param_groups if self.last_epoch != -1 else ():
            group.setdefault("initial_lr", group["lr"])
        return self.policy(optimizer, **options)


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
    """Replays the epochs in the history to the other callbacks, so that they resume."""

    def __init__(self) -> None:
        self.stopping: dict[str, Any] = {}

    def on_train_begin(self, net: SolverNet, **kwargs: Any) -> None:
        for name, callback in net.callbacks_:
            if isinstance(callback, sk.EarlyStopping):
                for key, value in self.stopping.get(name, {}).items():
                    setattr(callback, key, value)
            if isinstance(callback, sk.PassthroughScoring):
                for row in net.own_rows():
                    if row.get(f"{callback.name}_best"):
                        callback.best_score_ = row[callback.name]
        history = net.history
        try:
            net.history = History()
            for position, row in enumerate(history):
                self._replay(net, row, is_own=position >= net.first_epoch)
        finally:
            net.history = history
        _use_plain_floats(net)

    def _replay(self, net: SolverNet, row: dict[str, Any], is_own: bool) -> None:
        net.history.append(row | {"batches": []})
        for callback in of_kind(net.callbacks_, sk.Freezer | sk.Unfreezer):
            callback.on_epoch_begin(net)
        schedulers = of_kind(net.callbacks_, sk.LRScheduler) if is_own else []
        with unstepped() if schedulers else ExitStack():
            for batch in row["batches"] if schedulers else ():
                net.history[-1]["batches"].append(copy.copy(batch))
                for callback in schedulers:
                    callback.on_batch_end(net, training="train_loss" in batch)
            for callback in schedulers:
                callback.on_epoch_end(net)

    def on_epoch_begin(self, net: SolverNet, **kwargs: Any) -> None:
        if not any(weight.requires_grad for weight in net.module_.parameters()):
            raise ValueError("The callbacks have frozen every weight, so nothing can be trained.")

    def on_batch_end(self, net: SolverNet, **kwargs: Any) -> None:
        _use_plain_floats(net)

    def on_epoch_end(self, net: SolverNet, **kwargs: Any) -> None:
        _use_plain_floats(net)


def _use_plain_floats(net: SolverNet) -> None:
    """Make the rates Python floats: torch refuses to load NumPy's from a checkpoint."""
    for group in net.optimizer_.param_groups:
        group["lr"] = float(group["lr"])
