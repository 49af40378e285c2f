"""From each released format to the next. A migration sees plain values alone."""

import re
from typing import Any

import numpy as np

State = dict[str, Any]
_PICKLED_NONE = rb"\x80.N\."


def _from_1(state: State) -> State:
    """Migrate format 1, which had one dict, and no network version or list of noise terms."""
    state = dict(state)
    if (old := state.pop("_fitted", None)) is None:
        return state
    trained, scales, layout = state.pop("network_state"), old["scales"], old["layout"]
    chaos = "increment tilt hermite2 hermite3 hermite4 product tilt_square axis_square area"
    sizes = ["hidden_layer_sizes"] + ["lstm_size"] * (old["network"] == "lstm")
    units = "x_centre x_gain signature_centre signature_gain level scale trend"
    callables = {
        name: None if re.fullmatch(_PICKLED_NONE, packed["pickle"]) else packed
        for name, packed in _only(trained, "driver obstacle").items()
    }
    state["fit"] = {
        **_only(old, "scheme seed validation_fraction times n_segments n_brownian"),
        **_only(trained, "weights history"),
        "noise_terms": chaos.split() if old["scheme"] == "chaos" else ["increment"],
        "network": {"name": old["network"], "version": 1, "options": {n: old[n] for n in sizes}},
        "layout": {
            "n_states": layout["states"],
            "n_x": layout["states and functionals"],
            "signature_kind": layout["signature kind"],
            "signature_channels": layout["signature channels"],
            "signature_order": layout["signature order"],
        },
        "contract": _only(old, "dates n_equations is_system") | callables,
        "scales": _only(scales, units),
        # Its floor was the least g in the sample, which fresh paths may pass.
        "bounds": {
            "floor": scales["floor"],
            "ceiling": np.full_like(scales["floor"], np.inf),
            "ends_on_obstacle": bool(scales["ends_on_obstacle"]),
            "are_enforced": False,
        },
        "knows_payoff": False,
        "bridging": None,
        "familiar": {"low": scales["x_low"], "high": scales["x_high"], "moves": None},
        "estimate": _only(old, "start_shift y0 y0_stderr y0_bounds y0_bounds_stderr")
        | {"start": None if old["y0"] is None else np.array(scales["x_low"][0])},
    }
    return state


def _from_2(state: State) -> State:
    """Migrate format 2, which had segments of equal numbers of steps, and no cash flows."""
    if (old := state.get("fit")) is None:
        return state
    fit, contract, n_segments = dict(old), dict(old["contract"]), old["n_segments"]
    nodes = np.arange(n_segments + 1) * (len(old["times"]) - 1) // fit.pop("n_segments")
    dates, is_american = tuple(contract.pop("dates")), contract.get("is_american", False)
    exercise_times = "continuous" if is_american else old["times"][nodes[list(dates)]]
    contract |= {
        "exercise_times": exercise_times if dates else None,
        "exercises_first": False,
        "decisions": dates,
        "is_american": is_american,
        "kinks": (*(() if is_american else dates), *contract.pop("events", ())),
        "payoff_jumps": (),
    }
    scales = old["scales"] | {"flows": 0 * old["scales"]["trend"]}
    scales["segment_gain"] = np.ones(n_segments)
    changes = {"nodes": nodes, "contract": contract, "scales": scales, "problem": None}
    return state | {"fit": fit | changes}


def _from_3(state: State) -> State:
    """Migrate format 3, which knew neither its later values' errors nor its number of paths."""
    if (old := state.get("fit")) is None:
        return state
    # These continue its training range by about half its width.
    familiar = _only(old["familiar"], "low high moves") | {"fading": 0.07, "n_paths": 20_000}
    new = {"familiar": familiar, "exercise_gain": None, "errors": None, "n_steps": None}
    return state | {"fit": old | new}


def _only(values: State, names: str) -> State:
    return {name: values[name] for name in names.split()}


_MIGRATIONS = {1: _from_1, 2: _from_2, 3: _from_3}


def migrate_solver(state: State) -> State:
    """Return the state in the present format."""
    while (version := state["format_version"]) in _MIGRATIONS:
        state = _MIGRATIONS[version](state) | {"format_version": version + 1}
    return state


def migrate_transformer(state: State) -> State:
    """Return the state in the present format. Format 1 is format 2 without its optional entries."""
    state = dict(state)
    if state["format_version"] > 2 or (old := state.pop("_fitted", None)) is None:
        return state
    n_steps, n_segments, knock_out = len(old["times"]) - 1, old["n_segments"], old.get("knock_out")
    state["fit"] = {
        **_only(old, "on_paths n_states names channel_matrix time_augment times terms"),
        "nodes": np.arange(n_segments + 1) * n_steps // n_segments,
        "functionals": state.pop("_functionals"),
        "intensity": old.get("intensity"),
        "ranges": old.get("ranges", {}),
        "contract": {
            "terminal": old.get("terminal"),
            "events": [("KnockOut", knock_out)] if knock_out else [],
            "coupling": old.get("coupling"),
        },
    }
    return state
