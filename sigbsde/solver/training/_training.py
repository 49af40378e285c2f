"""Setting skorch up for one fit."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np
import torch
from skorch.callbacks import LoadInitState, LRScheduler, PrintLog
from skorch.helper import predefined_split
from skorch.history import History

from sigbsde._types import Array, Verbose
from sigbsde.features._features import Features
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset, paths_a_batch
from sigbsde.solver._inference import replicate
from sigbsde.solver._state import Design
from sigbsde.solver._trust_region import trust_region
from sigbsde.solver.networks._own import OwnNetwork, seeded
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.training import _user_callbacks
from sigbsde.solver.training._callbacks import Monitor, Progress, Reseed
from sigbsde.solver.training._checkpoint import Checkpoint
from sigbsde.solver.training._levelling import levelled
from sigbsde.solver.training._net import SolverNet, make_net
from sigbsde.solver.training._pilot_run import lstms_of, pilot_epochs
from sigbsde.solver.training._schedule import Annealing, Threshold

# Held-out paths scored after each epoch. More steadies the schedule's decisions, and takes longer.
_N_MONITORED = 1024


@dataclass(frozen=True)
class TrainingSettings:
    """The solver's settings that training reads."""

    max_epochs: int
    batches_per_epoch: int
    batch_size: int | None
    lr: float | None
    tol: float
    checkpoint_dir: Any
    callbacks: Any
    device: Any
    verbose: Verbose
    random_state: Any


def train(
    plan: TrainingSettings,
    design: Design,
    features: Features,
    targets: Array,
    held_out: Array,
    previous: tuple[SolverNet, Design] | None,
    end: float,
    is_pilot: bool = False,
) -> tuple[SolverNet, Design, list[float]]:
    """Return the net, its design, and the held-out residual at first and after each epoch.

    `previous` is the net to continue from, which is left as it is. Training is cut short once
    `time.monotonic` passes `end`. With `is_pilot`, all the epochs are a pilot run.
    """
    scales = design.scales
    training = SegmentDataset(features, targets, scales, np.flatnonzero(~held_out))
    rows = np.flatnonzero(held_out)
    monitored = SegmentDataset(features, targets, scales, rows[:: -(-len(rows) // _N_MONITORED)])
    scheme = build_scheme(design)
    untrained = float(np.sqrt(np.mean(replicate(scheme, monitored)[1] ** 2)))
    scheme.region = trust_region(scheme.equation, training)
    scheme.reads_z = scheme.equation.reads_z(monitored[:64][0].x, features.n_noises)
    if np.ptp(features.x[:, 0], axis=0).any():  # Then Y0 is the network's own value.
        scheme.start_weight = design.grid.n_segments
    users, already_loaded = _user_callbacks.named(plan.callbacks), []
    earlier, old = previous or (None, design)
    if earlier is not None:
        rows = old.grid.node_times.searchsorted(design.grid.node_times + old.grid.slack) - 1
        n_before = len(design.lead.times) if design.lead else 0
        rows = np.append(np.arange(n_before), n_before + rows)
        scheme.load_state_dict(stretched(earlier.module_.state_dict(), scheme.state_dict(), rows))
        already_loaded = _user_callbacks.of_kind(earlier.callbacks_, LoadInitState)

    batch_size, n_pilot = paths_a_batch(plan.batch_size, design.grid.n_segments), 0
    is_scheduled = not _user_callbacks.of_kind(users, LRScheduler)
    schedule: Annealing | Threshold = Threshold(plan.max_epochs, plan.tol)
    if scheme.anneals:
        if is_pilot:
            n_pilot = plan.max_epochs * is_scheduled
        elif is_scheduled and plan.tol > 0 and previous is None:
            n_pilot = pilot_epochs(scheme, training, plan.max_epochs, plan.batches_per_epoch)
        for network in lstms_of(scheme) if n_pilot else ():
            network.silence()
        schedule = Annealing(
            plan.max_epochs, plan.batches_per_epoch, plan.tol, n_pilot, plan.lr is None
        )
    checkpoint = None if plan.checkpoint_dir is None else Checkpoint(plan.checkpoint_dir)
    catch_up, is_own = _user_callbacks.CatchUp(), isinstance(scheme.network, OwnNetwork)
    callbacks = [
        ("sigbsde_monitor", Monitor(scales.level, scales.scale)),
        ("sigbsde_schedule", schedule if is_scheduled else None),
        ("sigbsde_reseed", Reseed() if is_own else None),
        ("sigbsde_progress", Progress(plan.max_epochs, plan.verbose)),
        *users,
        ("sigbsde_catch_up", catch_up),
        ("sigbsde_checkpoint", checkpoint),
    ]
    with (
        _user_callbacks.any_torch_scheduler(users),
        seeded(design.seed) if is_own else nullcontext(),
    ):
        net = make_net(
            scheme,
            plan.device,
            [] if earlier is None else earlier.history,
            lr=scheme.learning_rate if plan.lr is None else plan.lr,
            max_epochs=plan.max_epochs,
            batch_size=batch_size,
            iterator_train__n_batches=plan.batches_per_epoch,
            train_split=predefined_split(monitored),
            callbacks=callbacks,
            verbose=int(bool(_user_callbacks.of_kind(users, PrintLog))),
        )
        net.is_finished, net.n_pilot, net.end = schedule.is_finished, n_pilot, end
        try:
            _user_callbacks.load_initial_state(net, already_loaded)
            net.first_epoch, net.seed, saved = len(net.history), design.seed, None
            if checkpoint is not None:
                identity = _identity(plan, design, scheme, training, net.history)
                saved = checkpoint.open(identity, net.first_epoch)
            if saved is not None:
                net.module_.load_state_dict(saved["weights"])
                net.optimizer_.load_state_dict(saved["optimizer"])
                net.history, net.seed = History(saved["history"]), saved["seed"]
                catch_up.stopping = saved["stopping"]
            if saved is None or not saved["finished"]:
                net.reset_rates()
                left = 0 if schedule.is_finished(net) else plan.max_epochs - len(net.own_rows())
                net.partial_fit(training, None, epochs=left)
                if checkpoint is not None:  # Callbacks may have gone back to better weights.
                    checkpoint.write(net, finished=True)
        finally:
            net.train_split = None  # It holds the data.
    if isinstance(scheme.network, OwnNetwork):
        scheme.network.check_causal()  # Weights that began at zero hid it until now.
    residuals = [row["residual"] for row in list(net.history) if "residual" in row]
    scales = levelled(scheme, training, len(net.own_rows()) * plan.batches_per_epoch * batch_size)
    return net, replace(design, seed=net.seed, scales=scales), [untrained, *residuals]


def stretched(weights: dict[str, Any], like: dict[str, Any], rows: Array) -> dict[str, Any]:
    """Return `weights` for other nodes: those with a row for each node take the given `rows`."""
    return {
        name: old[rows] if isinstance(old, torch.Tensor) and old.shape != like[name].shape else old
        for name, old in weights.items()
    }


@torch.no_grad()
def _identity(
    plan: TrainingSettings, design: Design, scheme: Scheme, data: SegmentDataset, history: list[Any]
) -> dict[str, Any]:
    """Return hashes of all that decides a fit's answer, to match a checkpoint against."""
    names = ("max_epochs", "batches_per_epoch", "batch_size", "lr", "tol", "random_state")
    parts = {name: getattr(plan, name) for name in names} | design.structure
    # A callable is known by its code and variables, and by some values in case it reads a file.
    equation = scheme.equation
    x, generator = data[:64][0].x, torch.Generator().manual_seed(0)
    shape = (*x.shape[:2], len(equation.level), 1 + data.features.n_noises)
    point = 0.1 * torch.randn(shape, generator=generator, dtype=x.dtype)
    x, point = x.to(equation.level), point.to(equation.level)
    parts["driver"] = (
        equation.drift(equation.node_times, x, point[..., 0], point[..., 1:]).cpu().numpy()
    )
    features, driver = data.features, design.bsde.driver
    parts["driver"] = parts["driver"], driver and driver.fingerprint()
    own: Any = features.payments.without(lambda event: not event.reads_x)
    if own.events:
        parts["obstacle"] = own.amounts, own.events[0].payoff.fingerprint()
    if (others := features.payments.without(lambda event: event.reads_x)).events:
        kinds = [(type(event).__name__, event.by, event.rights) for event in others.events]
        parts["events"] = others.amounts, others.is_due, kinds
    arrays = {"signature": features.signature, "x": features.x} | vars(features.driving)
    arrays = {name: arrays[name] for name in sorted(arrays) if arrays[name] is not None}
    parts["paths"] = design.grid.times, arrays
    parts["y"] = data.targets
    parts["earlier training"] = [row.get("valid_loss") for row in history]
    return {name: joblib.hash(value) for name, value in parts.items()}
