"""What releases promise: their calls still bind, and their files still load."""

import hashlib
import inspect
import json
import operator
from pathlib import Path

import joblib
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sigbsde
from sigbsde import Paths

DATA = Path(__file__).parent / "data"
# Each public name of the first release, with its parameters as [name, kind, default].
RELEASED = json.loads((DATA / "signatures_1.json").read_text("utf-8"))
# These defaults tune a result, and set neither its shape nor its meaning.
FREE_DEFAULTS = {
    "batch_size", "batches_per_epoch", "hidden_layer_sizes", "lstm_size", "max_epochs", "tol",
    "validation_fraction",
}  # fmt: skip


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_call_still_binds(name):
    found, parameters = operator.attrgetter(name)(sigbsde), RELEASED[name]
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
        if default and parameter not in FREE_DEFAULTS:
            assert repr(signature.parameters[parameter].default) == default[0]


def test_the_released_file_is_as_it_was_written():
    digest = hashlib.sha256((DATA / "format_1.joblib").read_bytes()).hexdigest()
    assert digest == "f22fec5aa0c6203bd1381c132e36712da6201bff92796e6ecb5c9a638800595b"


def test_format_1_loads():
    """The file was written once by a release, with what it gave then. Never write it again."""
    for case in joblib.load(DATA / "format_1.joblib"):
        pipe, X = case["pipeline"], Paths(case["states"], case["brownian"], case["times"])
        prediction = pipe.predict(X)
        assert_array_equal(pipe[-1].y0_, case["y0"])
        assert_array_equal(prediction.exercise, case["exercise"])
        for name in ("y", "z"):
            assert_allclose(
                getattr(prediction, name), case[name], atol=1e-4 * abs(case[name]).max()
            )
        assert pipe.score(X, case["payoff"]) == pytest.approx(case["score"], abs=1e-4)
