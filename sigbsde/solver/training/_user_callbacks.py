"""Users' skorch callbacks, in a solver whose every `fit` is a run of its own.

skorch takes a fit with a history for more of the same run. Here a warm start has a history too,
and its schedulers begin at their first step.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from skorch import callbacks as sk
from skorch.callbacks import lr_scheduler
from skorch.history import History

from sigbsde.solver.training._net import SolverNet


def checked(callbacks: Any) -> list[Any]:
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
    return policy(optimizer, **options)


def load_initial_state(net: SolverNet, earlier: SolverNet | None) -> None:
    """Run `LoadInitState` before all else, so that what it loads begins a warm start.

    One that the `earlier` fit ran does not load again.
    """
    for callback in of_kind(net.callbacks_, sk.LoadInitState):
        if earlier is not None and callback in of_kind(earlier.callbacks_, sk.LoadInitState):
            callback.did_load_ = True
        if isinstance(callback.checkpoint, sk.TrainEndCheckpoint):
            callback.checkpoint.initialize()
        try:
            callback.on_train_begin(net)
        except RuntimeError as error:
            raise ValueError(
                f"LoadInitState cannot work: its checkpoint is of another network. {error}"
            ) from error
        for group in net.optimizer_.param_groups:  # Undo what a schedule did to the optimiser.
            group.pop("initial_lr", None)
            group.update(lr=net.lr, betas=net.optimizer_.defaults["betas"])
    for callback in of_kind(net.callbacks_, sk.Checkpoint):
        for row in net.history if callback.event_name else ():
            row.setdefault(callback.event_name, False)  # It looks for this in every row.


class Guard(sk.Callback):
    """Keeps the weights frozen that earlier epochs froze, and refuses what cannot train."""

    def on_train_begin(self, net: SolverNet, **kwargs: Any) -> None:
        history, net.history = net.history, History()
        for row in history:  # A freezer acts once, when the history has a given length.
            net.history.append(row)
            for callback in of_kind(net.callbacks_, sk.Freezer | sk.Unfreezer):
                callback.on_epoch_begin(net)

    def on_epoch_begin(self, net: SolverNet, **kwargs: Any) -> None:
        if not any(weight.requires_grad for weight in net.module_.parameters()):
            raise ValueError("The callbacks have frozen every weight, so nothing can be trained.")

    def on_grad_computed(self, net: SolverNet, **kwargs: Any) -> None:
        if not (rate := net.optimizer_.param_groups[0]["lr"]) >= 0:
            raise ValueError(f"A callback has set a rate of {rate:g}. Keep it at zero or above.")
