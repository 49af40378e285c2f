"""Today's sensitivities: those of what today's events pay, and of the rest of the contract."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._types import Array
from sigbsde.engine._sample import Resources
from sigbsde.engine._today import Today
from sigbsde.pricing._derivatives import Decisions
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._pricer import Pricer
from sigbsde.pricing._regression import Regression
from sigbsde.pricing.sensitivities._arguments import Argument, Arguments
from sigbsde.pricing.sensitivities._choice import MOST_BUMPED, Derivatives
from sigbsde.pricing.sensitivities._slopes import Entry, Neighbourhood
from sigbsde.statistics._differences import NUDGE
from sigbsde.statistics._figure import Figure

_UNKNOWN = "Some sensitivities to {} are NaN, since {}."
_TOO_MANY = f"they are over {MOST_BUMPED:,} and would each need their own bumps"


class Sensitivities(NamedTuple):
    """`by_name` is a `Quote`'s. `delta` is the pair for today's states, (k, n_states), or Nones."""

    by_name: dict[str, tuple[Any, Any]]
    delta: tuple[Any, Any]
    doubts: list[str]


def todays_sensitivities(
    arguments: Arguments, scenarios: Scenarios, pricer: Pricer | None, resources: Resources
) -> Sensitivities:
    """The errors cover both sides of a close decision today."""
    decisions, onward, found = Decisions(scenarios, pricer), {}, {}
    for way, estimator in decisions.onward.items():
        assert pricer is not None
        value = decisions.after[way].value
        own = _on_paths(estimator, value, pricer, resources)
        onward[way] = Derivatives(Neighbourhood(arguments, own, pricer, resources), value)
    for argument in arguments.items:
        paid = partial(_of_what_is_paid, arguments, argument, decisions.today)
        found[argument] = decisions.total(paid, {way: d.of(argument) for way, d in onward.items()})
    delta: Any = found.pop(arguments.state, (None, None))
    found = {start: delta[..., columns] for start, columns in arguments.starts} | found
    found = {argument: f if arguments.survey.y_shape else f[:, 0] for argument, f in found.items()}
    unknown = dict[str, list[str]]()
    for argument in (a for a, figures in found.items() if np.isnan(figures).any()):
        cause = "the model takes no bump of them"
        if any(derivatives.lacks_time for derivatives in onward.values()):
            cause = "max_time left no time for them"
        cause = _TOO_MANY if len(argument.entries) > MOST_BUMPED else cause
        unknown.setdefault(cause, []).append(str(argument.name))
    return Sensitivities(
        {
            str(a.name): (a.shaped(values), a.shaped(errors))
            for a, (values, errors) in found.items()
        },
        tuple(delta),
        [_UNKNOWN.format(", ".join(names), cause) for cause, names in unknown.items()],
    )


def _on_paths(
    estimator: Estimator, value: Array, pricer: Pricer, resources: Resources
) -> MonteCarlo:
    """Return an estimator that can follow the market, which a network cannot."""
    seasoned, survey = estimator.seasoned, estimator.survey
    ladder = survey.ladder_for_other_parameters()
    if isinstance(estimator, MonteCarlo):
        own = estimator if ladder is survey.ladder else estimator.on(ladder) or estimator
    elif not any(event.is_decision for event in seasoned.events):
        own = MonteCarlo(seasoned, survey, ladder)
    else:
        own = Regression(seasoned, survey, ladder, resources.unhurried(), pricer.methods.seed, 1)
    if isinstance(own, Regression):
        own.clock = resources.clock
        if own.is_rare:  # Its rule's loss cannot be seen, and may be all of the value.
            own = own.with_correction(own.correction + Figure(network=np.abs(value)))
    return own


def _of_what_is_paid(arguments: Arguments, argument: Argument, today: Today, after: Array) -> Array:
    """Return the derivatives of what today's events pay, (k, n_entries)."""
    if argument is arguments.state:
        return today.greeks(after).delta
    slopes = np.zeros((after.shape[1], len(argument.entries)))
    pays_today = not today.has_expired and (today.events or today.is_maturity)
    if not (pays_today and arguments.is_read(argument)):
        return slopes

    def value(own: Today) -> Array:
        return own.value(own.terminal().reshape(1, -1) if own.is_maturity else after)

    base = value(today)
    for number, size in enumerate(NUDGE * np.maximum(np.abs(argument.entries), 1)):
        for step in (size, -size):
            try:
                nudged = arguments.seasoned(today.seasoned, Entry(argument, number).change(step))
            except MISFITS:
                continue
            slopes[:, number] = (value(Today(nudged)) - base) / step
            break
    return slopes
