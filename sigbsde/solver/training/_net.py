"""The skorch net that trains a scheme."""

import math
import time
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any

import torch
from sklearn.metrics import r2_score
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping
from skorch.history import History
from torch import Tensor, nn

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.solver._batches import Batch, SegmentDataset, Shuffled, Sweep
from sigbsde.solver.schemes._scheme import BatchResult
from sigbsde.solver.training._soap import SOAP

# What a scheme may name. SOAP leaves a smaller residual than Adam, most of all with many states.
_OPTIMIZERS = {"soap": SOAP, "adam": torch.optim.Adam}
_CURE = "Lower lr, or check that the driver is defined for every y and z and not too steep."


class _Finished(Exception):
    """Leaves skorch's loop."""


class SchemeLoss(nn.Module):
    """A scheme computes its own loss; this passes it on, unless training has diverged."""

    def forward(self, step: BatchResult, target: Any) -> Tensor:
        if not step.loss.isfinite():
            raise FloatingPointError(f"Training diverged: the loss is not finite. {_CURE}")
        return step.loss


class SolverNet(NeuralNet):
    """Takes whole batches, and lets Ctrl-C through, which skorch would take for a normal end."""

    interrupted = False
    #: How many of the history's rows are from earlier fits.
    first_epoch = 0
    #: The seed of the batches' order.
    seed = 0
    #: The epochs of the pilot run, which take half batches.
    n_pilot = 0
    #: Says after each epoch whether more training would not help.
    is_finished: Callable[["SolverNet"], bool] | None = None
    #: The reading of `time.monotonic` at which training is cut short.
    end = math.inf

    def notify(self, method_name: str, **kwargs: Any) -> None:
        super().notify(method_name, **kwargs)
        if method_name == "on_epoch_begin":
            self.module_.n_steps = len(self.history) * self.iterator_train__n_batches
        if method_name == "on_epoch_end":
            is_late = time.monotonic() > self.end
            if is_late or (self.is_finished and self.is_finished(self)):
                raise _Finished

    def infer(self, x: Any, **fit_params: Any) -> BatchResult:
        return self.module_(x.to(torch.device(self.device)))

    def get_loss(self, y_pred: BatchResult, y_true: Any, *args: Any, **kwargs: Any) -> Tensor:
        # skorch would move the user's y to the device, and some devices have no float64.
        return self.criterion_(y_pred, y_true)

    def own_rows(self) -> list[dict[str, Any]]:
        return list(self.history)[self.first_epoch :]

    def reset_rates(self) -> None:
        """Undo what a schedule did to a loaded optimiser, and keep what it has learned."""
        for group in self.optimizer_.param_groups:
            group.pop("initial_lr", None)
            group.update(lr=self.lr, betas=self.optimizer_.defaults["betas"])

    def forward_iter(
        self, X: Any, training: bool = False, device: Any = "cpu"
    ) -> Iterator[BatchResult]:
        if isinstance(X, Batch):  # One batch, from BatchScoring.
            return iter([self.evaluation_step((X, None), training).to(device)])
        return super().forward_iter(X, training, device)

    def predict(self, X: Any) -> Array:
        """Return the terminal values less their replication errors, for scoring callbacks."""
        equation = self.module_.equation
        values = torch.cat([step.target - step.residual for step in self.forward_iter(X)]).detach()
        values = (equation.level + equation.scale * values.to(equation.level)).cpu().numpy()
        return values if equation.is_system else values[:, 0]

    def score(self, X: Any, y: Any) -> float:
        return float(r2_score(y, self.predict(X)))

    def get_iterator(self, dataset: SegmentDataset, training: bool = False) -> Shuffled | Sweep:
        if not training:
            return Sweep(dataset)
        options = self.get_params_for("iterator_train")
        options |= {"seed": self.seed, "history": self.history, "n_halved": self.n_pilot}
        options["end"] = self.end
        return Shuffled(dataset, self.batch_size, **options)

    def fit_loop(self, *args: Any, **kwargs: Any) -> "SolverNet":
        try:
            super().fit_loop(*args, **kwargs)
        except _Finished:
            pass
        except KeyboardInterrupt as interrupt:
            self.interrupted = not _raised_by_early_stopping(interrupt.__traceback__)
        except NotFiniteError as error:
            raise NotFiniteError(f"{error} Training may have diverged. {_CURE}") from None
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


def make_net(scheme: Any, device: Any, history: list[Any], **options: Any) -> SolverNet:
    """Return an initialised net around `scheme`, whose history starts as a copy of `history`."""
    settings = {"verbose": 0, "callbacks__print_log": None} | options
    optimizer = _OPTIMIZERS[scheme.optimizer]
    net = SolverNet(scheme, SchemeLoss, optimizer=optimizer, device=device, **settings).initialize()
    net.history = History(map(dict, history))
    return net


def plain(value: Any) -> Any:
    """Return `value` in built-in types alone, whatever users' callbacks have recorded in it."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if isinstance(value, bool | int | float | str | None) else repr(value)
