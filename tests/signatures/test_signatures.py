import importlib.util
import pickle
import sys
import time

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sigbsde import BrownianMotion, Paths, Segments, SignatureTransformer

KINDS = ["signature", "logsignature"]
PACKAGES = ["esig", "pysiglib"]
INSTALLED = ["auto", "numba", *filter(importlib.util.find_spec, PACKAGES)]


def walk(seed, *shape):
    return np.random.default_rng(seed).normal(0, shape[1] ** -0.5, shape).cumsum(axis=1)


def by_esig(stream, order, kind="signature"):
    esig = pytest.importorskip("esig")
    try:
        if kind == "signature":
            return esig.stream2sig(stream, order)[1:]
        return esig.stream2logsig(stream, order)
    except ValueError:  # A length that esig cannot take. A point on the first step changes nothing.
        return by_esig(np.insert(stream, 1, stream[:2].mean(axis=0), axis=0), order, kind)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_channels", range(1, 6))
def test_all_back_ends_agree_with_esig_at_every_length(kind, n_channels):
    for n_steps in range(1, 261):
        # Over the channels, each length meets each order.
        X, order = walk(n_steps, 1, n_steps + 1, n_channels), 1 + (n_steps + n_channels) % 4
        expected = by_esig(X[0], order, kind)
        for backend in INSTALLED:
            found = SignatureTransformer(order, 1, kind, False, backend).fit_transform(X)
            assert_allclose(found[0], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_states", [2, 6])
def test_uneven_segments_and_times_with_time_first(kind, n_states):
    X, times = walk(0, 3, 12, n_states), np.random.default_rng(1).uniform(0.1, 1, 12).cumsum()
    found = SignatureTransformer(3, 3, kind).fit_transform(Paths(X, times=times))
    stream = np.column_stack([times, X[2]])
    expected = [by_esig(stream[a : b + 1], 3, kind) for a, b in ((0, 3), (3, 7), (7, 11))]
    assert_allclose(np.asarray(found[2])[0], np.concatenate(expected), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n_channels", "order"), [(1, 5), (2, 7), (2, 9), (3, 6), (5, 4), (21, 2)])
def test_numba_has_esigs_terms_and_names(kind, n_channels, order):
    esig, X = pytest.importorskip("esig"), walk(order, 2, 21, n_channels)
    transformer = SignatureTransformer(order, 1, kind, False, "numba")
    expected = [by_esig(stream, order, kind) for stream in X]
    assert_allclose(transformer.fit_transform(X), expected, rtol=0, atol=1e-12)
    keys = esig.sigkeys if kind == "signature" else esig.logsigkeys
    names = [f"seg0_{key}" for key in keys(n_channels, order).split() if key != "()"]
    assert transformer.get_feature_names_out().tolist() == names


@pytest.mark.parametrize("n_channels", [2, 6], ids=["narrow", "wide"])
def test_two_straight_steps_follow_baker_campbell_and_hausdorff(n_channels):
    """Along a and then b, the log-signature needs no other library to be known."""
    X = np.zeros((1, 3, n_channels))
    X[0, 1:, 0], X[0, 2, 1] = 2, 3
    transformer = SignatureTransformer(4, 1, "logsignature", False, "numba")
    found = dict(
        zip(transformer.fit(X).get_feature_names_out(), *transformer.transform(X), strict=True)
    )
    known = {"1": 2, "2": 3, "[1,2]": 3, "[1,[1,2]]": 1, "[2,[1,2]]": -1.5, "[2,[1,[1,2]]]": -1.5}
    assert found == pytest.approx({name: known.get(name[5:], 0) for name in found}, abs=1e-12)


@pytest.mark.parametrize("backend", INSTALLED)
def test_a_fit_goes_on_where_its_back_end_is_absent(backend, monkeypatch):
    X = walk(0, 4, 13, 3)
    fitted = SignatureTransformer(3, 2, "logsignature", backend=backend).fit(X)
    expected, saved = fitted.transform(X), pickle.dumps(fitted)
    for package in PACKAGES:
        monkeypatch.setitem(sys.modules, package, None)
    assert_allclose(pickle.loads(saved).transform(X), expected, rtol=0, atol=1e-12)
    assert len(pickle.loads(saved).get_feature_names_out()) == expected.shape[1]
    for package in PACKAGES:
        with pytest.raises(ImportError, match=f"needs the package {package}.*backend='auto'"):
            SignatureTransformer(backend=package).fit(X)


@pytest.mark.parametrize("seed", range(20))
def test_chens_identity(seed):
    rng = np.random.default_rng(seed)
    width, order, half = rng.integers(1, 8), rng.integers(1, 5), rng.integers(1, 40)
    X = walk(seed, 1, 2 * half + 1, width - 1 or 1)
    whole, parts = (SignatureTransformer(order, n).fit_transform(X)[0] for n in (1, 2))
    cuts = np.cumsum([(X.shape[2] + 1) ** level for level in range(1, order)], dtype=int)
    first, second = ([np.ones(1), *np.split(part, cuts)] for part in np.split(parts, 2))
    product = [
        sum(np.outer(first[i], second[n - i]).ravel() for i in range(n + 1))
        for n in range(1, order + 1)
    ]
    assert_allclose(whole, np.concatenate(product), atol=1e-11)


def test_float32_keeps_small_steps_of_large_prices():
    X = (10_000 + 0.5 * walk(0, 20, 5_001)).astype(np.float32)
    found = SignatureTransformer().fit_transform(X)
    assert found.dtype == np.float32
    assert_allclose(found, SignatureTransformer().fit_transform(X - 1e4 * np.ones(1)), atol=1e-7)


def test_it_serves_in_front_of_ridge():
    X = walk(0, 300, 41)
    X -= X[:, :1]
    area = np.trapezoid(X, dx=1 / 40)
    assert (
        make_pipeline(SignatureTransformer(2, 4), Ridge(1e-9)).fit(X, area).score(X, area) > 0.9999
    )


def test_names_and_set_output():
    X = walk(0, 4, 9)
    transformer = SignatureTransformer(2, 2, "logsignature").set_output(transform="pandas")
    frame = transformer.fit_transform(pd.DataFrame(X, index=list("abcd")))
    assert list(frame.columns) == [f"seg{i}_{key}" for i in (0, 1) for key in ("1", "2", "[1,2]")]
    assert list(frame.index) == list("abcd")
    assert_allclose(frame["seg1_2"], X[:, 8] - X[:, 4])
    with sklearn.config_context(transform_output="pandas"):
        assert isinstance(transformer.fit_transform(Paths(X)), Segments)
        assert isinstance(transformer.transform(X), Segments)
    assert_array_equal(np.asarray(transformer.transform(X)), frame)


def test_channels_and_projection():
    X, matrix = walk(0, 5, 21, 4), np.random.default_rng(0).normal(size=(4, 2))

    def signature(values, **settings):
        return np.asarray(SignatureTransformer(**settings).fit_transform(values))

    assert_allclose(signature(X, channels=[3, 1]), signature(X[:, :, [3, 1]]))
    assert_allclose(signature(Paths(X, names=list("abcd")), channels=["c"]), signature(X[:, :, 2]))
    assert_allclose(signature(X, projection=matrix), signature(X @ matrix), atol=1e-12)
    along_a_line = X[:, :, :1] * [0.6, 0.8]
    assert_allclose(*np.abs([signature(along_a_line, projection=1), signature(X[:, :, 0])]))


@pytest.mark.parametrize("settings", [{"order": 6}, {"order": 40, "kind": "logsignature"}])
def test_an_order_too_large_is_refused_at_once(settings):
    X, start = BrownianMotion(np.zeros(100)).simulate(10**6, 100, 0), time.perf_counter()
    with pytest.raises(MemoryError, match=r"terms.* GB .*channels= or projection="):
        SignatureTransformer(**settings).fit(X)
    assert time.perf_counter() - start < 30  # Reading the paths would take many minutes.


def test_brownian_terms_are_standard_and_independent_on_uneven_times():
    times = np.random.default_rng(0).uniform(0.1, 1, 62).cumsum()
    steps = np.random.default_rng(1).normal(size=(20_000, 62, 2))
    W = (steps * np.sqrt(np.diff(times, prepend=0))[:, None]).cumsum(axis=1)
    fields = SignatureTransformer(1, 2).fit_transform(Paths(W, W, times))._record.noise
    terms = np.hstack([getattr(fields, name)[:, 1] for name in ("increment", "tilt", "area")])
    assert_allclose(terms.T @ terms / len(terms), np.eye(5), atol=0.07)
    areas = SignatureTransformer(2, 2, "logsignature", False).fit_transform(W)[:, 5]
    assert_allclose(terms[:, 4], 2 * areas / (times[61] - times[30]), atol=1e-5)


X = walk(0, 4, 11)


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({"n_segments": 11}, X, "more segments than the paths have steps"),
        ({"order": 0}, X, "order must be an integer"),
        ({"kind": "log"}, X, "kind must be one of"),
        ({"backend": "fast"}, X, "backend must be one of"),
        ({"n_jobs": 0}, X, "n_jobs"),
        ({"channels": [1]}, X, "positions below 1"),
        ({"projection": 2}, X, "between 1 and 1"),
        ({}, X * np.nan, "NaN"),
        ({}, Paths(X * 1e20), "overflows"),
        ({}, Paths(X, functionals=[lambda t, s: s[:, -1]]), r"functionals\[0\] returned shape"),
        ({}, Paths(X, functionals=[lambda t, s: s * np.nan]), r"functionals\[0\] contains NaN"),
        ({}, Paths(X, functionals=[lambda t, s: s - s.mean(1, keepdims=True)]), "looks ahead"),
    ],
)
def test_bad_input_names_its_cause(settings, data, message):
    with pytest.raises(ValueError, match=message):
        SignatureTransformer(**settings).fit_transform(data)
