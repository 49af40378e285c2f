import pickle

import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from support import BRIEF, fit, pipeline, relative_error, solve, undertrained
from test_callbacks import interrupted
from torch import nn

from sigbsde import BSDESolverRegressor, problems

pytestmark = undertrained


class Recurrent(nn.Module):
    def __init__(self, n_inputs, n_outputs, width=16, dropout=0.0, **options):
        super().__init__()
        self.memory = nn.GRU(n_inputs, width, **{"batch_first": True} | options)
        self.head = nn.Sequential(nn.Dropout(dropout), nn.LazyLinear(n_outputs))

    def forward(self, inputs):
        return self.head(self.memory(inputs)[0])


def test_it_solves_a_problem():
    problem = problems.european_call()
    pipe = solve(problem, 10_000, 20, max_epochs=5, network=Recurrent)
    assert pipe[-1].y0_ == pytest.approx(problem.reference, rel=3e-3)
    fresh = pipe.predict(problem.simulate(500, 20, 1)[0])
    assert relative_error(fresh.z, problem.solution(fresh.times, fresh.x)[1][:, :-1]) < 0.05


def test_its_parameters_can_be_searched_saved_and_continued(small):
    problem, X, y = small
    pipe = pipeline(problem, network=Recurrent, network__width=3, warm_start=True, **BRIEF)
    assert clone(pipe).get_params()["bsde__network__width"] == 3
    search = GridSearchCV(pipe, {"bsde__network__width": [1, 24]}, cv=2).fit(X, y)
    best = search.best_estimator_
    assert best[-1].net_.module_.network.module.memory.hidden_size == 24
    loaded = pickle.loads(pickle.dumps(best))
    assert_array_equal(loaded.predict(X).z, best.predict(X).z)
    assert loaded.fit(X, y)[-1].y0_ == best.fit(X, y)[-1].y0_
    with pytest.raises(ValueError, match="cannot continue with another module"):
        best.set_params(bsde__network__width=5).fit(X, y)


def test_dropout_repeats_with_the_seed_and_on_resuming(small, tmp_path):
    settings, state = BRIEF | {"network": Recurrent, "network__dropout": 0.2}, torch.get_rng_state()
    resumed, _ = interrupted(small, tmp_path, list, 2, **settings)
    assert torch.get_rng_state().equal(state)
    assert resumed[-1].y0_ == fit(*small, **settings)[-1].y0_
    with pytest.raises(ValueError, match=r"\(module\)"):
        fit(*small, checkpoint_dir=tmp_path, **settings | {"network__dropout": 0.1})


def test_an_instance_is_copied(small):
    module = nn.Sequential(nn.Linear(17, 8), nn.Tanh(), nn.Linear(8, 2))
    before = module[0].weight.detach().clone()
    solver = fit(*small, network=module, scheme="euler", **BRIEF)[-1]
    assert module[0].weight.equal(before)
    assert not solver.net_.module_.network.module[0].weight.equal(before)


class PeeksOnceTrained(Recurrent):
    def __init__(self, n_inputs, n_outputs):
        super().__init__(n_inputs, n_outputs)
        self.peek = nn.Parameter(torch.zeros(n_inputs, n_outputs))

    def forward(self, inputs):
        return super().forward(inputs) + inputs.roll(-1, 1) @ self.peek


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": Recurrent, "network__bidirectional": True}, "looks ahead"),
        ({"network": Recurrent, "network__batch_first": False}, "looks ahead"),
        ({"network": PeeksOnceTrained}, "looks ahead"),
        ({"network": Recurrent, "network__depth": 2}, "cannot be built from.*depth"),
        ({"network": nn.LazyLinear(3)}, r"expected a tensor of shape \(4, 6, 8\)"),
        ({"network__width": 3}, "network__width is for a module of your own"),
        ({"network": lambda: 3}, "must give a torch module"),
    ],
)
def test_bad_networks(small, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(*small, **BRIEF | settings)


def test_other_keywords_are_still_refused():
    with pytest.raises(TypeError, match="max_epoch"):
        BSDESolverRegressor(max_epoch=3)
