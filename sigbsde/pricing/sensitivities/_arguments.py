"""The numbers that a value is differentiated in, and the problem at other values of them."""

import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.engine._following import (
    MODEL,
    arguments_following,
    curves_by_place,
    following,
    places_held,
)
from sigbsde.engine._lining_up import moved_to
from sigbsde.engine._observed import check_states
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.market._curve import Curve, with_zero_rates
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._request import move_of

# The arguments that are today's states, in the states' order, and those that are no market's.
_STARTS, _SIZES = ("x0", "spot", "variance"), ("n_brownian", "step")
NOT_LINEAR = (
    "sensitivities need a driver that at most discounts, and a model that is not coupled. Pass "
    "bumps for the changes that you want."
)


@dataclass(frozen=True, eq=False)
class Argument:
    """A number, an array, a `Curve` or a list of those, as a row of free `entries`.

    name : None for today's states.
    """

    name: str | None
    given: Any

    @property
    def entries(self) -> Array:
        return np.concatenate([np.ravel(_numbers(part)) for part in self._parts]).astype(float)

    def built(self, entries: Array) -> Any:
        """Return the argument with other entries."""
        parts = [
            with_zero_rates(part, own) if isinstance(part, Curve) else own
            for part, own in zip(self._parts, self._split(entries), strict=True)
        ]
        return parts if self._has_curves else parts[0]

    def shaped(self, figures: Array) -> Any:
        """Return a figure for each entry, (..., n_entries), in the argument's own shape."""
        parts = self._split(figures)
        return parts if self._has_curves else parts[0]

    def matters(self, times: Array) -> Array:
        """Return which entries can change a value on this grid. A curve is read at its points."""
        return np.concatenate([_matters(part, times) for part in self._parts])

    @property
    def _has_curves(self) -> bool:
        is_listed = isinstance(self.given, list | tuple)
        return is_listed and any(isinstance(part, Curve) for part in self.given)

    @property
    def _parts(self) -> list[Any]:
        return list(self.given) if self._has_curves else [self.given]

    def _split(self, entries: Array) -> list[Any]:
        parts, first = [], 0
        for shape in map(np.shape, map(_numbers, self._parts)):
            own = entries[..., first : (first := first + int(np.prod(shape)))]
            own = own.reshape((*own.shape[:-1], *shape))
            parts.append(float(own) if isinstance(own, np.ndarray) and not own.ndim else own)
        return parts


class Correlation(Argument):
    """Its entries are those above the diagonal. Each moves together with its mirror image."""

    @property
    def entries(self) -> Array:
        return self.given[np.triu_indices(len(self.given), 1)]

    def built(self, entries: Array) -> Any:
        return np.append(1.0, entries)[self._places]

    def shaped(self, figures: Array) -> Any:
        return np.insert(figures, 0, 0.0, axis=-1)[..., self._places]

    def matters(self, times: Array) -> Array:
        return np.ones(len(self.entries), bool)

    @property
    def _places(self) -> Array:
        """The entry in each cell, counted from 1, and 0 on the diagonal."""
        places = np.zeros(self.given.shape, int)
        places[np.triu_indices(len(places), 1)] = 1 + np.arange(len(self.entries))
        return places + places.T


class Arguments:
    """Those of a `stated` problem, which `price` has `marked`, lined up with `X` and surveyed.

    items : today's states first, unless the model has no Greeks, and the discount last. Without a
        number or a curve there, that is a flat rate which is added to any other discounting.
    starts : the model's arguments that stand for some of today's states, with their columns.
    places : those of the model and the curves that a callable holds.
    """

    def __init__(self, stated: FBSDE, X: Any, survey: Survey) -> None:
        self.stated, self.X, self.survey, model = stated, X, survey, stated.forward
        if survey.rate is None or survey.seasoned.model.is_coupled:
            raise ValueError(NOT_LINEAR)
        if model.ranges or callable(model.x0):
            raise ValueError("sensitivities need one market. State the model with numbers.")
        given = model.arguments()
        given |= given.pop("parameters", {})
        self.state = Argument(None, survey.seasoned.state)
        self.starts, first = list[tuple[Argument, slice]](), 0
        for name in (n for n in _STARTS if n in given and n not in model.constants.declared):
            start = Argument(name, given.pop(name))
            self.starts.append((start, slice(first, first := first + len(start.entries))))
        self.has_own_discount = _is_numeric(stated.discount)
        self.discount = Argument("discount", stated.discount if self.has_own_discount else 0.0)
        own = [
            (Correlation if name == "correlation" and np.ndim(value) else Argument)(name, value)
            for name, value in given.items()
            if _is_numeric(value) and (name not in _SIZES or name in model.constants.declared)
        ]
        if any(argument.name == "discount" for argument in own):
            raise ValueError('sensitivities keep the name "discount". Rename that parameter.')
        self.items = [*[self.state] * model.has_greeks, *own, self.discount]
        self.places = places_held(stated)

    def is_held(self, argument: Argument) -> bool:
        """Return whether a callable holds one of its curves, or a model that has it."""
        names = {name for name, _ in self.places}
        return argument.name in names or (MODEL in self.places and self._is_the_models(argument))

    def is_read(self, argument: Argument) -> bool:
        """Return whether a callable may read it, other than through the paths."""
        driver = self.survey.driver
        takes_constants = self.survey.seasoned.takes_constants or bool(driver and driver.known)
        return self.is_held(argument) or (takes_constants and self._is_the_models(argument))

    def matters(self, argument: Argument, times: Array) -> Array:
        """Return which entries can change a value on this grid. A bond may read a whole curve."""
        if self.is_held(argument) or self.stated.forward.market.initial_curve is argument.given:
            return np.ones(len(argument.entries), bool)
        return replace(argument, given=self._on_the_paths_clock(argument.given)).matters(times)

    def seasoned(self, own: SeasonedProblem, changes: dict[Argument, Array]) -> SeasonedProblem:
        """Return it with some arguments' entries moved. ValueError says that no model has those."""
        values = {a.name: a.built(a.entries + change) for a, change in changes.items() if a.name}
        held: dict[Any, Any] = {
            p: c for p, c in curves_by_place(values).items() if p in self.places
        }
        discount = values.pop("discount", self.stated.discount)
        values |= arguments_following(self.stated.forward, held)
        model = self.stated.forward.__replace__(**values) if values else self.stated.forward
        if values and MODEL in self.places:
            held[MODEL] = model
        discount = discount if self.has_own_discount else self.stated.discount
        problem = moved_to(replace(self.stated, forward=model, discount=discount), self.X)
        if values:
            own = own.with_market_move(move_of(own.problem.forward, problem.forward, own.today))
        move = changes.get(self.state, 0.0)
        check_states(model, np.asarray(own.state + move)[None])
        return own.under(problem.forward, problem.discount, move, held)

    def estimator(self, own: MonteCarlo, changes: dict[Argument, Array]) -> MonteCarlo:
        """Return the same of an estimator."""
        seasoned, rate, driver = self.seasoned(own.seasoned, changes), own.rate, self.survey.driver
        if driver:
            constants = seasoned.model.constants
            function = following(constants, seasoned.held, driver.function)
            known = constants.taken_by(function, 4)
            if function is not driver.function or known != driver.known:
                rate = replace(driver, function=function, known=known).as_discount(
                    self.survey.probes
                )
            if rate is None:
                raise TypeError(NOT_LINEAR)
        if self.discount in changes and not self.has_own_discount:
            added = changes[self.discount][0]
            rate = _Plus(rate, added) if callable(rate) else rate + added
        return own.under(seasoned, rate)

    def _is_the_models(self, argument: Argument) -> bool:
        return argument not in (self.state, self.discount)

    def _on_the_paths_clock(self, given: Any) -> Any:
        """Return any curve with its own pillars, at the times at which they lie on `X`."""
        if isinstance(given, list | tuple):
            return [self._on_the_paths_clock(part) for part in given]
        if not (isinstance(given, Curve) and given.reference):
            return given
        lined_up = moved_to(replace(self.stated, discount=given), self.X).discount
        curve = copy.copy(given)
        object.__setattr__(curve, "times", given.times + lined_up.reference[1] - given.reference[1])
        return curve


@dataclass(frozen=True)
class _Plus:
    """A driver's rate, with a flat one added."""

    rate: Any
    added: Any

    def __call__(self, t: Array, x: Array) -> Array:
        return self.rate(t, x) + self.added


def _numbers(part: Any) -> Any:
    return part.zero_rates if isinstance(part, Curve) else part


def _matters(part: Any, times: Array) -> Array:
    is_read = np.full(np.size(_numbers(part)), not isinstance(part, Curve))
    if isinstance(part, Curve):
        later = np.searchsorted(part.times, times).clip(max=len(is_read) - 1)
        # The first rate also goes back before the curve's start. A pillar at 0 may precede it.
        is_read[later] = is_read[(later - 1).clip(min=0)] = is_read[:2] = True
    return is_read


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_numeric, value))
    return isinstance(value, Real | Curve) or getattr(value, "dtype", np.dtype(str)).kind in "fiu"
