"""Saving a fit after each epoch, so that it survives being killed."""

import io
import pickle
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch
from skorch.callbacks import Callback, EarlyStopping, LRScheduler, PassthroughScoring
from skorch.history import History
from torch.serialization import get_safe_globals, safe_globals

from sigbsde.saving._files import write_file
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._state import Design
from sigbsde.solver.training._net import SolverNet, plain

# The attributes in which `EarlyStopping` remembers earlier epochs.
_STOPPING = ("misses_", "dynamic_threshold_", "best_epoch_", "best_model_weights_")
# torch loads no code from a checkpoint. Rates and scores may be NumPy's, which these rebuild.
_NUMPY = {np.ndarray, np.dtype, np.empty(0).__reduce__()[0], np.float64().__reduce__()[0]}
_NUMPY |= {type(np.dtype(kind)) for kind in (np.float32, np.float64, np.int64)}


class Checkpoint(Callback):
    """Writes the weights, the history and the optimiser's and callbacks' states, atomically.

    A file from other data or settings is refused. Each warm start has a file of its own. This must
    be the last callback, so that it saves and restores after the others have acted.
    """

    def __init__(self, folder: Any) -> None:
        self.folder = folder
        self.saved: dict[str, Any] = {}

    def resume(self, net: SolverNet, identity: dict[str, str]) -> bool:
        """Load the fit with this `identity`, if there is a file. Return whether it had finished."""
        name = f"checkpoint-after-{net.first_epoch}.pt" if net.first_epoch else "checkpoint.pt"
        self.file, self.identity = Path(self.folder) / name, identity
        self.file.parent.mkdir(parents=True, exist_ok=True)
        if not self.file.exists():
            return False
        saved = self._read()
        net.module_.load_state_dict(saved["weights"])
        net.history, net.seed = History(saved["history"]), saved["seed"]
        self.saved = {} if saved["finished"] else saved
        return saved["finished"]

    def _read(self) -> dict[str, Any]:
        cure = "Delete it, or choose another checkpoint_dir."
        try:
            with safe_globals(list(_NUMPY.difference(get_safe_globals()))):  # type: ignore[arg-type]
                saved = torch.load(self.file, map_location="cpu", weights_only=True)
            found, wanted = saved["identity"], self.identity
        except (RuntimeError, EOFError, OSError, LookupError, pickle.UnpicklingError) as error:
            raise ValueError(f"The checkpoint {self.file} cannot be read. {cure}") from error
        if changed := [name for name in wanted | found if found.get(name) != wanted.get(name)]:
            raise ValueError(
                f"The checkpoint {self.file} is from a fit with other data or settings "
                f"({', '.join(changed)}), or from another release. {cure}"
            )
        return saved

    def on_train_begin(self, net: SolverNet, **kwargs: Any) -> None:
        if not self.saved:
            return
        net.optimizer_.load_state_dict(self.saved["optimizer"])
        for name, callback in net.callbacks_:
            state = self.saved["callbacks"].get(name)
            if state and isinstance(callback, LRScheduler):
                callback.lr_scheduler_.load_state_dict(state)
            elif state:
                vars(callback).update(state)
        self.saved = {}

    def on_epoch_end(self, net: SolverNet, **kwargs: Any) -> None:
        self._write(net, finished=False)

    def on_train_end(self, net: SolverNet, **kwargs: Any) -> None:
        if not net.interrupted:  # Callbacks may have gone back to better weights.
            self._write(net, finished=True)

    def _write(self, net: SolverNet, *, finished: bool) -> None:
        state = {
            "identity": self.identity,
            "finished": finished,
            "seed": net.seed,
            "weights": net.module_.state_dict(),
            "optimizer": net.optimizer_.state_dict(),
            "callbacks": {name: _state_of(callback) for name, callback in net.callbacks_},
            "history": plain(list(net.history)),
        }
        # Given a path, torch would report a full disk without its cause.
        torch.save(state, stream := io.BytesIO())
        write_file(self.file, lambda draft: draft.write_bytes(stream.getvalue()))


def _state_of(callback: Callback) -> dict[str, Any]:
    if isinstance(callback, LRScheduler):
        return callback.lr_scheduler_.state_dict()
    if isinstance(callback, EarlyStopping):
        return {name: getattr(callback, name) for name in _STOPPING}
    return {"best_score_": callback.best_score_} if isinstance(callback, PassthroughScoring) else {}


@torch.no_grad()
def identity_of(
    net: SolverNet, settings: Any, design: Design, data: SegmentDataset
) -> dict[str, str]:
    """Return hashes of all that decides a fit's answer, by the names that a user knows."""
    names = ("max_epochs", "batches_per_epoch", "batch_size", "lr", "tol", "random_state")
    parts = {name: getattr(settings, name) for name in names} | design.structure
    # A callable is known by its code and variables, and by some values in case it reads a file.
    equation, features, driver = net.module_.equation, data.features, design.bsde.driver
    x = data[:64][0].x.to(equation.level)
    y, z = equation.random_point(x, features.n_noises)
    values = equation.drift(equation.node_times, x, 0.1 * y, 0.1 * z)
    parts["driver"] = values.cpu().numpy(), driver and driver.fingerprint()
    own: Any = features.payments.without(lambda event: not event.reads_x)
    if own.events:
        parts["obstacle"] = own.amounts, own.events[0].payoff.fingerprint()
    if (others := features.payments.without(lambda event: event.reads_x)).events:
        kinds = [(type(event).__name__, event.by, event.rights) for event in others.events]
        parts["events"] = others.amounts, others.is_due, kinds
    parts["paths"] = design.grid.times, features.signature, features.x, vars(features.driving)
    parts["y"] = data.targets
    parts["earlier training"] = [row.get("valid_loss") for row in net.history]
    return {name: joblib.hash(value) for name, value in parts.items()}
