"""The public class."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sigbsde._checks import MISFITS
from sigbsde._fbsde import FBSDE
from sigbsde._public import Facade, record_of, set_record
from sigbsde._types import Array, RandomState, Verbose
from sigbsde._warnings import warn_of
from sigbsde.engine._lining_up import lined_up
from sigbsde.engine._observed import start_of
from sigbsde.market._day_count import check_day_count
from sigbsde.models._model import Model
from sigbsde.paths._paths import Paths
from sigbsde.portfolio._book import as_one_problem
from sigbsde.portfolio._history import History
from sigbsde.portfolio._remainder import Remainder, nothing
from sigbsde.portfolio._seasoning import remainder_of
from sigbsde.portfolio._trade import Trade
from sigbsde.saving._packing import pack, unpack

TOTAL = "total"
_WHILE = pd.Timedelta(days=400)  # Long enough to tell one day count from another.


class Portfolio(Facade[list[Remainder]]):
    """Live trades as one problem that starts today. Whatever takes an `FBSDE` takes it.

    Each trade is one equation, scaled by its position. Its past comes from the `history`, and one
    that has expired or was knocked out is worth zero. No right counts as used.

    Parameters
    ----------
    trades : dict
        Maps names to `Trade` objects.
    model : a forward model
        From today's spots. Time 0 of the model and of the curves is today.
    today : date
    history : pandas.DataFrame, optional
        Dated closes up to today, with a column for each underlying. It must have every past date
        that a trade reads, which is the day nearest to that time.
    discount : float, Curve or callable, optional
        As for `FBSDE`.
    day_count, calendar
        As for `year_fractions`. They turn dates into each trade's times.

    Attributes
    ----------
    names, state_names : tuple of str
        The trades' names, in the order of the equations, and those of the model's states.
    positions : ndarray of shape (k,)
    horizon : float
        The time to the last maturity.

    Examples
    --------
    >>> from sigbsde import GeometricBrownianMotion, Portfolio, Trade, price
    >>> call = lambda times, states: (states[:, -1, 0] - 100).clip(min=0)
    >>> sold = {"call": Trade(call, 1.0, start="2026-09-01", position=-2)}
    >>> book = Portfolio(sold, GeometricBrownianMotion(110, 0, 0.2), today="2027-03-01")
    >>> round(price(book, random_state=0).total[0], 1)
    -24.5
    """

    def __init__(
        self,
        trades: Mapping[Any, Trade],
        model: Model,
        *,
        today: Any,
        history: pd.DataFrame | None = None,
        discount: Any = None,
        day_count: Any = "act/365",
        calendar: str | None = None,
    ) -> None:
        check_day_count(day_count, calendar)
        self.trades, self.names = dict(_checked(trades)), tuple(map(str, trades))
        spots = _spots_of(model)
        closes = History(
            history, today, model.names, spots, model.n_positive, (day_count, calendar)
        )
        self.today, self.state_names, self._record = closes.today, closes.names, []
        for name, trade in zip(self.names, trades.values(), strict=True):
            with naming(name):
                if model.market.initial_curve is not None and closes.age(trade.start):
                    raise ValueError(
                        "A short rate's bonds count their times from today, and this trade counts "
                        "from another day. State the cash flows that are left, without a start."
                    )
                self._record.append(remainder_of(trade, _columns(trade.on, closes.names), closes))
        self.positions = np.array([trade.position for trade in trades.values()], float)
        self.horizon = max(each.left for each in self._record)
        self._a_while = closes.age(self.today - _WHILE)
        self._set_market(model, discount)

    def _set_market(self, model: Model, discount: Any) -> None:
        """Take the model and the discount, with any market from QuantLib moved to today."""
        spots, market = (
            _spots_of(model),
            FBSDE(model, nothing, None, self.horizon or 1, discount=discount),
        )
        # A while of the path shows the day count, which must be that of such a market.
        days = pd.DatetimeIndex([self.today - _WHILE, self.today])
        X = Paths([[spots, spots]], times=[-self._a_while, 0])
        set_record(X, replace(record_of(X), dates=days))
        (market,), doubts = lined_up([market], X)
        warn_of(doubts)
        self.forward, self.discount = market.forward, market.discount

    @cached_property
    def problem(self) -> FBSDE:
        """The portfolio as one `FBSDE`."""
        try:
            return as_one_problem(self._record, self.positions, self.forward, self.discount)
        except ValueError as error:
            pairs = zip(self.names, self._record, strict=True)
            names = [name for name, own in pairs if any(e.is_decision for e in own.events)]
            raise ValueError(f"The trades {names} are no one problem. {error}") from None

    def simulate(
        self,
        n_paths: int,
        n_steps: int,
        random_state: RandomState = None,
        *,
        n_jobs: int | None = None,
        verbose: Verbose = "auto",
    ) -> tuple[Paths, Array]:
        """Return paths from today on, and what is paid at their end, as `FBSDE.simulate` does."""
        # A number of rights changes no path, and one problem takes only one such number.
        plain = [
            replace(own, events=tuple(map(_with_one_right, own.events))) for own in self._record
        ]
        has_several = any(e.rights > 1 for own in self._record for e in own.events)
        terms = self.positions, self.forward, self.discount
        problem = as_one_problem(plain, *terms) if has_several else self.problem
        return problem.simulate(n_paths, n_steps, random_state, n_jobs=n_jobs, verbose=verbose)

    def under(self, model: Model, discount: Any = ...) -> Self:
        """Return the same trades and pasts under another model, by default with this discount."""
        own = self.forward
        if _spots_of(model).shape != (own.n_states,) or model.names not in (None, self.state_names):
            raise ValueError(
                f"The model must have the states {list(self.state_names)}, in that order."
            )
        other = copy.copy(self)
        vars(other).pop("problem", None)
        other._set_market(model, self.discount if discount is ... else discount)  # noqa: SLF001
        return other

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Portfolio({len(self.names)} trades, today={self.today:%F})"

    def __copy__(self) -> Self:
        duplicate = type(self).__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        return pack({name: value for name, value in vars(self).items() if name != "problem"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = unpack(state, "portfolio")
        # In place of another Python's bytecode there is a callable, which raises the reason.
        vars(self).update(attributes() if callable(attributes) else attributes)


def scenarios_of(book: Portfolio, bumps: Any) -> dict[Any, Portfolio]:
    """Return the `bumps` of `price`, with each model among them as the `book` under it."""
    if not isinstance(bumps := {} if bumps is None else bumps, Mapping):
        raise TypeError(f"bumps must be a dict of names to portfolios or models, got {bumps!r}.")
    books = {name: book.under(b) if isinstance(b, Model) else b for name, b in bumps.items()}
    for name, other in books.items():
        if not isinstance(other, Portfolio):
            raise TypeError(f"bumps[{name!r}] must be a Portfolio or a model, got {other!r}.")
        is_alike = (other.names, other.state_names) == (book.names, book.state_names)
        if not is_alike or (other.positions != book.positions).any():
            raise ValueError(f"bumps[{name!r}] has other trades or states. Price it on its own.")
    return books


def check_starts_today(X: Any, today: pd.Timestamp) -> None:
    """Refuse a path of dated prices whose time 0 is another day."""
    if not isinstance(X, Paths) or (dates := record_of(X).dates) is None:
        return
    if (first := dates[X.times == 0]).size and first[0].date() != today.date():
        raise ValueError(
            f"X has its time 0 on {first[0]:%F}, and the portfolio on {today:%F}. Pass "
            "Paths.from_pandas(..., start=today), or make a portfolio for the later day."
        )


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a trade's name in front of an error."""
    try:
        yield
    except (*MISFITS, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Trade {name!r}: {error}") from error


def _with_one_right(event: Any) -> Any:
    return replace(event, rights=1) if event.rights > 1 else event


def _checked(trades: Any) -> Mapping[Any, Trade]:
    if not (isinstance(trades, Mapping) and trades):
        raise TypeError("trades must be a dict of names to Trade objects, with at least one.")
    for name, trade in trades.items():
        if not isinstance(trade, Trade):
            raise TypeError(f"Trade {name!r} must be a Trade, got {trade!r}.")
    if len({*map(str, trades), TOTAL}) <= len(trades):
        raise ValueError(f"The trades' names must differ as text, and none may be {TOTAL!r}.")
    return trades


def _spots_of(model: Any) -> Array:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a model such as GeometricBrownianMotion, got {model!r}.")
    if model.is_coupled or hasattr(model, "mean_of") or model.ranges or start_of(model) is None:
        raise ValueError(
            "A portfolio needs one market: a model with no ranges, sampler or coupling."
        )
    return model.starts(np.random.default_rng(0), 1)[0]


def _columns(on: Any, names: tuple[str, ...]) -> list[int]:
    wanted = names if on is None else [on] if isinstance(on, str) else [*map(str, on)]
    if not wanted or (absent := [name for name in wanted if name not in names]):
        raise ValueError(
            f"It is on {absent if wanted else 'nothing'}, and the model has the states "
            f"{list(names)}. Name them with the model's names=."
        )
    return [names.index(name) for name in wanted]
