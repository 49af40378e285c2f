"""Setting skorch up for one fit."""

from typing import TYPE_CHECKING, Any

import joblib
import numpy as np
import torch
from skorch.callbacks import LRScheduler
from skorch.helper import predefined_split
from skorch.history import History

from sigbsde._types import Array
from sigbsde.signatures._segments import Segments
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import replicate
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.training._callbacks import Annealing, Monitor, Progress, Stop, Threshold
from sigbsde.solver.training._checkpoint import Checkpoint
from sigbsde.solver.training._net import SchemeLoss, SolverNet

if TYPE_CHECKING:
    from sigbsde.solver._regressor import BSDESolverRegressor

_N_MONITORED = 1024
# The settings that have no bearing on the answer, or that are compared by what they compute.
_NOT_IDENTITY = {
    "callbacks", "checkpoint_dir", "device", "driver", "obstacle", "verbose", "warm_start",
}  # fmt: skip


def make_net(scheme: Scheme, device: Any, history: list[Any], **options: Any) -> SolverNet:
    """An initialised net around `scheme`, whose history begins with these rows."""
    net = SolverNet(
        scheme,
        SchemeLoss,
        optimizer=scheme.optimizer,
        device=device,
        verbose=0,
        **options,
    ).initialize()
    net.history = History(history)
    return net


def train(
    solver: "BSDESolverRegressor",
    fitted: dict[str, Any],
    segments: Segments,
    targets: Array,
    held_out: Array,
    previous: SolverNet | None,
) -> tuple[SolverNet, list[float]]:
    """Return the trained net, and the held-out residual before training and after each epoch.

    `previous` is the net to continue from, which is left as it is.
    """
    scales = fitted["scales"]
    training = SegmentDataset(segments, targets, scales, np.flatnonzero(~held_out))
    rows = np.flatnonzero(held_out)
    monitored = SegmentDataset(segments, targets, scales, rows[:: -(-len(rows) // _N_MONITORED)])
    history = [] if previous is None else list(previous.history)
    first_epoch = len(history)

    checkpoint, saved = None, None
    if solver.checkpoint_dir is not None:
        identity = _identity(solver, fitted, training, history)
        checkpoint = Checkpoint(solver.checkpoint_dir, identity, first_epoch)
        if (saved := checkpoint.read()) is not None:
            fitted["seed"], history = saved["seed"], saved["history"]
        checkpoint.seed = fitted["seed"]

    scheme = build_scheme(fitted, solver.driver, solver.obstacle)
    untrained = float(np.sqrt(np.mean(replicate(scheme, monitored)[1] ** 2)))
    if previous is not None:
        scheme.load_state_dict(previous.module_.state_dict())

    schedule = (Annealing if scheme.anneals else Threshold)(
        first_epoch, solver.max_epochs, solver.batches_per_epoch, solver.tol
    )
    users = list(solver.callbacks or [])
    net = make_net(
        scheme,
        solver.device,
        history,
        lr=scheme.learning_rate if solver.lr is None else solver.lr,
        max_epochs=first_epoch + solver.max_epochs - len(history),
        batch_size=solver.batch_size,
        iterator_train__n_batches=solver.batches_per_epoch,
        iterator_train__seed=fitted["seed"],
        train_split=predefined_split(monitored),
        callbacks=[
            ("sigbsde_monitor", Monitor(scales["level"], scales["scale"])),
            *([] if _sets_the_rate(users) else [("sigbsde_schedule", schedule)]),
            ("sigbsde_progress", Progress(first_epoch, solver.max_epochs, solver.verbose)),
            *([("sigbsde_checkpoint", checkpoint)] if checkpoint else []),
            *users,
            ("sigbsde_stop", Stop(schedule)),
        ],
    )
    if saved is not None:
        net.module_.load_state_dict(saved["weights"])
        net.optimizer_.load_state_dict(saved["optimizer"])
    try:
        if not schedule.is_finished(net):
            with torch.enable_grad():
                net.partial_fit(training, None)
    finally:
        net.train_split = None  # It holds the data.
    residuals = [row["residual"] for row in list(net.history) if "residual" in row]
    return net, [untrained, *residuals]


def _sets_the_rate(callbacks: list[Any]) -> bool:
    return any(
        isinstance(c[1] if isinstance(c, tuple | list) else c, LRScheduler) for c in callbacks
    )


@torch.no_grad()
def _identity(
    solver: "BSDESolverRegressor", fitted: dict[str, Any], data: SegmentDataset, history: list[Any]
) -> dict[str, Any]:
    """Hashes of all that decides a fit's answer."""
    settings = solver.get_params(deep=False)
    parts = {name: value for name, value in settings.items() if name not in _NOT_IDENTITY}
    # A function is known by its values, since its code may read variables that have changed.
    equation = build_scheme(fitted, solver.driver, solver.obstacle).equation
    x, generator = data[:64][0]["x"], torch.Generator().manual_seed(0)
    shape = (*x.shape[:2], len(equation.level), 1 + fitted["n_brownian"])
    point = 0.1 * torch.randn(shape, generator=generator, dtype=x.dtype)
    parts["driver"] = equation.drift(equation.node_times, x, point[..., 0], point[..., 1:]).numpy()
    parts["obstacle"] = equation.exercise_values(x).numpy()
    parts["paths"] = (fitted["times"], dict(sorted(data.segments._fields.items())))
    parts["y"] = data.targets
    parts["earlier training"] = [row.get("valid_loss") for row in history]
    return {name: joblib.hash(value) for name, value in parts.items()}
