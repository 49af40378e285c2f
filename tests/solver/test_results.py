"""What a program can read of a fit: its problem, its error's parts, and whether to trust it."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import BRIEF, fit, undertrained

from sigbsde import (
    FBSDE,
    SDE,
    AccuracyWarning,
    BrownianMotion,
    Exercise,
    GeometricBrownianMotion,
    Jumps,
    KnockOut,
    Paths,
    Uniform,
    pipeline_for,
    problems,
    risk,
    value_at,
)

pytestmark = undertrained
QUICK = {f"bsde__{name}": value for name, value in BRIEF.items()} | {"bsde__random_state": 0}
CALL, STRIKE = problems.european_call(), 100.0


def struck(times, states):
    return np.maximum(states[:, -1, 0] - STRIKE, 0)


def excess(times, states):
    return (states - STRIKE).clip(0)


def test_the_budget_sums_to_the_bar_and_is_saved_with_the_verdict(call):
    solver = call[3][-1]  # It has been through a file.
    assert solver.converged_ is True
    assert sum(solver.error_budget_.values()) == pytest.approx(solver.y0_error_, rel=1e-12)
    assert max(solver.error_budget_, key=solver.error_budget_.get) == "noise"
    assert min(solver.error_budget_.values()) == solver.error_budget_["steps"] == 0


@pytest.mark.usefixtures("nodes_only")
def test_a_doubt_is_a_warning_and_a_verdict_for_each_contract_of_a_book():
    book = problems.asian_book()
    with pytest.warns(AccuracyWarning) as caught:
        solver = fit(book, *book.simulate(400, 10, 0), **BRIEF)[-1]
    assert issubclass(caught[0].category, ConvergenceWarning)
    assert Path(caught[0].filename).name == "support.py"
    assert solver.converged_ is False
    assert_allclose(sum(solver.error_budget_.values()), solver.y0_error_)


def test_ignoring_convergence_does_not_hide_paths_out_of_range(call):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        with pytest.raises(AccuracyWarning, match="far outside the range"):
            call[3].predict(10 * call[1][:1].states)


def test_valuing_never_touches_the_warning_filters(call, monkeypatch):
    """All threads share them, so another thread's warning would be lost."""
    ranged = problems.european_call(sigma=Uniform(0.1, 0.3))
    pipe = fit(ranged, *ranged.simulate(400, 10, 0), **BRIEF)
    late = Paths([[100.0, 101, 102]], times=[0, 1, 2])
    with pytest.warns(AccuracyWarning) as caught, monkeypatch.context() as patch:  # noqa: PT031
        for name in ("filterwarnings", "simplefilter"):
            patch.setattr(warnings, name, None)
        assert value_at(pipe, late, parameters={"sigma": 0.2}).sensitivities
        risk.exposure(call[3], late)
    assert sum("expired" in str(warning.message) for warning in caught) == 2
    assert not any("beyond the fitted horizon" in str(warning.message) for warning in caught)


def test_an_older_file_says_to_refit():
    solver = joblib.load(Path(__file__).parents[1] / "data" / "format_2.joblib")[0]["pipeline"][-1]
    assert solver.problem_ is None
    for name in ("converged_", "error_budget_"):
        with pytest.raises(AttributeError, match=f"Refit it for {name}"):
            getattr(solver, name)


@pytest.mark.usefixtures("nodes_only")
class TestTheProblem:
    def test_it_is_kept_as_it_was_at_the_fit(self, monkeypatch):
        problem = replace(CALL, terminal=struck, events=[Exercise([0.5], struck)])
        X, y = problem.simulate(200, 10, 0)
        pipe = clone(pipeline_for(problem, **QUICK)).fit(X, y)
        assert pipe[-1].problem_ is problem
        monkeypatch.setitem(globals(), "STRIKE", 50.0)
        for kept in (pipe[-1].problem_, pickle.loads(pickle.dumps(pipe))[-1].problem_):
            assert_array_equal(kept.simulate(200, 10, 0)[1], y)
            assert_array_equal(kept.events[0].payoff(X.times, X.states), y)

    def test_another_payoff_on_its_paths_has_none(self):
        X, y = CALL.simulate(200, 10, 0)
        assert fit(CALL, X, 2 * y, **BRIEF)[-1].problem_ is None

    @pytest.mark.parametrize("part", ["driver", "obstacle"])
    def test_fitting_without_a_part_of_it_warns(self, part):
        problem, changes = problems.bermudan_put(), {part: None}
        changes |= {"exercise_times": None} if part == "obstacle" else {}
        with pytest.warns(AccuracyWarning, match=f"pass {part}=problem.{part}"):
            solver = fit(problem, *problem.simulate(200, 10, 0), **BRIEF | changes)[-1]
        assert (solver.converged_, getattr(solver.problem_, part)) == (False, None)

    @pytest.mark.filterwarnings("ignore:The problem did not survive")
    def test_one_that_cannot_be_saved_does_not_cost_the_fit(self):
        lock = threading.Lock()
        problem = replace(CALL, solution=lambda times, x: lock)
        X, y = problem.simulate(200, 10, 0)
        pipe = pipeline_for(problem, **QUICK).fit(X, y)
        loaded, X = pickle.loads(pickle.dumps((pipe, X)))
        assert_array_equal(loaded.predict(X).y, pipe.predict(X).y)
        with pytest.raises(AttributeError, match="cannot be pickled"):
            loaded[-1].problem_  # noqa: B018

    def test_an_event_may_read_the_problem_that_holds_it(self):
        right = Exercise([0.5], lambda times, states: problem.horizon + 0 * states[:, -1, 0])
        problem = FBSDE(BrownianMotion(), lambda times, states: states[:, -1, 0], events=[right])
        pipe = pipeline_for(problem, **QUICK).fit(*problem.simulate(200, 10, 0))
        assert pickle.loads(pickle.dumps(pipe))[-1].problem_.events[0].dates == 0.5

    @pytest.mark.parametrize("part", ["functionals", "events"])
    def test_a_cached_transform_follows_a_changed_variable(self, part, tmp_path, monkeypatch):
        parts = {"functionals": [excess], "events": [Exercise([1.0], struck)]}
        problem = replace(CALL, **{part: parts[part]})
        X, y = problem.simulate(200, 10, 0)

        def fitted(memory):
            pipe = pipeline_for(problem, **QUICK).set_params(memory=memory, sig__problem=None)
            return pipe.fit(X, y)[-1].y0_

        before = fitted(str(tmp_path))
        assert fitted(str(tmp_path)) == before
        monkeypatch.setitem(globals(), "STRIKE", 50.0)
        assert fitted(str(tmp_path)) == fitted(None) != before


@pytest.mark.usefixtures("nodes_only")
def test_a_models_constants_reach_every_callable_as_its_ranges_do():
    model = SDE(1.0, lambda t, x: 0.0, lambda t, x: 0.0, parameters={"c": 0.5, "r": Uniform(1, 2)})
    problem = FBSDE(
        model,
        lambda times, states, c: c,
        lambda t, x, y, z, c=9.0: torch.exp(c),
        functionals=[lambda times, states, c: states * c[:, None, None]],
        events=[KnockOut(lambda t, x, c: c + 0 * t), Exercise([1.0], lambda t, s, c: 4 * c)],
        control=lambda t, x, y, z, c, r: c * r,
    )
    X, y = problem.simulate(400, 4, 0)
    pipe = pickle.loads(pickle.dumps(fit(problem, X, y, n_segments=2, **BRIEF)))
    found = pipe.predict(X[:3])
    assert_allclose(found.y0, 2 + np.exp(0.5), rtol=0.02)
    assert_allclose(found.x[..., 1], 0.5)
    assert_allclose(problem.controls(found)[:, 0], 0.5 * X[:3].parameters["r"])


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize(
    ("driver", "rate"),
    [(lambda t, x, y, z, rate: -rate * y, 0.3), (lambda t, x, y, z, rate=0.1: -rate * y, 0.1)],
)
def test_a_built_in_models_constant_fills_only_a_keyword_with_no_default(driver, rate):
    problem = FBSDE(GeometricBrownianMotion(1.0, 0.3, 0.2), lambda t, s: 1 + 0 * s[:, 0, 0], driver)
    solver = fit(problem, *problem.simulate(200, 10, 0), **BRIEF)[-1]
    assert solver.y0_ == pytest.approx(np.exp(-rate), rel=1e-3)


def test_a_sensitivity_moves_the_functionals_and_the_intensity_with_its_parameter():
    jumps = Jumps(lambda t, x, lam: lam, size=lambda t, x, e: np.ones_like(x))
    model = SDE(
        0.0, lambda t, x: 0.0, lambda t, x: 0.3, parameters={"lam": Uniform(1, 2)}, jumps=jumps
    )
    scaled = [lambda times, states, lam: states * lam[:, None, None]]
    problem = FBSDE(model, lambda times, states: states[:, -1, 0], functionals=scaled)
    pipe = fit(problem, *problem.simulate(600, 8, 0), n_segments=2, **BRIEF)
    path = Paths([[0.0, 0.5, 1.0]], times=[0, 0.3, 0.5])
    with warnings.catch_warnings(action="ignore"):
        low, middle, high = (value_at(pipe, path, parameters={"lam": v}) for v in (1.49, 1.5, 1.51))
    assert_allclose(middle.sensitivities["lam"], (high.y - low.y) / 0.02, atol=2e-3)


def test_a_gamma_that_is_all_noise_says_so(call):
    forward = replace(CALL, terminal=lambda times, states: states[:, -1, 0] - 100)
    X, y = forward.simulate(4_000, 10, 0)
    with pytest.warns(AccuracyWarning, match="gamma is no larger than the network's noise"):
        value_at(fit(forward, X, y, max_epochs=4, batch_size=64), X[:5]).gamma  # noqa: B018
    with warnings.catch_warnings(action="error"):
        assert value_at(call[3], call[1][:5]).gamma[0, 0] > 0.015


class WithDropout(torch.nn.Sequential):
    def __init__(self, n_inputs, n_outputs):
        super().__init__(torch.nn.Dropout(0.3), torch.nn.Linear(n_inputs, n_outputs))


@pytest.mark.usefixtures("nodes_only")
def test_seeds_repeat_fits_of_a_random_network_in_threads(small):
    def y0(seed):
        return fit(*small, network=WithDropout, random_state=seed, **BRIEF)[-1].y0_

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(y0, [0, 1])) == [y0(0), y0(1)]
