"""A fitted solver does not follow the user's variables, in memory, in a file or in a checkpoint."""

import importlib
import inspect
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from support import BRIEF, fit, pipeline, undertrained

import sigbsde
from sigbsde import BSDESolverRegressor, Paths, metrics, problems
from sigbsde.callables._captured import Captured

pytestmark = undertrained

HEAD = "import abc, dataclasses, functools, threading, typing, numpy as np, torch, desk_settings\n"
# Each defines f, for which f(1.0) is 2, and a change after which it is 3.
KINDS = {
    "global": ("k = 2\nf = lambda x: k * x", "k = 3"),
    "named function": ("k = 2\ndef f(x): return k * x", "k = 3"),
    "helper": ("k = 2\ndef g(): return k\nf = lambda x: g() * x", "k = 3"),
    "comprehension": ("k = 2\nf = lambda x: sum(k * v for v in [x])", "k = 3"),
    "recursion": ("k = 2\ndef f(x, n=2): return f(x, n - 1) if n else k * x", "k = 3"),
    "by string": ("k = 2\ndef f(x): return k * x if x < 0 else globals()['k']", "k = 3"),
    "closure": (
        "def make(k):\n def put(v):\n  nonlocal k; k = v\n return lambda x: k * x, put\n"
        "f, put = make(2)",
        "put(3)",
    ),
    "array": ("a = np.array([2.0])\nf = lambda x: a[0] * x", "a += 1"),
    "tensor": ("a = torch.tensor([2.0])\nf = lambda x: a.item() * x", "a += 1"),
    "default": ("a = [2]\nf = lambda x, a=a: a[0] * x", "a[0] = 3"),
    "nested": ("c = {'k': [{2}]}\nf = lambda x: max(c['k'][0]) * x", "c['k'][0].add(3)"),
    "partial": ("a = np.array(2.0)\nf = functools.partial(np.multiply, a)", "a += 1"),
    "decorated": ("k = 2\n@torch.no_grad()\ndef f(x): return k * x", "k = 3"),
    "cached": ("k = 2\n@functools.cache\ndef f(x): return k * x", "k = 3"),
    "other module": ("f = lambda x: desk_settings.k * x", "desk_settings.k = 3"),
    "imported": ("f = desk_settings.scaled", "desk_settings.k = 3"),
    "getattr": ("n = 'k'\nf = lambda x: getattr(desk_settings, n) * x", "desk_settings.k = 3"),
    "method": (
        "@dataclasses.dataclass\nclass C:\n k: int\n def f(self, x): return self.k * x\n"
        "c = C(2); f = c.f",
        "c.k = 3",
    ),
    "slots": (
        "@dataclasses.dataclass(slots=True)\nclass C:\n k: int\nc = C(2); f = lambda x: c.k * x",
        "c.k = 3",
    ),
    "named tuple": (
        "class C(typing.NamedTuple):\n k: list\nc = C([2]); f = lambda x: c.k[0] * x",
        "c.k[0] = 3",
    ),
    "class attribute": (
        "class B(abc.ABC):\n k = 2\n @property\n def p(self): return self.k\n"
        "class C(B):\n def __call__(self, x): return super().p * x\nf = C()",
        "B.k = 3",
    ),
    "torch module": (
        "class M(torch.nn.Module):\n def __init__(self):\n  super().__init__()\n"
        "  self.k = torch.nn.Parameter(torch.tensor(2.0))\n"
        " def forward(self, x): return self.k.item() * x\nf = M()",
        "f.k.data += 1",
    ),
}


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Imports source as a module of the user's."""
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "desk_settings.py").write_text("k = 2\ndef scaled(x): return k * x")

    def load(source):
        (tmp_path / "desk.py").write_text(HEAD + source)
        importlib.invalidate_caches()
        return importlib.import_module("desk")

    yield load
    for name in ("desk", "desk_settings"):
        sys.modules.pop(name, None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("source", "change"), KINDS.values(), ids=KINDS)
def test_every_way_of_reading_a_variable(module, source, change):
    desk = module(source)
    captured = Captured(desk.f, "driver")
    assert Captured(desk.f, "driver").fingerprint() == captured.fingerprint()
    exec(change, vars(desk))
    loaded = Captured.unpacked(captured.packed(), "driver")
    assert (captured(1.0), loaded(1.0), desk.f(1.0)) == (2, 2, 3)
    assert Captured(desk.f, "driver").fingerprint() != captured.fingerprint()


def test_a_fingerprint_is_the_same_in_another_process_and_on_other_lines(module, tmp_path):
    source = "s = {'a', 'b', 'c'}\na = np.ones(3)\nf = lambda x: len(s) * a * (x in {'u', 'v'})"
    here = Captured(module(source).f, "driver").fingerprint()
    script = "import numpy as np\nfrom sigbsde.callables._captured import Captured\n\n\n"
    script += f"{source}\nprint(Captured(f, 'driver').fingerprint())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == here


def test_what_cannot_be_copied_is_shared_and_saved_by_name(module):
    desk = module("k, lock = 2, threading.Lock()\ndef f(x):\n with lock: return k * x")
    captured = Captured(desk.f, "driver")
    desk.k = 3
    assert captured(1) == 2
    with pytest.warns(UserWarning, match="saved by name"):
        assert Captured.unpacked(captured.packed(), "driver")(1) == 3
    lock = threading.Lock()
    with pytest.raises(TypeError, match="lock"):
        Captured(lambda: lock, "driver").packed()


def test_copied_functions_share_a_variable_as_the_originals_do():
    def driver(x):
        put(x)
        return rate

    def put(x):
        nonlocal rate
        rate = x

    rate = 0
    assert (Captured(driver, "driver")(2), rate) == (2, 0)


def test_of_a_module_only_what_the_code_reads_is_copied(module):
    desk = module(
        "desk_settings.data, desk_settings.late = np.ones(10**6), 2\n"
        "def g(settings): return settings.late\nf = lambda x: desk_settings.k * g(desk_settings)"
    )
    captured = Captured(desk.f, "driver")
    assert captured(1) == 4
    assert len(captured.packed()["pickle"]) < 10**4


def test_another_python_imports_a_named_function(module):
    packed = Captured(module("def f(x): return 2 * x").f, "driver").packed() | {"python": "3.0"}
    with pytest.warns(UserWarning, match="imported from its module"):
        assert Captured.unpacked(packed, "driver")(1) == 2


def test_a_fit_keeps_its_driver_obstacle_functionals_and_dates(small):
    problem, X, _ = small
    terms, dates = {"strike": 100.0, "rate": 0.05, "power": 1.0}, np.linspace(0.2, 1, 5)
    X = Paths(X.states, X.brownian, functionals=[lambda t, s: np.log(s) ** terms["power"]])
    y = np.maximum(100 - X.states[:, -1, 0], 0)
    pipe = fit(
        problem,
        X,
        y,
        driver=lambda t, x, y, z: -terms["rate"] * y,
        obstacle=lambda t, x: (terms["strike"] - x[:, 0]).relu(),
        exercise_times=dates,
        **BRIEF,
    )

    def answers(model):
        return model.predict(X).y, model.score(X, y), metrics.segment_bias(model, X, y).bias

    before = answers(pipe)
    terms.update(strike=120.0, rate=0.5, power=2.0)
    dates[:] = 1
    np.testing.assert_equal(answers(pipe), before)
    np.testing.assert_equal(answers(pickle.loads(pickle.dumps(pipe))), before)


def test_a_catalogue_problem_keeps_its_arguments_and_defaults(monkeypatch):
    strikes = np.array([90.0, 110.0])
    book = problems.asian_book(strikes)
    saved = pickle.dumps(book.driver)
    strikes += 50
    monkeypatch.setitem(problems.asian_book.__wrapped__.__kwdefaults__, "rate", 0.5)
    assert pickle.loads(saved)(0, 0, 1.0, 0) == -0.05
    flat = np.array([0.0, 1.0]), np.full((1, 2, 1), 100.0)
    for terminal in (book.terminal, pickle.loads(pickle.dumps(book.terminal))):
        assert_array_equal(terminal(*flat), [[10, 0]])


def test_a_checkpoint_refuses_an_equation_that_differs_only_far_away(small, tmp_path):
    def run(cap, floor):
        def driver(t, x, y, z):
            return 0.1 * z[:, 0].clamp(max=cap)

        contract = {"obstacle": lambda t, x: (floor - x[:, 0]).relu(), "exercise_times": [0.4]}
        return fit(*small, driver=driver, checkpoint_dir=tmp_path, **contract, **BRIEF)[-1].y0_

    assert run(1e3, 1.0) == run(1e3, 1.0)
    with pytest.raises(ValueError, match=r"\(driver\)"):
        run(2e3, 1.0)
    with pytest.raises(ValueError, match=r"\(obstacle\)"):
        run(1e3, 2.0)


def test_a_driver_made_of_another_torch_module_is_not_trained(small):
    layer = torch.nn.Linear(1, 1)
    before = layer.weight.item()
    fit(*small, driver=lambda t, x, y, z: 0.01 * layer(z)[:, 0], scheme="euler", **BRIEF)
    assert (layer.weight.item(), layer.weight.grad) == (before, None)


def test_metrics_see_through_wrappers(small):
    problem, X, y = small
    search = GridSearchCV(pipeline(problem, **BRIEF), {"sig__order": [2]}, cv=2).fit(X, y)
    pipe = search.best_estimator_
    expected = pipe.score(X, y), metrics.segment_bias(pipe, X, y)
    for wrapped in (
        FrozenEstimator(search),
        make_pipeline(make_pipeline(pipe)),
        make_pipeline("passthrough", FrozenEstimator(pipe[0]), FrozenEstimator(pipe[1])),
    ):
        found = metrics.replication_r2(wrapped, X, y), metrics.segment_bias(wrapped, X, y)
        assert found == expected


class Mine(BSDESolverRegressor):
    pass


def test_public_classes_show_their_source_and_pickle_by_their_public_names(small):
    for name in sigbsde.__all__:
        if inspect.isclass(cls := getattr(sigbsde, name)):
            assert f"class {name}(" in inspect.getsource(cls)
    prediction = fit(*small, **BRIEF).predict(small[1])
    held = Captured(lambda: Paths, "driver").packed()
    saved = pickle.dumps((prediction, small[0].forward, held))
    assert b"sigbsde." not in saved
    assert_array_equal(pickle.loads(saved)[0].y, prediction.y)
    assert type(pickle.loads(pickle.dumps(Mine()))) is Mine
