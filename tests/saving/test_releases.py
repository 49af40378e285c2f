"""What releases promise: their calls still bind, and their files still load."""

import hashlib
import inspect
import json
import operator
import pickle
import sys
import warnings
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import sigbsde
from sigbsde import Paths, value_at
from sigbsde.saving._packing import unpack

DATA = Path(__file__).parents[1] / "data"
# The public names that each release added or widened, with parameters as [name, kind, default].
RELEASED = {
    f"{file.stem[-1]}-{name}": (name, parameters)
    for file in sorted(DATA.glob("signatures_*.json"))
    for name, parameters in json.loads(file.read_text("utf-8")).items()
}
# These defaults tune a result, and set neither its shape nor its meaning.
FREE_DEFAULTS = {
    "batch_size", "batches_per_epoch", "hidden_layer_sizes", "lstm_size", "max_epochs", "tol",
    "validation_fraction",
}  # fmt: skip
DIGESTS = {
    "format_1.joblib": "f22fec5aa0c6203bd1381c132e36712da6201bff92796e6ecb5c9a638800595b",
    "format_2.joblib": "f7f10adb489c44036f2d8a28b9e93a0c72a8fbf016fe87af8c6e1775c8711c97",
    "format_2_shared.joblib": "8a65c9a11aa8bfce86247ca885fe809b13243c95befb57c8c240629aa4ce940e",
    "format_2_contracts.joblib": "d918c774d34a1da97d354482b8569634a6be238b47c65ff766eedd13524a1756",
    "format_2_bytecode.joblib": "d1c9d2b7e22f3ae21e2ab9124f534bc1d9e7e9b64f4f892fd1aad7b885ed23a2",
    "format_3.joblib": "1aaebbb803a201527940f1d0fd859be3bf8a91da1a35e5acefddf3219e894440",
    "format_3_markets.joblib": "24f74f6f0184c5b17ba7b16659cc0f2ad7125fa4e1a45c3148fd0bd44433f761",
    "format_3_coupled.joblib": "5d39dc0df2bdb656fb35e0909b0a45abbc09e55b0391bb5aeb1070fe2ea9e0e6",
    "format_3_closures.joblib": "93854fb84a9eeb4d32801d19ba21a66a8e325c9f8e2c3e3630e0bd13313425b5",
    "format_3_wide.joblib": "5658810f012e97fe4fa2d9f65d36ec163d5a81a7305250c0844ed850f280dd6a",
    "format_4.joblib": "eac4348d0cc7f899f33f2c491836993fe7c0b5a370f679452a60d79462b356c1",
    "format_4_kinds.joblib": "b3a541213f336ba302e6bfccbfdc26d2b5fddfa5aa4de8dda16189a9c404c298",
    "format_4_locked_in.joblib": "b7e4f280617dfa407fa2d806992420353899ddd004745993a5d1a40101d9e479",
}

with_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="The file holds Python 3.11's bytecode."
)


def test_every_public_name_is_pinned():
    names = set(sigbsde.__all__)
    for module in [name for name in names if inspect.ismodule(getattr(sigbsde, name))]:
        names ^= {module, *(f"{module}.{name}" for name in getattr(sigbsde, module).__all__)}
    assert names <= {name for name, _ in RELEASED.values()}


@pytest.mark.parametrize(("name", "parameters"), RELEASED.values(), ids=RELEASED)
def test_a_released_call_still_binds(name, parameters):
    found = operator.attrgetter(name)(sigbsde)
    if parameters is None:
        return
    signature = inspect.signature(found)
    parameters = [p for p in parameters if not p[1].startswith("VAR_")]
    positional = [p[0] for p in parameters if p[1] != "KEYWORD_ONLY"]
    keywords = {p[0]: p[0] for p in parameters if p[1] == "KEYWORD_ONLY"}
    everything = {p[0]: p[0] for p in parameters}
    assert signature.bind(*positional, **keywords).arguments == everything
    assert signature.bind(**everything).arguments == everything
    signature.bind(**{p[0]: None for p in parameters if len(p) == 2})
    for parameter, _, *default in parameters:
        if parameter == "rate" and name.startswith(("hedging.", "risk.")):
            default = ["None"]  # The problem's own discount, which was shown as 0.0.
        if default and parameter not in FREE_DEFAULTS:
            assert repr(signature.parameters[parameter].default) == default[0]


@pytest.mark.parametrize(("name", "digest"), DIGESTS.items())
def test_a_pinned_file_is_as_it_was_written(name, digest):
    assert hashlib.sha256((DATA / name).read_bytes()).hexdigest() == digest


@pytest.mark.parametrize("file", ["format_1.joblib", "format_2.joblib", "format_2_shared.joblib"])
@pytest.mark.filterwarnings("ignore:Values between the nodes")
def test_a_saved_format_loads(file):
    """Each file holds pipelines with what they gave when it was written."""
    for case in joblib.load(DATA / file):
        pipe, X = case["pipeline"], Paths(case["states"], case["brownian"], case["times"])
        prediction = pipe.predict(X)
        assert_array_equal(pipe[-1].y0_, case["y0"])
        assert getattr(pipe[-1], "y0_error_", None) == case.get("y0_error")
        assert_array_equal(prediction.exercise, case["exercise"])
        for name in ("y", "z"):
            assert_allclose(
                getattr(prediction, name), case[name], atol=1e-4 * abs(case[name]).max()
            )
        assert pipe.score(X, case["payoff"]) == pytest.approx(case["score"], abs=1e-4)
        for name, expected in case.get("valuation", {}).items():
            found = getattr(value_at(pipe, X), name)
            assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("index", range(4), ids=["american", "knock-out", "ranges", "jumps"])
@pytest.mark.filterwarnings("ignore:Values between the nodes")
def test_a_saved_contract_values_observed_paths_as_it_did(index):
    case = joblib.load(DATA / "format_2_contracts.joblib")[index]
    pipe, X = case["pipeline"], Paths(case["states"], times=case["times"])
    for name, expected in case["fitted"].items():
        assert_array_equal(getattr(pipe[-1], name), expected)
    found = value_at(pipe, X, parameters=case["parameters"])
    pairs = [(getattr(found, name), old) for name, old in case["valuation"].items()]
    pairs += [(found.sensitivities[name], old) for name, old in case["sensitivities"].items()]
    for new, old in pairs:
        assert_allclose(new, old, atol=1e-3 * abs(old).max())


@with_bytecode
def test_saved_callables_that_hold_paths_problems_and_models_still_run():
    """Their pickles name private modules and classes."""
    closure, coupled = joblib.load(DATA / "format_2_bytecode.joblib").values()
    assert_allclose(closure["pipeline"].predict(closure["states"]).y, closure["y"], atol=1e-3)
    found = sigbsde.simulate(coupled["pipeline"], 5, random_state=0)[0]
    assert_allclose(found.states, coupled["states"], atol=1e-4)


@pytest.mark.parametrize(
    ("module", "names"),
    [
        pair
        for file in sorted(DATA.glob("names_*.json"))
        for pair in json.loads(file.read_text("utf-8")).items()
    ],
)
def test_all_that_a_saved_callable_may_name_is_found(module, names):
    for name in names:
        payload = pickle.PROTO + b"\x04" + pickle.GLOBAL + f"{module}\n{name}\n.".encode()
        assert callable(unpack({"pickle": payload, "python": None}, name))


@with_bytecode
def test_paths_that_a_saved_callable_holds_are_generated_as_they_were():
    """The driver holds arrays, nine simulations, and paths of two solved coupled problems."""
    case = joblib.load(DATA / "format_3_closures.joblib")
    (held,) = case["solver"].driver.__defaults__
    for name, states in case["states"].items():
        assert_allclose(held[name].states, states, atol=1e-3, err_msg=name)


def assert_as_saved(case):
    pipe, X = case["pipeline"], Paths(case["states"], times=case["times"])
    assert_equal({name: getattr(pipe[-1], name) for name in case["fitted"]}, case["fitted"])
    found = value_at(pipe, X)
    for name, old in case["valuation"].items():
        assert_allclose(getattr(found, name), old, atol=1e-3 * abs(old).max(initial=0))
    return pipe


@with_bytecode
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("index", range(3), ids=["uncertain volatility", "common noise", "Leland"])
def test_format_3_keeps_its_policies_and_means(index):
    case = joblib.load(DATA / "format_3_coupled.joblib")[index]
    again, payoff = sigbsde.simulate(assert_as_saved(case), 4, random_state=1)
    assert_allclose(again.states, case["states"], atol=1e-3)
    assert_allclose(payoff, case["payoff"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("kind", ["3", "3_markets", "3_wide", "4"])
def test_a_file_keeps_its_events_markets_and_problems(kind):
    """The wide one has six states, and was fitted with the back end "esig"."""
    for case in joblib.load(DATA / f"format_{kind}.joblib"):
        pipe = assert_as_saved(case)
        for problem in (pipe[-1].problem_, pipe[0].problem):
            again, payoff = problem.simulate(4, 12, 1)
            assert_allclose(again.states, case["states"])
            assert_allclose(payoff, case["payoff"])


@with_bytecode
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_format_4_keeps_its_portfolios_hedgers_and_models_with_memory():
    cases = joblib.load(DATA / "format_4_kinds.joblib")
    case = cases.pop("hedger")
    pipe, X = case["pipeline"], Paths(case["states"], times=case["times"])
    assert {name: getattr(pipe[-1], name) for name in case["fitted"]} == case["fitted"]
    assert_allclose(pipe.predict(X), case["holdings"], atol=1e-4)
    assert len(cases) == 7
    for name, case in cases.items():
        again, payoff = assert_as_saved(case)[-1].problem_.simulate(4, case["n_steps"], 1)
        assert_allclose(again.states, case["states"], err_msg=name)
        assert_allclose(payoff, case["payoff"], err_msg=name)


@with_bytecode
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_format_4_keeps_what_the_past_locks_in():
    cases = joblib.load(DATA / "format_4_locked_in.joblib")
    assert len(cases) == 2
    for case in cases.values():
        assert_as_saved(case)


def test_a_solver_of_format_1_is_saved_again_whole_and_trains_on():
    case = joblib.load(DATA / "format_1.joblib")[0]
    pipe = pickle.loads(pickle.dumps(case["pipeline"]))
    assert_array_equal(pipe.predict(case["states"]).y, case["pipeline"].predict(case["states"]).y)
    X, y = sigbsde.problems.lookback_call().simulate(400, 9, 0)
    with warnings.catch_warnings(action="ignore"):
        pipe.set_params(bsde__warm_start=True).fit(X, y)
        assert_array_equal(value_at(pipe, X).y[:, -1], y)
    assert len(pipe[-1].history_) == 4
