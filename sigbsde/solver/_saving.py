"""The solver's saved state: plain containers, NumPy arrays and packed callables."""

import copy
import pickle
import warnings
from typing import Any

import torch

from sigbsde.callables._captured import Captured
from sigbsde.callables._kept import KeptProblem
from sigbsde.contract._exercise import obstacle_events
from sigbsde.contract._grid import Grid
from sigbsde.features._features import Layout
from sigbsde.features._jump_sums import JumpLaw
from sigbsde.features._market_columns import MarketColumns
from sigbsde.saving._packing import FORMAT_VERSION, check_format, pack, unpack
from sigbsde.saving.legacy._migrations import State, migrate_solver
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._start_surface import Surface
from sigbsde.solver._state import (
    BSDE,
    Architecture,
    Bounds,
    Design,
    Estimate,
    ExchangeableStates,
    Fitted,
    Interpolation,
    MoveLimits,
    Scales,
    TrainingRange,
    ValueErrors,
)
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.training._net import make_net, plain

_CALLABLES = ("driver", "obstacle")


def to_state(attributes: dict[str, Any]) -> State:
    state = {**attributes, "format_version": FORMAT_VERSION}
    state.update({name: pack(state[name]) for name in _CALLABLES})
    own = {name: state.pop(name) for name in list(state) if name.startswith("network__")}
    if own or not isinstance(state["network"], str):
        state["own_network"] = pack(own | {"network": state.pop("network")})
    state["callbacks"] = _pack_callbacks(state["callbacks"])
    if (fitted := state.pop("_record", None)) is not None:
        net = state.pop("net_")
        weights = {name: w.cpu().numpy().copy() for name, w in net.module_.state_dict().items()}
        state["fit"] = _write(fitted) | {"weights": weights, "history": plain(list(net.history))}
    return state


@own_modes()
def from_state(state: State) -> dict[str, Any]:
    check_format(state, "BSDESolverRegressor")
    state = migrate_solver(state)
    attributes = {name: value for name, value in state.items() if name != "format_version"}
    attributes.update({name: unpack(state[name], name) for name in _CALLABLES})
    if "own_network" in state:
        own = unpack(attributes.pop("own_network"), "network")
        attributes.update({"network": own} if callable(own) else own)
    attributes["callbacks"] = _unpack_callbacks(state["callbacks"])
    if (saved := attributes.pop("fit", None)) is not None:
        attributes["_record"] = fitted = _read(saved)
        scheme = build_scheme(fitted.design)
        scheme.load_state_dict({name: torch.tensor(w) for name, w in saved["weights"].items()})
        attributes["net_"] = make_net(scheme, _usable(state["device"]), saved["history"])
    return attributes


def _write(fitted: Fitted) -> State:
    design, bsde = fitted.design, fitted.design.bsde
    equation = _fields(bsde)
    events = equation.pop("x_events")
    equation |= {
        "driver": bsde.driver and bsde.driver.packed(),
        "obstacle": events[0].payoff.packed() if events else None,
        "exercise_times": events[0].times if events else None,
        "exercises_first": len(events) > 1,
        "jumps": bsde.jumps and _fields(bsde.jumps),
        "market": tuple(bsde.market),
    }
    surface = fitted.estimate.surface
    moves, options = fitted.training_range.moves, dict(design.network.options)
    if "module" in options:
        options["module"] = options["module"].packed()
    return {
        "scheme": design.scheme,
        "noise_terms": list(design.noise_terms),
        "network": _fields(design.network) | {"options": options},
        "seed": design.seed,
        "validation_fraction": design.validation_fraction,
        "times": design.grid.times,
        "nodes": design.grid.nodes,
        "layout": design.layout._asdict(),
        "n_brownian": design.n_brownian,
        "contract": equation,
        "scales": _fields(design.scales),
        "bounds": _fields(design.bounds),
        "knows_payoff": design.knows_payoff,
        "peers": design.exchangeable and _fields(design.exchangeable),
        "bridging": fitted.interpolation and _fields(fitted.interpolation),
        "familiar": _fields(fitted.training_range) | {"moves": moves and _fields(moves)},
        "exercise_gain": design.exercise_gain,
        "errors": fitted.errors and _fields(fitted.errors),
        "n_steps": fitted.n_steps,
        "problem": fitted.problem and fitted.problem.packed(),
        "estimate": _fields(fitted.estimate) | {"surface": surface and _fields(surface)},
    }


def _read(saved: State) -> Fitted:
    callables = {
        name: packed and Captured.unpacked(packed, name)
        for name, packed in saved["contract"].items()
        if name in _CALLABLES
    }
    bsde = saved["contract"] | callables
    events = obstacle_events(bsde.pop("obstacle"), bsde.pop("exercise_times"))
    bsde["x_events"] = events * (2 if bsde.pop("exercises_first") else 1)
    bsde["jumps"] = (law := bsde.get("jumps")) and JumpLaw(**law)
    bsde["market"] = MarketColumns(*bsde.get("market", ()))
    options = dict(saved["network"]["options"])
    if "module" in options:
        options["module"] = Captured.unpacked(options["module"], "network")
    design = Design(
        scheme=saved["scheme"],
        noise_terms=tuple(saved["noise_terms"]),
        network=Architecture(**saved["network"] | {"options": options}),
        seed=saved["seed"],
        validation_fraction=saved["validation_fraction"],
        grid=Grid(saved["times"], saved["nodes"]),
        layout=Layout(**saved["layout"]),
        n_brownian=saved["n_brownian"],
        bsde=BSDE(**bsde),
        scales=Scales(**saved["scales"]),
        bounds=Bounds(**saved["bounds"]),
        knows_payoff=saved["knows_payoff"],
        exchangeable=ExchangeableStates(**saved["peers"]) if saved.get("peers") else None,
        exercise_gain=saved["exercise_gain"],
    )
    moves = saved["familiar"]["moves"]
    training_range = TrainingRange(**saved["familiar"] | {"moves": moves and MoveLimits(**moves)})
    interpolation = saved["bridging"] and Interpolation(**saved["bridging"])
    surface = saved["estimate"].get("surface")
    estimate = Estimate(**saved["estimate"] | {"surface": surface and Surface(**surface)})
    problem, errors = KeptProblem.unpacked(saved["problem"]), saved["errors"]
    errors = errors and ValueErrors(**errors)
    return Fitted(
        design, training_range, estimate, interpolation, problem, errors, saved["n_steps"]
    )


def _fields(record: Any) -> State:
    """Return a record's fields as a dict. To rename one, map it back to the saved name here."""
    return dict(vars(record))


def _usable(device: Any) -> Any:
    try:
        torch.empty(0, device=device)
    except (AssertionError, RuntimeError):
        warnings.warn(f"Device {device!r} is not available; loading on the CPU.", stacklevel=2)
        return "cpu"
    return device


def _pack_callbacks(callbacks: Any) -> dict[str, Any]:
    """Pack the callbacks' settings alone: their fitted state may hold the data or optimiser."""

    def bare(item: Any) -> Any:
        if isinstance(item, tuple | list):
            return type(item)(map(bare, item))
        if isinstance(item, type) or not hasattr(item, "__dict__"):
            return item
        duplicate = copy.copy(item)
        duplicate.__dict__ = {k: v for k, v in vars(item).items() if not k.endswith("_")}
        return duplicate

    try:
        return pack(bare(callbacks))
    except (TypeError, pickle.PicklingError) as error:
        warnings.warn(f"The callbacks cannot be saved, and are left out: {error}", stacklevel=2)
        return pack(None)


def _unpack_callbacks(packed: dict[str, Any]) -> Any:
    try:
        callbacks = unpack(packed, "callbacks")
    except (ImportError, AttributeError) as error:
        warnings.warn(f"The callbacks cannot be loaded, and are left out: {error}", stacklevel=2)
        return None
    return None if callable(callbacks) else callbacks
