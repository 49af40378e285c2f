"""One fit for a range of starts and parameters."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import BRIEF, fit, relative_error, solve, undertrained

import sigbsde
from sigbsde import (
    FBSDE,
    SDE,
    BrownianMotion,
    GeometricBrownianMotion,
    Heston,
    Paths,
    RoughBergomi,
    Uniform,
    hedging,
    problems,
    value_at,
)

pytestmark = undertrained
CALL = problems.european_call(Uniform(80, 120), rate=0.03, sigma=Uniform(0.1, 0.3))
SPOTS = Paths([[90.0], [100.0], [110.0]], times=[0.0])


@pytest.fixture(scope="module")
def pipe():
    return pickle.loads(pickle.dumps(solve(CALL, 40_000, 20, max_epochs=10)))


def reverting(x0, kappa, size):
    return SDE(
        x0,
        lambda t, x, kappa: -kappa * x,
        lambda t, x, *, size: size + 0 * x,
        parameters={"kappa": kappa, "size": size},
    )


@pytest.mark.parametrize(
    ("make", "ranges"),
    [
        (partial(BrownianMotion, [0, 1]), {"sigma": (1, 2)}),
        (partial(GeometricBrownianMotion, [1, 2]), {"rate": (0, 0.1), "sigma": (0.1, 0.3)}),
        (partial(reverting, [0, 1], size=2), {"kappa": (1, 2)}),
        (partial(reverting, 1), {"kappa": (1, 2), "size": (1, 2)}),
        (partial(RoughBergomi, 1, 0.04), {"hurst": (0.1, 0.3), "eta": (1, 2), "rho": (-0.9, 0)}),
        *(
            (
                partial(Heston, 100, 0.04),
                {"rate": (0, 0.1), "kappa": (1, 2), "theta": (0.04, 0.05), "rho": (-0.9, 0)} | more,
            )
            for more in ({"sigma": (0.1, 0.3)}, {"sigma": (0.7, 1)})
        ),
    ],
)
def test_each_path_is_that_of_the_model_at_its_own_values(make, ranges):
    X = make(**{name: Uniform(*ends) for name, ends in ranges.items()}).simulate(5, 12, 0)
    for i in range(len(X)):
        values = {name: drawn.item() for name, drawn in X[i].parameters.items()}
        assert set(values) == set(ranges)
        assert_allclose(X.states[i], make(**values).simulate(5, 12, 0).states[i], rtol=1e-9)


def test_the_draws_are_uniform_and_independent_and_each_in_a_list_has_a_name():
    X = GeometricBrownianMotion([Uniform(1, 2), 5], 0, [0.2, Uniform(1, 2)]).simulate(5_000, 2, 0)
    draws = [X.states[:, 0, 0], X.parameters["sigma_1"]]
    assert min(stats.kstest(values - 1, "uniform").pvalue for values in draws) > 0.01
    assert np.abs(np.corrcoef([*draws, X.brownian[:, 1, 0]]) - np.eye(3)).max() < 0.05
    assert (X.states[:, 0, 1] == 5).all()


def test_prices_and_vegas_are_benchops(pipe):
    found = value_at(pipe, SPOTS, parameters={"sigma": 0.15})
    assert_allclose(found.y[:, 0], [2.758444, 7.485088, 14.702020], atol=0.05)
    assert_allclose(found.sensitivities["sigma"][:, 0], [32.77068, 38.41389, 28.99509], rtol=0.06)
    assert_allclose(found.delta[:, 0, 0], [0.334543, 0.608342, 0.818695], atol=0.03)
    assert list(found.to_frame()) == ["value", "error", "delta", "gamma", "d_sigma"]
    assert pipe[0].get_feature_names_out().size == 5 * 14  # Time and the price alone.


def test_values_and_hedges_follow_each_paths_own_parameters(pipe):
    X = CALL.forward.simulate(300, 20, 1)
    found = value_at(pipe, X, [0.2, 0.55])
    y, z = CALL.solution(found.times, found.x)
    assert relative_error(found.y, y) < 0.02
    deltas = z[..., 0] / found.x.prod(axis=2)
    assert (
        relative_error(hedging.hedge_ratio(pipe.predict(X), CALL.forward)[:, 1, 0], deltas[:, 0])
        < 0.04
    )
    up = CALL.solution(found.times, found.x + np.array([0, 1e-5]))[0]
    assert relative_error(found.sensitivities["sigma"], (up - y) / 1e-5) < 0.25
    own = Paths(X.states, parameters=X.parameters)
    assert_array_equal(pipe.predict(own).y, pipe.predict(X).y)
    assert (np.diff(value_at(pipe, SPOTS[0], parameters={"sigma": [0.1, 0.2, 0.3]}).y.T) > 0).all()


def test_the_driver_and_the_payoff_read_parameters_and_solve_bounds_their_error():
    problem = FBSDE(
        BrownianMotion(0.0, Uniform(1, 2)),
        lambda times, states, sigma: sigma**2 + states[:, -1, 0],
        lambda t, x, y, z, sigma: -sigma * y / 2,
    )
    pipe = sigbsde.solve(problem, 0.03, random_state=0, sig__n_segments=4, bsde__max_epochs=2)
    sigma = np.linspace(1, 2, 21)
    found = value_at(pipe, Paths([[0.0]], times=[0]), parameters={"sigma": sigma})
    errors = found.y[:, 0] - sigma**2 * np.exp(-sigma / 2)
    assert np.sqrt(np.mean(errors**2)) < pipe[-1].y0_error_ < 0.04
    assert sum(pipe[-1].error_budget_.values()) == pytest.approx(pipe[-1].y0_error_)
    at_maturity = value_at(pipe, problem.forward.simulate(3, 64, 0), 1.0)
    assert_allclose(at_maturity.sensitivities["sigma"], 2 * at_maturity.x[..., 1])
    with pytest.raises(AttributeError, match="no single y0_"):
        pipe[-1].y0_  # noqa: B018


def test_solve_trains_on_for_the_sensitivities_after_the_price_is_met(nodes_only):
    brief = {"sig__n_segments": 4, "bsde__batches_per_epoch": 10, "bsde__batch_size": 128}
    ranged, single = (
        sigbsde.solve(problem, 0.5, random_state=0, **brief)[-1]
        for problem in (
            FBSDE(BrownianMotion(0.0, sigma), lambda times, states: 10 + states[:, -1, 0])
            for sigma in (Uniform(1, 1.2), 1.1)
        )
    )
    assert ranged.max_epochs > single.max_epochs


@pytest.mark.parametrize(
    ("spot", "sigma", "message"),
    [(100, 0.31, "sigma = 0.31 is outside the range from 0.1"), (121, 0.2, "state 0 = 121 is out")],
)
def test_a_point_outside_the_range_gets_a_warning(pipe, spot, sigma, message):
    with pytest.warns(UserWarning, match=message):
        value_at(pipe, Paths([[spot]], times=[0]), parameters={"sigma": sigma})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (None, r"no value for \['sigma'\]"),
        ({"sigma": 0.2, "vol": 0.2}, r"has \['vol'\], but this fit is over ranges of \['sigma'\]"),
        ({"sigma": [0.1, 0.2]}, "one for each of the 3 paths"),
        ({"sigma": np.nan}, "NaN"),
    ],
)
def test_a_wrong_name_or_value_is_refused(pipe, parameters, message):
    with pytest.raises(ValueError, match=message):
        value_at(pipe, SPOTS, parameters=parameters)


def test_bad_ranges_are_refused():
    for ends in ((1, 1), (2, 1)):
        with pytest.raises(ValueError, match="empty range"):
            Uniform(*ends)
    with pytest.raises(ValueError, match="rho must be"):
        Heston(100, 0.04, rate=0, kappa=1, theta=0.04, sigma=0.2, rho=Uniform(-1.5, 0))
    with pytest.raises(TypeError, match=r"takes \['vol'\], but the parameters are \['sigma'\]"):
        fit(CALL, *CALL.simulate(100, 5, 0), driver=lambda t, x, y, z, vol: y, **BRIEF)
