"""The solver's saved state: its settings, what it measured, and its weights as NumPy arrays."""

import copy
import pickle
import warnings
from typing import Any

import torch

from sigbsde._persistence import FORMAT_VERSION, check_format, pack, unpack
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver.training._checkpoint import plain
from sigbsde.solver.training._training import make_net

_CALLABLES = ("driver", "obstacle")


def to_state(attributes: dict[str, Any]) -> dict[str, Any]:
    state = {**attributes, "format_version": FORMAT_VERSION}
    state.update({name: pack(state[name]) for name in _CALLABLES})
    state["callbacks"] = _pack_callbacks(state["callbacks"])
    if (net := state.pop("net_", None)) is not None:
        weights = net.module_.state_dict()
        # The parameters may have been set anew since the fit.
        functions = net.module_.equation.functions
        state["network_state"] = {
            "weights": {name: tensor.cpu().numpy().copy() for name, tensor in weights.items()},
            "history": plain(list(net.history)),
            **{name: pack(functions[name]) for name in _CALLABLES},
        }
    return state


def from_state(state: dict[str, Any]) -> dict[str, Any]:
    check_format(state, "BSDESolverRegressor")
    attributes = {name: value for name, value in state.items() if name != "format_version"}
    attributes.update({name: unpack(state[name], name) for name in _CALLABLES})
    attributes["callbacks"] = _unpack_callbacks(state["callbacks"])
    if (saved := attributes.pop("network_state", None)) is not None:
        driver, obstacle = (
            attributes[name] if saved[name] == state[name] else unpack(saved[name], name)
            for name in _CALLABLES
        )
        scheme = build_scheme(state["_fitted"], driver, obstacle)
        scheme.load_state_dict({name: torch.tensor(w) for name, w in saved["weights"].items()})
        attributes["net_"] = make_net(scheme, _usable(state["device"]), saved["history"])
    return attributes


def _usable(device: Any) -> Any:
    try:
        torch.empty(0, device=device)
    except (AssertionError, RuntimeError):
        warnings.warn(f"Device {device!r} is not available; loading on the CPU.", stacklevel=2)
        return "cpu"
    return device


def _pack_callbacks(callbacks: Any) -> dict[str, Any]:
    """Their settings alone: what they gathered in training may hold the data or the optimiser."""

    def bare(item: Any) -> Any:
        if isinstance(item, tuple | list):
            return type(item)(map(bare, item))
        if isinstance(item, type) or not hasattr(item, "__dict__"):
            return item
        twin = copy.copy(item)
        twin.__dict__ = {k: v for k, v in vars(item).items() if not k.endswith("_")}
        return twin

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
