"""From a solver's parameters and its data to a `Design`."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._checks import as_seed, check_between, check_choice, check_count
from sigbsde._types import Array
from sigbsde.callables._captured import capture
from sigbsde.features._features import Features
from sigbsde.solver._assembly import SCHEMES
from sigbsde.solver._bounds import implied_bounds
from sigbsde.solver._equation import Equation, exercise_nodes
from sigbsde.solver._exchangeable_states import find_exchangeable_states
from sigbsde.solver._scaling import measure_scales
from sigbsde.solver._state import BSDE, Design
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver.networks._registry import SHARING, choose_network

NETWORK_PREFIX = "network__"


def check_parameters(solver: Any) -> None:
    check_choice("scheme", solver.scheme, SCHEMES)
    for name in ("lstm_size", "max_epochs", "batches_per_epoch"):
        check_count(name, getattr(solver, name))
    check_between("validation_fraction", solver.validation_fraction, 0, 1)
    if solver.batch_size is not None:
        check_count("batch_size", solver.batch_size)
    if solver.lr is not None:
        check_between("lr", solver.lr)
    if solver.tol != 0:
        check_between("tol", solver.tol)
    for name in ("driver", "obstacle"):
        if (function := getattr(solver, name)) is not None and not callable(function):
            raise TypeError(f"{name} must be a callable or None, got {function!r}.")
    if solver.obstacle is not None and not SCHEMES[solver.scheme].allows_stopping:
        raise ValueError(f"scheme={solver.scheme!r} has no early exercise. Use 'chaos'.")


def new_design(solver: Any, features: Features, targets: Array, training_rows: Array) -> Design:
    if features.has_obstacle and solver.obstacle is None:
        warnings.warn(
            "These paths come from a problem with early exercise, and the solver has no "
            "obstacle, so it prices the contract without that right. Pass "
            "obstacle=problem.obstacle and exercise_times=problem.exercise_times.",
            stacklevel=5,
        )
    if features.jumps is not None and not SCHEMES[solver.scheme].jump_terms:
        raise ValueError(f"scheme={solver.scheme!r} has no jumps. Use 'chaos'.")
    dates = exercise_nodes(solver.obstacle, solver.exercise_times, features.grid)
    callables = capture(solver.driver, "driver"), capture(solver.obstacle, "obstacle")
    bsde = BSDE(
        *callables,
        dates,
        targets[0].size,
        targets.ndim == 2,
        is_american=isinstance(solver.exercise_times, str),
        events=features.events,
        parameters=features.layout.parameters,
        jumps=features.jumps,
        jump_rate=_jump_rate(features),
    )
    raw = Equation(bsde, features.grid.node_times)
    columns = targets.reshape(len(targets), -1)
    scales = measure_scales(features, columns, training_rows, raw)
    layers = np.atleast_1d(np.asarray(solver.hidden_layer_sizes, dtype=object))
    sizes = {
        "lstm_size": int(solver.lstm_size),
        "hidden_layer_sizes": tuple(check_count("hidden_layer_sizes", n) for n in layers),
    }
    if features.exits is not None:
        _check_exits(
            solver,
            features,
            Equation(bsde, features.grid.node_times, scales.level, scales.scale),
        )
    own = {name.removeprefix(NETWORK_PREFIX): v for name, v in network_params(vars(solver)).items()}
    scheme = SCHEMES[solver.scheme]
    exchangeable = (
        find_exchangeable_states(features, columns, training_rows, scales)
        if scheme.shared_terms
        else None
    )
    network = choose_network(solver.network, sizes, own, exchangeable is not None)
    shares = (network.name, network.version) in SHARING
    return Design(
        scheme=solver.scheme,
        noise_terms=scheme.noise_terms
        + scheme.shared_terms * shares
        + scheme.jump_terms * bool(features.jumps),
        network=network,
        seed=as_seed(solver.random_state),
        validation_fraction=float(solver.validation_fraction),
        grid=features.grid,
        layout=features.layout,
        n_brownian=features.n_brownian,
        bsde=bsde,
        scales=scales,
        bounds=implied_bounds(features, columns, raw, scales),
        knows_payoff=_is_payoff(features, columns),
        exchangeable=exchangeable if shares else None,
    )


def continued(old: Design, new: Design) -> Design:
    """The design of a warm start, which keeps all that gives the weights their meaning."""
    before, after, scales = old.structure, new.structure, old.scales
    if old.grid.n_segments != new.grid.n_segments:  # As `solve` refines them.
        del before["exercise_times"]
        trend = (
            new.scales.level + new.scales.scale * new.scales.trend - scales.level
        ) / scales.scale
        signature = new.scales.signature_centre, new.scales.signature_gain
        scales = replace(
            scales, trend=trend, signature_centre=signature[0], signature_gain=signature[1]
        )
    if changed := [name for name in before if name in after and before[name] != after[name]]:
        raise ValueError(f"warm_start cannot continue with another {', '.join(changed)}.")
    new = replace(new, bsde=replace(new.bsde, jump_rate=old.bsde.jump_rate))
    return replace(
        new,
        noise_terms=old.noise_terms,
        network=old.network,
        scales=scales,
        exchangeable=old.exchangeable,
    )


def network_params(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name.startswith(NETWORK_PREFIX)}


def _jump_rate(features: Features) -> float:
    if features.jumps is None:
        return 1.0
    return float(max(features.jumps.rates(features.x).mean(), 1 / features.grid.lengths.sum()))


def _check_exits(solver: Any, features: Features, equation: Equation) -> None:
    segments = features.noise["exit_segment"]
    if not SCHEMES[solver.scheme].allows_stopping:
        raise ValueError(f"scheme={solver.scheme!r} has no knock-out. Use 'chaos'.")
    if (segments < 0).all():
        raise ValueError(
            "Every path starts at or beyond the barrier, so the contract is knocked out at once "
            f"and pays {features.noise['exit_paid'][0].squeeze()}. distance must be positive while "
            "it lives."
        )
    x = float_tensor(features.x[:16])
    if (segments != segments[:, :1]).any() and equation.is_coupled(x, features.n_noises):
        raise ValueError(
            "The driver couples equations that are knocked out at different times. Give them one "
            "distance, or solve them apart."
        )


def _is_payoff(features: Features, targets: Array) -> bool:
    """A user may fit another contract on a problem's paths."""
    if (payoff := features.payoff) is None or payoff.shape != targets.shape:
        return False
    return bool((np.abs(features.settled(payoff) - targets) <= 1e-6 * targets.std(axis=0)).all())
