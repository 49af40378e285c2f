"""Random term sheets against the plain pricer, and changes of wording that change no value."""

from dataclasses import replace

import numpy as np
import pytest
from plain_pricer import truth
from sheet_terms import draw
from stated_sheets import spelling_of, stated

from sigbsde import CashFlow, price

pytestmark = pytest.mark.filterwarnings("ignore:.*no recent price")
SIMPLE = [seed for seed in range(500, 540) if draw(seed).is_simple]


def quoted(sheet, problem=None, spelling=None, **options):
    own, X, keywords = stated(sheet, spelling)
    return price(problem or own, X, rtol=0.015, random_state=sheet.seed, **keywords, **options)


def assert_agree(quote, other):
    assert abs(quote.value - other.value) <= 1.5 * np.hypot(quote.error, other.error)


@pytest.mark.parametrize(
    "seeds", [range(400, 404), pytest.param(range(404, 436), marks=pytest.mark.long)]
)
def test_the_bars_of_value_and_delta_hold(seeds):
    misses = []
    for sheet in map(draw, seeds):
        quote, true = quoted(sheet, greeks=True), truth(sheet)
        assert quote.converged, sheet
        bars = np.hypot([quote.error, quote.delta_error[0]], [true.value_error, true.delta_error])
        misses.append(np.abs([quote.value - true.value, quote.delta[0] - true.delta]) / bars)
    assert np.max(misses) < 2
    assert np.mean(np.less_equal(misses, 1)) > 0.85


@pytest.mark.parametrize("seed", SIMPLE[:6])
def test_cash_flows_of_zero_change_nothing(seed):
    problem = stated(sheet := draw(seed))[0]
    dates = np.random.default_rng(seed).uniform(0.7, 1, 4) * problem.horizon
    padded = replace(problem, events=[*problem.events, CashFlow(dates, 0.0)])
    assert_agree(quoted(sheet), quoted(sheet, padded))


@pytest.mark.parametrize("seed", SIMPLE[6:12])
def test_declaring_the_dates_changes_nothing(seed):
    spelling = spelling_of(sheet := draw(seed))
    assert_agree(*(quoted(sheet, spelling=replace(spelling, declares=d)) for d in (True, False)))


@pytest.mark.parametrize("seed", [seed for seed in SIMPLE if not stated(draw(seed))[0].events][:4])
@pytest.mark.parametrize("notional", [2.0**-20, 2.0**30])
def test_the_value_and_its_bar_scale_with_the_notional(seed, notional):
    problem = stated(sheet := draw(seed))[0]
    scaled = replace(problem, terminal=lambda t, s: notional * problem.terminal(t, s))
    quote, large = quoted(sheet), quoted(sheet, scaled)
    assert (large.value, large.error) == pytest.approx(
        (notional * quote.value, notional * quote.error), rel=1e-6, abs=0
    )
