"""Saving a fit after each epoch, so that it survives being killed."""

import os
import pickle
import tempfile
from pathlib import Path
from typing import Any

import torch
from skorch.callbacks import Callback

from sigbsde.saving._packing import FORMAT_VERSION, check_format
from sigbsde.solver.training._net import SolverNet, plain
from sigbsde.solver.training._user_callbacks import stopping_states


class Checkpoint(Callback):
    """Writes the weights, the optimiser and the history to one file, atomically.

    A file from other data or settings is refused. Each warm start has a file of its own.
    """

    def __init__(self, folder: Any) -> None:
        self.folder = folder

    def open(self, identity: dict[str, Any], first_epoch: int) -> dict[str, Any] | None:
        """Return the saved state of the fit with this `identity`, or None if there is no file."""
        name = f"checkpoint-after-{first_epoch}.pt" if first_epoch else "checkpoint.pt"
        self.file, self.identity = Path(self.folder) / name, identity
        self.file.parent.mkdir(parents=True, exist_ok=True)
        if not self.file.exists():
            return None
        cure = "Delete it, or choose another checkpoint_dir."
        try:
            saved: dict[str, Any] = torch.load(self.file, map_location="cpu", weights_only=True)
            found = saved["identity"]
        except (RuntimeError, EOFError, OSError, LookupError, pickle.UnpicklingError) as error:
            raise ValueError(f"The checkpoint {self.file} cannot be read. {cure}") from error
        check_format(saved, "checkpoint")
        if saved["format_version"] == 1:
            raise ValueError(
                f"The checkpoint {self.file} is from sigbsde 0.1, which did not record enough to "
                f"tell whether it is of this equation. {cure}"
            )
        # Format 2 hashed even an absent obstacle, in a way that says nothing now.
        names = identity if saved["format_version"] == 2 else identity | found
        if changed := [name for name in names if found.get(name) != identity.get(name)]:
            raise ValueError(
                f"The checkpoint {self.file} is from a fit with other data or settings "
                f"({', '.join(changed)}). {cure}"
            )
        return saved

    def on_epoch_end(self, net: SolverNet, **kwargs: Any) -> None:
        self.write(net, finished=False)

    def write(self, net: SolverNet, *, finished: bool) -> None:
        optimizer = net.optimizer_.state_dict()
        state = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "finished": finished,
            "seed": net.seed,
            "stopping": stopping_states(net),
            "weights": net.module_.state_dict(),
            "optimizer": optimizer | {"param_groups": plain(optimizer["param_groups"])},
            "history": plain(list(net.history)),
        }
        handle, name = tempfile.mkstemp(dir=self.file.parent, suffix=".partial")
        try:
            with os.fdopen(handle, "wb") as stream:
                torch.save(state, stream)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(name, self.file)
        finally:
            Path(name).unlink(missing_ok=True)
