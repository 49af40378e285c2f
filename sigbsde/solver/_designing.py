"""From a solver's parameters and its data to a `Design`."""

from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._arrays import checked_device
from sigbsde._checks import as_seed, check_between, check_choice, check_count
from sigbsde._types import Array
from sigbsde.contract._contract import Contract
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.contract._schedule import holds
from sigbsde.features._features import Features
from sigbsde.solver._assembly import SCHEMES
from sigbsde.solver._bounds import implied_bounds
from sigbsde.solver._equation import Equation
from sigbsde.solver._exchangeable_states import find_exchangeable_states
from sigbsde.solver._scaling import measure_scales
from sigbsde.solver._state import BSDE, Design
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver.networks._registry import SHARING, choose_network

NETWORK_PREFIX = "network__"
# Exercise at any time is extrapolated from every fourth node, which needs one before maturity.
_MIN_AMERICAN_SEGMENTS = 5


def check_parameters(solver: Any) -> None:
    check_choice("scheme", solver.scheme, SCHEMES)
    check_count("lstm_size", solver.lstm_size, 0)
    for name in ("max_epochs", "batches_per_epoch"):
        check_count(name, getattr(solver, name))
    checked_device(solver.device, needs_float64=False)
    check_between("validation_fraction", solver.validation_fraction, 0, 1)
    if solver.batch_size is not None:
        check_count("batch_size", solver.batch_size)
    if solver.lr is not None:
        check_between("lr", solver.lr)
    if solver.tol != 0:
        check_between("tol", solver.tol)
    if solver.driver is not None and not callable(solver.driver):
        raise TypeError(f"driver must be a callable or None, got {solver.driver!r}.")


def left_out(solver: Any, contract: Contract) -> list[str]:
    """Say which parts of the paths' problem the solver was not given."""
    doubts = []
    if contract.has_driver and solver.driver is None:
        doubts.append(
            "These paths come from a problem with a driver, and the solver has none, so it leaves "
            "out the discounting and all else that the driver does. Use pipeline_for(problem), or "
            "pass driver=problem.driver."
        )
    if contract.x_events and solver.obstacle is None:
        doubts.append(
            "These paths come from a problem with early exercise, and the solver has no "
            "obstacle, so it prices the contract without that right. Use pipeline_for(problem), or "
            "pass obstacle=problem.obstacle and exercise_times=problem.exercise_times."
        )
    has_instants = np.isin(contract.market.ex_dates, contract.payoff_jumps).all()
    if isinstance(solver.exercise_times, str) and not has_instants:
        doubts.append(
            "These paths were simulated without the instant before each dividend, so exercise at "
            "any time misses it. State the exercise in the FBSDE, and simulate that."
        )
    return doubts


def new_bsde(solver: Any, features: Features, targets: Array) -> BSDE:
    """Return the solver's equation on these paths, with its callables as they are now."""
    grid, contract, constants = features.grid, features.contract, features.constants
    events, is_american = contract.events, contract.is_american
    rights = [event for event in events if event.is_decision]
    if is_american and grid.n_segments < _MIN_AMERICAN_SEGMENTS:
        raise ValueError(
            f"Exercise at any time needs at least {_MIN_AMERICAN_SEGMENTS} segments, and does "
            "well with 40. Raise n_segments."
        )
    if events and not SCHEMES[solver.scheme].allows_events:
        raise ValueError(
            f"scheme={solver.scheme!r} has no early exercise, no knock-out and no other event. "
            "Use 'chaos'."
        )
    if features.jumps is not None and not SCHEMES[solver.scheme].jump_terms:
        raise ValueError(f"scheme={solver.scheme!r} has no jumps. Use 'chaos'.")

    def nodes_at(dates: list[Array]) -> tuple[int, ...]:
        return tuple(grid.nodes_at(np.concatenate([(), *dates])).tolist())

    dates = [event.dates for event in events]
    fixings = contract.fixings[holds(grid.node_times, contract.fixings)]
    payments = features.payments
    is_open = payments.is_due[:, :, [event.is_continuous for event in payments.events]]
    return BSDE(
        driver=constants.capture(solver.driver, "driver", 4),
        n_equations=targets[0].size,
        is_system=targets.ndim == 2,
        decisions=nodes_at([grid.node_times] if is_american else [r.dates for r in rights]),
        is_american=is_american,
        kinks=nodes_at([*dates, contract.market.ex_dates, fixings]),
        payoff_jumps=nodes_at([contract.jumps_on(grid.times)]),
        parameters=features.layout.parameters,
        jumps=features.jumps,
        jump_rate=_jump_rate(features),
        market=features.layout.market,
        parties=tuple(sorted({str(right.by) for right in rights})),
        n_regimes=n_regimes_of(events),
        is_game=contract.is_game,
        has_trigger=bool((is_open != is_open[:1]).any()),
        x_events=contract.x_events,
    )


def new_design(
    solver: Any, bsde: BSDE, features: Features, targets: Array, training_rows: Array
) -> Design:
    raw = Equation(bsde, features.grid.node_times)
    columns = targets.reshape(len(targets), -1)
    scales = measure_scales(features, columns, training_rows, raw)
    layers = np.atleast_1d(np.asarray(solver.hidden_layer_sizes, dtype=object))
    sizes = {
        "lstm_size": int(solver.lstm_size),
        "hidden_layer_sizes": tuple(check_count("hidden_layer_sizes", n) for n in layers),
    }
    if features.exits is not None:
        _check_exits(features, Equation(bsde, features.grid.node_times, scales.level, scales.scale))
    own = {name.removeprefix(NETWORK_PREFIX): v for name, v in network_params(vars(solver)).items()}
    scheme = SCHEMES[solver.scheme]
    exchangeable = None
    if scheme.shared_terms:
        exchangeable = find_exchangeable_states(features, columns, training_rows, scales)
    network = choose_network(solver.network, sizes, own, exchangeable is not None)
    shares = (network.name, network.version) in SHARING
    has_squares = features.model_remembers and 0 in features.layout.integrated(features.n_brownian)
    return Design(
        scheme=solver.scheme,
        noise_terms=scheme.noise_terms
        + scheme.shared_terms * shares
        + scheme.memory_terms * has_squares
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
        model_remembers=features.model_remembers,
        digest=features.digest,
    )


def continued(old: Design, new: Design) -> Design:
    """Return the design of a warm start, which keeps all that gives the weights their meaning."""
    before, after, scales = old.structure, new.structure, old.scales
    lengths, new_lengths = old.grid.lengths, new.grid.lengths
    if len(lengths) != len(new_lengths) or not np.allclose(lengths, new_lengths):  # As in `solve`.
        del before["exercise_times"]
        ratio = new.scales.scale / scales.scale
        scales = replace(
            scales,
            trend=(new.scales.level - scales.level) / scales.scale + new.scales.trend * ratio,
            flows=new.scales.flows * ratio,
            segment_gain=new.scales.segment_gain,
            signature_centre=new.scales.signature_centre,
            signature_gain=new.scales.signature_gain,
        )
    if changed := [name for name in before if name in after and before[name] != after[name]]:
        raise ValueError(f"warm_start cannot continue with another {', '.join(changed)}.")
    return replace(
        new,
        layout=new.layout._replace(n_locked_in=old.layout.n_locked_in),
        bsde=replace(new.bsde, jump_rate=old.bsde.jump_rate),
        noise_terms=old.noise_terms,
        network=old.network,
        scales=scales,
        exchangeable=old.exchangeable,
        lead=old.lead,
    )


def network_params(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name.startswith(NETWORK_PREFIX)}


def _jump_rate(features: Features) -> float:
    if features.jumps is None:
        return 1.0
    return float(max(features.jumps.rates(features.x).mean(), 1 / features.grid.lengths.sum()))


def _check_exits(features: Features, equation: Equation) -> None:
    assert features.stopped is not None
    segments = features.stopped.segment
    if (segments < 0).all():
        raise ValueError(
            "Every path starts at or beyond the barrier, so the contract is knocked out at once "
            f"and pays {features.stopped.exits.paid[0].squeeze()}. distance must be positive "
            "while it lives."
        )
    x = float_tensor(features.x[:16])
    if (segments != segments[:, :1]).any() and equation.is_coupled(x, features.n_noises):
        raise ValueError(
            "The driver couples equations that are knocked out at different times. Give them one "
            "distance, or solve them apart."
        )


def _is_payoff(features: Features, targets: Array) -> bool:
    """Return whether y is the problem's own payoff. A user may fit another on its paths."""
    if (payoff := features.payoff) is None or payoff.shape != targets.shape:
        return False
    return bool((np.abs(features.settled(payoff) - targets) <= 1e-6 * targets.std(axis=0)).all())
