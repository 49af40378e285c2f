"""Saving a fit after each epoch, so that it survives being killed."""

import io
import pickle
from pathlib import Path
from typing import Any

import torch
from skorch.callbacks import Callback

from sigbsde.saving._files import write_file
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
        if changed := [name for name in identity | found if found.get(name) != identity.get(name)]:
            raise ValueError(
                f"The checkpoint {self.file} is from a fit with other data or settings "
                f"({', '.join(changed)}), or from another release. {cure}"
            )
        return saved

    def on_epoch_end(self, net: SolverNet, **kwargs: Any) -> None:
        self.write(net, finished=False)

    def write(self, net: SolverNet, *, finished: bool) -> None:
        optimizer = net.optimizer_.state_dict()
        state = {
            "identity": self.identity,
            "finished": finished,
            "seed": net.seed,
            "stopping": stopping_states(net),
            "weights": net.module_.state_dict(),
            "optimizer": optimizer | {"param_groups": plain(optimizer["param_groups"])},
            "history": plain(list(net.history)),
        }
        # Given a path, torch would report a full disk without its cause.
        torch.save(state, stream := io.BytesIO())
        write_file(self.file, lambda draft: draft.write_bytes(stream.getvalue()))
