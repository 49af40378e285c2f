import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from support import BRIEF, fit, pipeline, undertrained

from sigbsde import hedging, metrics, plotting, value_at

pytestmark = undertrained


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_training(call):
    problem, _, _, pipe = call
    figure, axes = pyplot.subplots(2)
    display = plotting.TrainingDisplay.from_estimator(pipe, reference=problem.reference, ax=axes)
    assert display.figure_ is figure
    history = pipe[-1].history_
    assert_array_equal(axes[0].lines[0].get_ydata(), history[:, "y0"])
    assert axes[0].lines[1].get_ydata()[0] == problem.reference
    assert_array_equal(axes[1].lines[1].get_ydata(), history[:, "valid_loss"])
    (bar,) = axes[0].collections[0].get_segments()
    assert_allclose(bar[:, 1] - pipe[-1].y0_, [-pipe[-1].y0_error_, pipe[-1].y0_error_])


def test_solution_within_one_axes(call):
    problem, X, _, pipe = call
    figure, ax = pyplot.subplots()
    display = plotting.SolutionDisplay.from_estimator(
        pipe, X, solution=problem.solution, n_paths=1, ax=ax
    )
    assert display.figure_ is figure
    y, exact_y, z, exact_z = (line.get_ydata() for line in display.lines_)
    assert_array_equal(z, pipe.predict(X[:1]).z.ravel())
    assert_allclose(y, exact_y, atol=0.5)
    assert_allclose(z, exact_z, atol=0.5)


def test_one_column_of_a_book(small):
    problem, X, y = small
    y = np.column_stack([y, 2 * y])
    pipe = fit(problem, X, y, driver=None, **BRIEF)
    errors = plotting.HedgingErrorDisplay.from_estimator(pipe, X, y, column=1)
    assert_array_equal(errors.errors, metrics.replication_error(pipe, X, y)[:, 1])
    assert sum(bar.get_width() * bar.get_height() for bar in errors.bars_) == pytest.approx(1)
    assert plotting.TrainingDisplay.from_estimator(pipe, column=1).estimate[0] == pipe[-1].y0_[1]
    drawn = plotting.SolutionDisplay.from_estimator(pipe, X, column=1)
    assert_array_equal(drawn.z, pipe.predict(X[:5]).z[:, :, 1, 0])


def test_grid_search(small, nodes_only):
    problem, X, y = small
    grid = {"sig__order": [2, 1], "sig__n_segments": [4, 1, 2], "bsde__lr": [1e-4, 1e-2]}
    search = GridSearchCV(pipeline(problem, **BRIEF | {"max_epochs": 1}), grid, cv=2).fit(X, y)
    display, best = plotting.GridSearchDisplay.from_estimator(search), search.best_params_
    assert (display.orders, display.n_segments) == ([1, 2], [1, 2, 4])
    cell = best["sig__order"] - 1, [1, 2, 4].index(best["sig__n_segments"])
    assert display.im_.get_array()[cell] == search.best_score_


def test_valuation(call):
    _, X, _, pipe = call
    valuation = value_at(pipe, X[:2])
    value, delta, gamma = plotting.ValuationDisplay.from_estimator(pipe, X).lines_
    assert_allclose(value.get_xydata(), np.column_stack([X.times, valuation.y[0]]), atol=1e-4)
    assert_allclose(delta.get_ydata(), valuation.delta[0].ravel(), atol=1e-4)
    assert_allclose(gamma.get_ydata(), valuation.gamma[0].ravel(), atol=1e-4)
    ledger = hedging.ledger(valuation, cost=0.01)
    display = plotting.ValuationDisplay(valuation, ledger, path=1).plot(pyplot.subplots()[1])
    assert_array_equal(display.lines_[2].get_ydata(), ledger.profit[1])
