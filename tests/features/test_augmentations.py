"""Lead–lag, the basepoint and series of different lengths, against esig on the augmented path."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigbsde import Paths, SignatureTransformer

esig = pytest.importorskip("esig")
RNG = np.random.default_rng(0)


def augmented(series, lead_lag, basepoint):
    """Return the points (time, states[, lagged states]), one by one."""
    points = [(t, *x) for t, x in zip(np.linspace(0, 1, len(series)), series, strict=True)]
    points = [(0.0, *0 * series[0])] * basepoint + points
    if not lead_lag:
        return np.array(points)
    result = [(*points[0], *points[0][1:])]
    for (s, *before), (t, *after) in zip(points, points[1:], strict=False):  # noqa: RUF007
        result += [((s + t) / 2, *after, *before), (t, *after, *after)]
    return np.array(result)


@pytest.mark.parametrize("kind", ["signature", "logsignature"])
@pytest.mark.parametrize(("lead_lag", "basepoint"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_each_series_has_the_signature_of_its_augmented_path(kind, lead_lag, basepoint):
    series = [RNG.normal(size=(n, 2)) + 1 for n in (7, 3, 12, 7)]
    transformer = SignatureTransformer(3, 1, kind, lead_lag=lead_lag, basepoint=basepoint)
    loaded = pickle.loads(pickle.dumps(transformer.fit(series)))
    streams = [augmented(each, lead_lag, basepoint) for each in series]
    truth = [
        esig.stream2sig(s, 3)[1:] if kind == "signature" else esig.stream2logsig(s, 3)
        for s in streams
    ]
    assert_allclose(loaded.transform(series), truth, atol=1e-10)
    assert_allclose(loaded.transform(series[:1]), truth[:1], atol=1e-10)
    assert_allclose(loaded.transform(series[2][None]), truth[2:3], atol=1e-10)
    assert len(loaded.get_feature_names_out()) == len(truth[0])


def test_only_the_first_segment_has_the_basepoint():
    X = RNG.normal(size=(3, 9, 1))
    found = SignatureTransformer(2, 2, lead_lag=True, basepoint=True).fit_transform(Paths(X))
    streams = [augmented(x, True, True) for x in X]
    truth = [[esig.stream2sig(part, 2)[1:] for part in (s[:11], s[10:])] for s in streams]
    assert_allclose(np.asarray(found).reshape(3, 2, -1), truth, atol=1e-6)


def test_bad_series_and_time_on_the_last_axis():
    with pytest.raises(ValueError, match=r"X\[1\] has 3 points"):
        SignatureTransformer().fit_transform([np.arange(9.0), np.arange(3.0)])
    with pytest.raises(ValueError, match=r"X\[1\] has shape \(2, 30\)"):
        SignatureTransformer().fit([np.ones((3, 20)), np.ones((2, 30))])
    with pytest.raises(ValueError, match=r"X\[0\] contains NaN"):
        SignatureTransformer().fit([[1.0, np.nan], np.arange(9.0)])
    with pytest.warns(UserWarning, match="sktime"):
        SignatureTransformer(3, 1).fit(RNG.normal(size=(4, 3, 61)))
