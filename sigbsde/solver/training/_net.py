"""The skorch net that trains a scheme."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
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
from sigbsde.solver._batches import Batch, SegmentDataset, Sweep
from sigbsde.solver.schemes._scheme import BatchResult
from sigbsde.solver.training._shuffling import Shuffled
from sigbsde.solver.training._soap import SOAP

# What a scheme may name. SOAP leaves a smaller residual than Adam, most of all with many states.
_OPTIMIZERS = {"soap": SOAP, "adam": torch.optim.Adam}
_CURE = "Lower lr, or check that the driver is defined for every y and z and not too steep."


class _Finished(Exception):
    """Leaves skorch's loop."""


class SolverNet(NeuralNet):
    """Takes whole batches, and lets Ctrl-C through, which skorch would take for a normal end."""

    interrupted = False
    #: How many of the history's rows are from earlier fits.
    first_epoch = 0
    #: The seed of the batches' order.
    seed = 0
    #: The epochs of the pilot run, which take half batches.
    n_pilot = 0
    #: Says before each epoch whether training is over.
    is_finished: Callable[["SolverNet"], bool] | None = None
    #: The reading of `time.monotonic` at which training is cut short.
    end = math.inf

    def notify(self, method_name: str, **kwargs: Any) -> None:
        if method_name == "on_epoch_begin":
            is_late = self.own_rows() and time.monotonic() > self.end
            if is_late or (self.is_finished and self.is_finished(self)):
                raise _Finished
            self.module_.n_steps = (len(self.history) + 1) * self.iterator_train__n_batches
        super().notify(method_name, **kwargs)

    def infer(self, x: Any, **fit_params: Any) -> BatchResult:
        return self.module_(x.to(torch.device(self.device)))

    def get_loss(self, y_pred: BatchResult, y_true: Any, *args: Any, **kwargs: Any) -> Tensor:
        """Return the loss that the scheme has computed itself, unless training has diverged."""
        if not y_pred.loss.isfinite():
            raise FloatingPointError(f"Training diverged: the loss is not finite. {_CURE}")
        return y_pred.loss

    def own_rows(self) -> list[dict[str, Any]]:
        return list(self.history)[self.first_epoch :]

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

    def get_iterator(self, dataset: SegmentDataset, training: bool = False) -> Iterable[Any]:
        return _Epochs(self, dataset) if training else Sweep(dataset)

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
        super().partial_fit(*args, **kwargs)
        if self.interrupted:
            raise KeyboardInterrupt
        return self


class _Epochs:
    """Each iteration over it gives the next epoch's training batches."""

    def __init__(self, net: SolverNet, dataset: SegmentDataset) -> None:
        self.net, self.shuffled = net, Shuffled(dataset, net.seed, net.device)

    def __iter__(self) -> Iterator[Any]:
        net = self.net
        epoch, n_batches = max(len(net.history) - 1, 0), net.iterator_train__n_batches
        size = math.ceil(net.batch_size / 2) if epoch < net.n_pilot else net.batch_size
        for batch in self.shuffled.batches(range(epoch * n_batches, (epoch + 1) * n_batches), size):
            yield batch
            if time.monotonic() > net.end:
                return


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
    net = SolverNet(
        scheme, nn.Identity, optimizer=optimizer, device=device, **settings
    ).initialize()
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
