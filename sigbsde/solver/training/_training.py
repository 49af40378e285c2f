"""Setting skorch up for one fit."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from skorch.callbacks import LRScheduler, PrintLog
from skorch.helper import predefined_split

from sigbsde._types import Array, Verbose
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset, paths_a_batch
from sigbsde.solver._bounds import trust_region
from sigbsde.solver._inference import batches, rms_residual
from sigbsde.solver._state import Design, Scales
from sigbsde.solver.networks._own import OwnNetwork, seeded
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.training import _user_callbacks
from sigbsde.solver.training._callbacks import Monitor, Progress, Reseed
from sigbsde.solver.training._checkpoint import Checkpoint, identity_of
from sigbsde.solver.training._net import SolverNet, make_net
from sigbsde.solver.training._pilot_run import lstms_of, pilot_epochs
from sigbsde.solver.training._schedule import Annealing, is_below

# Held-out paths scored after each epoch. More steadies the schedule's decisions, and takes longer.
_N_MONITORED = 1024
# Levelling reads one path for so many that training drew. Fewer would be less noisy, and slower.
_DRAWS_A_PATH = 24
# With fewer of those paths, their noise cannot be judged.
_FEWEST_LEVELLED = 500


class TrainingSettings(Protocol):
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
    settings: TrainingSettings,
    design: Design,
    data: SegmentDataset,
    held_out: Array,
    previous: tuple[SolverNet, Design] | None,
    end: float,
    is_pilot: bool,
) -> tuple[SolverNet, Design, list[float]]:
    """Return the net, its design, and the held-out residual at first and after each epoch.

    The arguments are those of `train_network`.
    """
    training, rows = data.of_rows(np.flatnonzero(~held_out)), np.flatnonzero(held_out)
    monitored = data.of_rows(rows[:: -(-len(rows) // _N_MONITORED)])
    scheme = build_scheme(design)
    untrained = rms_residual(scheme, monitored)
    region = trust_region(scheme.equation, training)
    scheme.region = None if region is None else region.to(settings.device)
    scheme.reads_z = scheme.equation.reads_z(monitored[:64][0].x, data.features.n_noises)
    if np.ptp(data.features.x[:, 0], axis=0).any():  # Then Y0 is the network's own value.
        scheme.start_weight = design.grid.n_segments
    earlier, old = previous or (None, design)
    if earlier is not None:
        rows = old.grid.node_times.searchsorted(design.grid.node_times + old.grid.slack) - 1
        n_before = len(design.lead.times) if design.lead else 0
        rows = np.append(np.arange(n_before), n_before + rows)
        load_weights(scheme, earlier.module_.state_dict(), rows)

    users, n_pilot = _user_callbacks.checked(settings.callbacks), 0
    n_epochs, n_batches = settings.max_epochs, settings.batches_per_epoch
    is_scheduled = not _user_callbacks.of_kind(users, LRScheduler)
    if scheme.anneals and is_scheduled and is_pilot:
        n_pilot = n_epochs
    elif scheme.anneals and is_scheduled and settings.tol > 0 and earlier is None:
        n_pilot = pilot_epochs(scheme, training, n_epochs, n_batches)
    for network in lstms_of(scheme) if n_pilot else ():
        network.silence()
    schedule = Annealing(n_epochs, n_batches, settings.tol, settings.lr is None)
    checkpoint = None if settings.checkpoint_dir is None else Checkpoint(settings.checkpoint_dir)
    is_own = isinstance(scheme.network, OwnNetwork)
    callbacks = [
        ("sigbsde_monitor", Monitor(design.scales)),
        ("sigbsde_schedule", schedule if is_scheduled and scheme.anneals else None),
        ("sigbsde_reseed", Reseed() if is_own else None),
        ("sigbsde_progress", Progress(settings.verbose)),
        *users,
        ("sigbsde_guard", _user_callbacks.Guard()),
        ("sigbsde_checkpoint", checkpoint),
    ]
    with (
        _user_callbacks.any_torch_scheduler(users),
        seeded(design.seed) if is_own else nullcontext(),
    ):
        net = make_net(
            scheme,
            settings.device,
            [] if earlier is None else earlier.history,
            lr=scheme.learning_rate if settings.lr is None else settings.lr,
            max_epochs=n_epochs,
            batch_size=paths_a_batch(settings.batch_size, design.grid.n_segments),
            iterator_train__n_batches=n_batches,
            train_split=predefined_split(monitored),
            callbacks=callbacks,
            verbose=int(bool(_user_callbacks.of_kind(users, PrintLog))),
        )
        _user_callbacks.load_initial_state(net, earlier)
        net.first_epoch, net.seed, net.end = len(net.history), design.seed, end
        net.n_pilot = n_pilot
        net.is_finished = (
            schedule.is_finished if scheme.anneals else partial(is_below, settings.tol)
        )
        is_done = checkpoint and checkpoint.resume(
            net, identity_of(net, settings, design, training)
        )
        if not is_done:
            net.partial_fit(training, None, epochs=n_epochs - len(net.own_rows()))
        net.train_split = None  # It holds the data.
    if isinstance(scheme.network, OwnNetwork):
        scheme.network.check_causal()  # Weights that began at zero hid it until now.
    residuals = [row["residual"] for row in list(net.history) if "residual" in row]
    scales = _levelled(scheme, training, len(net.own_rows()) * n_batches * net.batch_size)
    return net, replace(design, seed=net.seed, scales=scales), [untrained, *residuals]


def load_weights(scheme: Scheme, weights: dict[str, Any], rows: Array) -> None:
    """Load `weights` from other nodes: those with a row for each node take the given `rows`."""
    own = scheme.state_dict()
    for name, old in weights.items():
        own[name] = old[rows] if torch.is_tensor(old) and old.shape != own[name].shape else old
    scheme.load_state_dict(own)


@torch.no_grad()
def _levelled(scheme: Scheme, training: SegmentDataset, n_drawn: int) -> Scales:
    """Add the mean error at each node to the `scheme`'s trend, and return the new scales.

    The optimiser divides each gradient by its recent size, so rare large residuals count for too
    little, and V ends about 0.1 % off its level. Each mean is shrunk by its noise.
    """
    scales = training.scales
    rows = training.rows[:: max(1, len(training) * _DRAWS_A_PATH // max(n_drawn, 1))]
    if len(rows) < _FEWEST_LEVELLED or training.features.payments.events or not scheme.is_corrected:
        return scales
    some = batches(scheme, training.of_rows(rows))
    errors = torch.cat([scheme.later(batch)[0][:, :-1] for batch in some]).cpu()
    mean, noise = errors.mean(dim=0), errors.var(dim=0) / len(errors)
    shifts = (mean * (1 - 4 * noise / mean.square()).clamp(min=0)).nan_to_num(0, 0, 0).numpy()
    trend = scales.trend + np.pad(shifts, [(0, 1), (0, 0)])
    scheme.trend.copy_(torch.from_numpy(trend))
    return replace(scales, trend=trend)
