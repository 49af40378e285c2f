"""Setting skorch up for one fit."""

from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np
import torch
from skorch.callbacks import LRScheduler
from skorch.helper import predefined_split
from skorch.history import History

from sigbsde._types import Array, Verbose
from sigbsde.signatures._features import Features
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import replicate
from sigbsde.solver._state import Design
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.training._callbacks import Annealing, Monitor, Progress, Stop, Threshold
from sigbsde.solver.training._checkpoint import Checkpoint
from sigbsde.solver.training._net import SchemeLoss, SolverNet
from sigbsde.solver.training._soap import Soap

_N_MONITORED = 1024
OPTIMIZERS = {"soap": Soap, "adam": torch.optim.Adam}


@dataclass(frozen=True)
class Plan:
    """The solver's settings that training reads."""

    max_epochs: int
    batches_per_epoch: int
    batch_size: int
    lr: float | None
    tol: float
    checkpoint_dir: Any
    callbacks: Any
    device: Any
    verbose: Verbose
    random_state: Any


def make_net(scheme: Scheme, device: Any, history: list[Any], **options: Any) -> SolverNet:
    """An initialised net around `scheme`, whose history begins with these rows."""
    net = SolverNet(
        scheme,
        SchemeLoss,
        optimizer=OPTIMIZERS[scheme.optimizer],
        device=device,
        verbose=0,
        **options,
    ).initialize()
    net.history = History(history)
    return net


def train(
    plan: Plan,
    design: Design,
    features: Features,
    targets: Array,
    held_out: Array,
    previous: SolverNet | None,
) -> tuple[SolverNet, Design, list[float]]:
    """Return the net, its design, and the held-out residual at first and after each epoch.

    `previous` is the net to continue from, which is left as it is.
    """
    scales = design.scales
    training = SegmentDataset(features, targets, scales, np.flatnonzero(~held_out))
    rows = np.flatnonzero(held_out)
    monitored = SegmentDataset(features, targets, scales, rows[:: -(-len(rows) // _N_MONITORED)])
    history = [] if previous is None else list(previous.history)
    first_epoch = len(history)

    checkpoint, saved = None, None
    if plan.checkpoint_dir is not None:
        identity = _identity(plan, design, training, history)
        checkpoint = Checkpoint(plan.checkpoint_dir, identity, first_epoch)
        if (saved := checkpoint.read()) is not None:
            design, history = replace(design, seed=saved["seed"]), saved["history"]
        checkpoint.seed = design.seed

    scheme = build_scheme(design)
    untrained = float(np.sqrt(np.mean(replicate(scheme, monitored)[1] ** 2)))
    if previous is not None:
        scheme.load_state_dict(previous.module_.state_dict())

    schedule = (Annealing if scheme.anneals else Threshold)(
        first_epoch, plan.max_epochs, plan.batches_per_epoch, plan.tol
    )
    users = list(plan.callbacks or [])
    net = make_net(
        scheme,
        plan.device,
        history,
        lr=scheme.learning_rate if plan.lr is None else plan.lr,
        max_epochs=first_epoch + plan.max_epochs - len(history),
        batch_size=plan.batch_size,
        iterator_train__n_batches=plan.batches_per_epoch,
        iterator_train__seed=design.seed,
        train_split=predefined_split(monitored),
        callbacks=[
            ("sigbsde_monitor", Monitor(scales.level, scales.scale)),
            *([] if _sets_the_rate(users) else [("sigbsde_schedule", schedule)]),
            ("sigbsde_progress", Progress(first_epoch, plan.max_epochs, plan.verbose)),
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
    return net, design, [untrained, *residuals]


def _sets_the_rate(callbacks: list[Any]) -> bool:
    return any(
        isinstance(c[1] if isinstance(c, tuple | list) else c, LRScheduler) for c in callbacks
    )


@torch.no_grad()
def _identity(
    plan: Plan, design: Design, data: SegmentDataset, history: list[Any]
) -> dict[str, Any]:
    """Hashes of all that decides a fit's answer."""
    names = ("max_epochs", "batches_per_epoch", "batch_size", "lr", "tol", "random_state")
    parts = {name: getattr(plan, name) for name in names} | design.structure
    # A callable is known by its code and variables, and by some values in case it reads a file.
    equation = build_scheme(design).equation
    x, generator = data[:64][0]["x"], torch.Generator().manual_seed(0)
    shape = (*x.shape[:2], len(equation.level), 1 + design.n_brownian)
    point = 0.1 * torch.randn(shape, generator=generator, dtype=x.dtype)
    parts["driver"] = equation.drift(equation.node_times, x, point[..., 0], point[..., 1:]).numpy()
    parts["obstacle"] = equation.exercise_values(x).numpy()
    for name in ("driver", "obstacle"):
        function = getattr(design.contract, name)
        parts[name] = parts[name], function and function.fingerprint()
    parts["paths"] = (design.grid.times, dict(sorted(data.features.arrays.items())))
    parts["y"] = data.targets
    parts["earlier training"] = [row.get("valid_loss") for row in history]
    return {name: joblib.hash(value) for name, value in parts.items()}
