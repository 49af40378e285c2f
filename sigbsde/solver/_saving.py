"""The solver's saved state: plain containers, NumPy arrays and packed callables.

A record is saved as a dict of its fields. The `Design`'s and its grid's stand beside those of
`Fitted`, in one dict.
"""

import copy
import pickle
from dataclasses import fields
from typing import Any

import torch

from sigbsde._arrays import device_on_loading
from sigbsde.callables._captured import Captured
from sigbsde.callables._kept import KeptProblem
from sigbsde.contract._exercise import obstacle_events
from sigbsde.contract._grid import Grid
from sigbsde.features._features import Layout
from sigbsde.features._jump_sums import JumpLaw
from sigbsde.features._market_columns import MarketColumns
from sigbsde.saving._packing import FORMAT_VERSION, check_format, pack, unpack
from sigbsde.saving.legacy._migrations import State, migrate_solver
from sigbsde.solver import _state
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._start_surface import Surface
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.training._net import make_net, plain

_CALLABLES = ("driver", "obstacle")
# The fields that hold a record: the key that each is saved under, and the record's class.
_RECORDS: dict[str, tuple[str, type]] = {
    "design": ("design", _state.Design),
    "network": ("network", _state.Architecture),
    "bsde": ("contract", _state.BSDE),
    "jumps": ("jumps", JumpLaw),
    "scales": ("scales", _state.Scales),
    "bounds": ("bounds", _state.Bounds),
    "exchangeable": ("peers", _state.ExchangeableStates),
    "training_range": ("familiar", _state.TrainingRange),
    "moves": ("moves", _state.MoveLimits),
    "estimate": ("estimate", _state.Estimate),
    "surface": ("surface", Surface),
    "interpolation": ("bridging", _state.Interpolation),
    "errors": ("errors", _state.ValueErrors),
    "unusual_pasts": ("unusual_pasts", _state.UnusualPasts),
}


def to_state(attributes: dict[str, Any]) -> tuple[State, list[str]]:
    """Return the state of a solver with these attributes, and what it had to leave out."""
    state, doubts = {**attributes, "format_version": FORMAT_VERSION}, []
    state.update({name: pack(state[name]) for name in _CALLABLES})
    own = {name: state.pop(name) for name in list(state) if name.startswith("network__")}
    if own or not isinstance(state["network"], str):
        state["own_network"] = pack(own | {"network": state.pop("network")})
    try:
        state["callbacks"] = pack(_settings_of(state["callbacks"]))
    except (TypeError, pickle.PicklingError) as error:
        state["callbacks"] = pack(None)
        doubts.append(f"The callbacks cannot be saved, and are left out: {error}")
    if (fitted := state.pop("_record", None)) is not None:
        net = state.pop("net_")
        weights = {name: w.cpu().numpy().copy() for name, w in net.module_.state_dict().items()}
        state["fit"] = _write(fitted) | {"weights": weights, "history": plain(list(net.history))}
    return state, doubts


@own_modes()
def from_state(state: State) -> tuple[dict[str, Any], list[str]]:
    """Return a solver's attributes, and what could not be loaded as it was saved."""
    check_format(state, "BSDESolverRegressor")
    state, doubts = migrate_solver(state), []
    attributes = {name: value for name, value in state.items() if name != "format_version"}
    attributes.update({name: unpack(state[name], name) for name in _CALLABLES})
    # In place of another Python's bytecode, `unpack` gives a callable that raises the reason.
    if "own_network" in state:
        own = unpack(attributes.pop("own_network"), "network")
        attributes.update({"network": own} if callable(own) else own)
    try:
        callbacks = unpack(state["callbacks"], "callbacks")
    except (ImportError, AttributeError) as error:
        callbacks = None
        doubts.append(f"The callbacks cannot be loaded, and are left out: {error}")
    attributes["callbacks"] = None if callable(callbacks) else callbacks
    if (saved := attributes.pop("fit", None)) is not None:
        attributes["_record"] = fitted = _read(saved)
        scheme = build_scheme(fitted.design)
        scheme.load_state_dict({name: torch.tensor(w) for name, w in saved["weights"].items()})
        attributes["device"], doubt = device_on_loading(state["device"])
        doubts += [doubt] if doubt else []
        attributes["net_"] = make_net(scheme, attributes["device"], saved["history"])
    return attributes, doubts


def _as_dict(record: Any) -> State:
    """Return a record's fields, with the records among them as dicts too."""
    saved = dict(vars(record))
    for name, (key, _) in _RECORDS.items():
        if name in saved:
            inner = saved.pop(name)
            saved[key] = inner and _as_dict(inner)
    return saved


def _as_record(kind: type, saved: State) -> Any:
    """Undo `_as_dict`. A field that was not saved takes its default."""
    values = {}
    for field in fields(kind):
        key, inner = _RECORDS.get(field.name, (field.name, None))
        if key in saved:
            values[field.name] = (
                _as_record(inner, saved[key]) if inner and saved[key] else saved[key]
            )
    return kind(**values)


def _write(fitted: _state.Fitted) -> State:
    saved = _as_dict(fitted)
    saved |= saved.pop("design")
    del saved["lead"]
    grid, bsde, options = saved.pop("grid"), saved["contract"], dict(saved["network"]["options"])
    events = bsde.pop("x_events")
    bsde |= {
        "driver": bsde["driver"] and bsde["driver"].packed(),
        "obstacle": events[0].payoff.packed() if events else None,
        "exercise_times": events[0].times if events else None,
        "exercises_first": len(events) > 1,
        "market": tuple(bsde["market"]),
    }
    if "module" in options:
        options["module"] = options["module"].packed()
    return saved | {
        "times": grid.times,
        "nodes": grid.nodes,
        "noise_terms": list(saved["noise_terms"]),
        "layout": saved["layout"]._asdict(),
        "network": saved["network"] | {"options": options},
        "problem": fitted.problem and fitted.problem.packed(),
    }


def _read(saved: State) -> _state.Fitted:
    bsde, options = dict(saved["contract"]), dict(saved["network"]["options"])
    bsde |= {name: bsde[name] and Captured.unpacked(bsde[name], name) for name in _CALLABLES}
    events = obstacle_events(bsde["obstacle"], bsde["exercise_times"])
    bsde["x_events"] = events * (2 if bsde["exercises_first"] else 1)
    bsde["market"] = MarketColumns(*bsde.get("market", ()))
    if "module" in options:
        options["module"] = Captured.unpacked(options["module"], "network")
    design = saved | {
        "grid": Grid(saved["times"], saved["nodes"]),
        "noise_terms": tuple(saved["noise_terms"]),
        "layout": Layout(**saved["layout"]),
        "network": saved["network"] | {"options": options},
        "contract": bsde,
        "peers": saved.get("peers"),
    }
    problem = KeptProblem.unpacked(saved["problem"])
    return _as_record(_state.Fitted, saved | {"design": design, "problem": problem})


def _settings_of(callbacks: Any) -> Any:
    """Return copies without their fitted state, which may hold the data or the optimiser."""
    if isinstance(callbacks, tuple | list):
        return type(callbacks)(map(_settings_of, callbacks))
    if isinstance(callbacks, type) or not hasattr(callbacks, "__dict__"):
        return callbacks
    duplicate = copy.copy(callbacks)
    duplicate.__dict__ = {k: v for k, v in vars(callbacks).items() if not k.endswith("_")}
    return duplicate
