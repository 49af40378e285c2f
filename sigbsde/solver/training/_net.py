"""The skorch net that trains a scheme."""

from types import TracebackType
from typing import Any

from skorch import NeuralNet
from skorch.callbacks import EarlyStopping
from torch import Tensor, nn

from sigbsde.solver._batches import SegmentDataset, Shuffled, Sweep
from sigbsde.solver._equation import NotFiniteError
from sigbsde.solver.schemes._scheme import Step

_CURE = "Lower lr, or check that the driver is defined for every y and z and not too steep."


class Finished(Exception):
    """Raised by a callback when more training would not help."""


class SchemeLoss(nn.Module):
    """A scheme computes its own loss; this passes it on, unless training has diverged."""

    def forward(self, step: Step, target: Tensor) -> Tensor:
        if not step.loss.isfinite():
            raise FloatingPointError(f"Training diverged: the loss is not finite. {_CURE}")
        return step.loss


class SolverNet(NeuralNet):
    """Takes whole batches, and lets Ctrl-C through, which skorch would take for a normal end."""

    interrupted = False

    def get_iterator(self, dataset: SegmentDataset, training: bool = False) -> Shuffled | Sweep:
        if not training:
            return Sweep(dataset)
        options = self.get_params_for("iterator_train")
        return Shuffled(dataset, self.batch_size, history=self.history, **options)

    def fit_loop(self, *args: Any, **kwargs: Any) -> "SolverNet":
        try:
            super().fit_loop(*args, **kwargs)
        except Finished:
            pass
        except KeyboardInterrupt as interrupt:
            self.interrupted = not _raised_by_early_stopping(interrupt.__traceback__)
        except NotFiniteError as error:
            raise ValueError(f"{error} Training may have diverged. {_CURE}") from None
        return self

    def partial_fit(self, *args: Any, **kwargs: Any) -> "SolverNet":
        self.interrupted = False
        super().partial_fit(*args, **kwargs)
        if self.interrupted:
            raise KeyboardInterrupt
        return self


def _raised_by_early_stopping(traceback: TracebackType | None) -> bool:
    while traceback is not None and traceback.tb_next is not None:
        traceback = traceback.tb_next
    return traceback is not None and isinstance(
        traceback.tb_frame.f_locals.get("self"), EarlyStopping
    )
