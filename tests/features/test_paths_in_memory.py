"""Paths that are kept for a search, and paths too many to hold at once."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback
from support import BRIEF, fit, pipeline, spy, undertrained

from sigbsde import SignatureTransformer, pipeline_for, problems
from sigbsde._public import record_of
from sigbsde.features._extraction import Extraction
from sigbsde.features._segments import N_CHECKED, features_of, is_deferred
from sigbsde.paths._sources import Recipe
from sigbsde.solver.error_bar._held_out import HeldOutStatistics

pytestmark = [undertrained, pytest.mark.usefixtures("nodes_only")]
CALL = problems.european_call()


def test_a_search_makes_each_path_about_twice_and_scores_as_without(monkeypatch):
    def search():
        X, y = CALL.simulate(600, 12, 0)
        grid = {"sig__order": [1, 2], "sig__n_segments": [2, 3]}
        with spy(Recipe, "_generate") as calls:
            found = GridSearchCV(pipeline(CALL, **BRIEF), grid, cv=2).fit(X, y)
        own = [call for call in calls.mock_calls if call.args[0] is record_of(X).source]
        return sum(len(call.args[1]) for call in own), found.cv_results_

    n_made, results = search()
    monkeypatch.setattr("sigbsde.paths._cache.free_memory", lambda: 0)
    n_without, without = search()
    assert n_made < 2.5 * 600 < 9 * 600 <= n_without
    assert_array_equal(results["mean_test_score"], without["mean_test_score"])


@pytest.mark.parametrize("problem", [CALL, problems.merton_call()])
def test_kept_paths_are_the_paths_whatever_fits_in_memory(problem, monkeypatch):
    monkeypatch.setattr("sigbsde.paths._cache.free_memory", lambda: 200 * 13 * 16)
    X, other = (problem.simulate(50, 12, seed)[0] for seed in (0, 1))
    exact = [features_of(SignatureTransformer().fit_transform(paths)) for paths in (X, other)]
    for rows in (slice(15), [3, 3, 40, 1], slice(None, None, -1), slice(15)):
        for paths, whole in zip((X, other), exact, strict=True):
            for copy in (paths, pickle.loads(pickle.dumps(paths))):
                found = features_of(SignatureTransformer().fit_transform(copy[rows]))
                found.map(partial(assert_allclose, atol=1e-12), whole.take(rows))


def test_the_payoff_is_reused_only_where_it_is_the_same():
    X, y = CALL.simulate(50, 12, 0)
    exact, transformer = y.copy(), SignatureTransformer(n_segments=2).fit(X)
    y[:] = 0
    assert_array_equal(features_of(transformer.transform(X[::-2])).payoff[:, 0], exact[::-2])
    other = problems.european_call(strike=90).simulate(50, 12, 0)[0]
    assert_array_equal(features_of(transformer.transform(other)).payoff[:, 0], exact)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("sigbsde.features._segments.MOST_HELD", 1_500)
    monkeypatch.setattr("sigbsde.solver._split._BLOCK", 780)
    monkeypatch.setattr("sigbsde.solver._split._LEAST_TRAINED", 500)
    monkeypatch.setattr("sigbsde.solver._split._N_WATCHED", 100)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "problem", [CALL, problems.bermudan_put(), problems.barrier_call(), problems.merton_call()]
)
def test_very_many_paths_are_read_in_blocks_and_all_give_y0(problem):
    X, y = problem.simulate(4_500, 20, 0)
    with spy(Extraction, "features") as calls:
        solver = fit(problem, X, y, n_segments=10, **BRIEF)[-1]
    selections = [call.args[0].selection for call in calls.mock_calls]
    sizes = [len(each) for each in selections if each.source is record_of(X).source]
    sizes = [size for size in sizes if size > N_CHECKED]  # The first few are also looked at alone.
    assert sizes == [500 + 100] + [780] * 5
    first = fit(problem, X[:1_000], y[:1_000], n_segments=10, **BRIEF)[-1]
    assert solver.history_[:, "train_loss"] == pytest.approx(first.history_[:, "train_loss"])
    assert first.y0_stderr_ / solver.y0_stderr_ == pytest.approx(8**0.5, rel=0.3)
    assert abs(solver.y0_ - problem.reference) < 1.5 * solver.y0_error_


@pytest.mark.usefixtures("small_blocks")
def test_segments_that_wait_are_segments_like_any_other():
    X, y = CALL.simulate(2_000, 10, 0)
    transformer = SignatureTransformer(2, 2).fit(X)
    exact = np.asarray(transformer.transform(X[np.arange(2_000)]))
    assert transformer.transform(X).shape == exact.shape
    assert_array_equal((waiting := transformer.transform(X))[5:9], exact[5:9])
    assert_array_equal(waiting, exact)
    assert is_deferred(waiting)
    assert_array_equal(pickle.loads(pickle.dumps(transformer.transform(X))), exact)
    with pytest.raises(ValueError, match=r"1,?999"):
        fit(CALL, X, y[1:], **BRIEF)


FORWARD = replace(CALL, terminal=lambda times, states: states[:, -1, 0])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("is_warm", [False, True])
def test_no_path_that_trained_gives_y0(is_warm):
    X, y = FORWARD.simulate(4_000, 32, 0)
    drawn = set()

    class Record(Callback):
        def on_batch_end(self, net, batch, training, **kwargs):
            drawn.update(batch[1].flatten().tolist() if training else ())

    pipe = pipeline_for(FORWARD, bsde__max_epochs=1, bsde__callbacks=[Record()])
    if is_warm:  # Rows that the user picks are all held, so training may see any of them.
        pipe.fit(X[np.arange(4_000)], y).set_params(bsde__warm_start=True, bsde__batch_size=16)
    with spy(HeldOutStatistics, "add") as calls:
        pipe.set_params(bsde__batches_per_epoch=10, bsde__batch_size=16).fit(X, y)
    used = {value for call in calls.mock_calls for value in call.args[1].y.flatten().tolist()}
    assert len(used) == pytest.approx(2_000 if is_warm else 3_500, abs=2)
    assert drawn
    assert not used & drawn


def test_wide_paths_wait_sooner(monkeypatch):
    monkeypatch.setattr("sigbsde.features._segments._MOST_VALUES", 10**5)
    transformer = SignatureTransformer(1, 2)
    for problem, waits in ((CALL, False), (problems.hjb(), True)):
        assert is_deferred(transformer.fit_transform(problem.simulate(200, 4, 0)[0])) == waits
