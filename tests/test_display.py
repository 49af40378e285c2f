"""How problems, quotes and valuations show themselves."""

import inspect
from dataclasses import dataclass, field, replace
from functools import partial
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import sigbsde
from sigbsde import FBSDE, CashFlow, Curve, GeometricBrownianMotion, Paths, problems, value_at

NAME = "<i>$a$ & b"


def text_of(shown):
    """It fails on HTML that is not well formed."""
    return " ".join(" ".join(ElementTree.fromstring(shown._repr_html_()).itertext()).split())


def gain(times, states):
    return states[:, -1, 0] - 100


NOTE = FBSDE(
    GeometricBrownianMotion([100.0, 50.0], Curve([1.0], [0.03]), 0.2, names=[NAME, "c"]),
    gain,
    discount=0.03,
    events=[CashFlow(np.arange(1, 13) / 12, 2.0)],
)


def test_a_problem_lists_its_terms():
    for text in (repr(NOTE), text_of(NOTE)):
        assert "GeometricBrownianMotion(x0=[100, 50], rate=Curve(times=1, zero_rates=0.03)" in text
        assert "CashFlow(times=[0.08333333, 0.1666667, …, 1] (12 in all)" in text
        assert NAME in text
        assert "gain" in text
        assert "driver" not in text


@pytest.mark.parametrize("name", problems.__all__)
def test_the_catalogue_shows_briefly(name):
    make = getattr(problems, name)
    needs = any(p.default is p.empty for p in inspect.signature(make).parameters.values())
    text = text_of(make([90, 110]) if needs else make())
    assert " at 0x" not in text
    assert 60 < len(text) < 1_200


def test_other_models_show_their_arguments():
    jumps = sigbsde.Jumps(0.5, stats.norm(), lambda t, x, e: e)
    models = {
        "jumps=Jumps(intensity=0.5": sigbsde.SDE(0.0, np.add, lambda t, x: 1.0, jumps=jumps),
        "side='bid'": sigbsde.UncertainVolatility(100.0, 0.0, 0.1, 0.2, side="bid"),
        "sigma=Uniform(low=0.1": GeometricBrownianMotion(1.0, 0.0, sigbsde.Uniform(0.1, 0.3)),
    }
    for expected, model in models.items():
        assert expected in repr(model)


def test_users_own_classes_and_callables_show_on_one_line():
    class Own(GeometricBrownianMotion):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)

    @dataclass
    class Payoff:
        strikes: np.ndarray
        cache: object = field(init=False, repr=False)

        def __call__(self, times, states):
            return states[:, -1, 0]

    model = Own([1.0, 1.0], 0.0, [0.2, sigbsde.Uniform(0.1, 0.3)])
    text = repr(FBSDE(model, Payoff(np.arange(500.0)), partial(gain, states=np.arange(500.0))))
    assert text.startswith("FBSDE(forward=Own(), terminal=")
    assert text.endswith("driver=partial(gain, …))")
    assert len(text) < 200


def test_a_quote_shows_its_bars_and_its_doubt():
    quote = sigbsde.price(NOTE, rtol=0.01, greeks=True, random_state=0)
    assert f"value {quote.value:.7g} ± {quote.error:.2g} delta_{NAME}" in text_of(quote)
    assert "did not converge" not in text_of(quote)
    assert "did not converge" in text_of(replace(quote, converged=False))


def test_a_valuation_shows_one_paths_greeks_or_a_summary_of_many(call):
    _, X, _, pipe = call
    one = value_at(pipe, Paths([[100.0, 101.0]], times=[0, 0.1]))
    assert f"{one.delta[0, 1, 0]:.6f}" in text_of(one)
    many = value_at(pipe, X[:50])
    assert f"{many.y[:, -1].mean():.6f}" in text_of(many)
    assert "delta" not in vars(many)
