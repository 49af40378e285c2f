"""What the catalogue's problems share."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, cast

import numpy as np

from sigbsde._checks import check_between, check_choice, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._public import Deferred
from sigbsde._types import Array, PathFunction
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._snapshot import snapshot
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.market._curve import Curve
from sigbsde.models._local_volatility import LocalVolatility
from sigbsde.models._simulator import Simulator

Side = Literal["ask", "bid"]
P = ParamSpec("P")
_MODELS_CALLABLE: dict[type, str] = {LocalVolatility: "sigma", Simulator: "function"}


def sign_of(side: Side) -> float:
    check_choice("side", side, ("ask", "bid"))
    return 1.0 if side == "ask" else -1.0


def discounting(rate: Any) -> Callable[..., Any]:
    """The driver f = −r y. If the model's rate has a range, it takes each path's own."""
    if isinstance(rate, Curve):
        raise TypeError(
            "This problem's rate is a number. For a Curve, write an FBSDE with discount."
        )
    return lambda t, x, y, z, rate=rate: -rate * y


def call_payoff(strike: float) -> PathFunction:
    return lambda times, states: np.maximum(states[:, -1, 0] - strike, 0)


def put_payoff(strike: float) -> PathFunction:
    return lambda times, states: np.maximum(strike - states[:, -1, 0], 0)


def even_dates(name: str, count: int, horizon: float) -> Array:
    """Return `count` even dates in (0, horizon]. `name` is the count's, for an error."""
    return np.linspace(0, check_between("horizon", horizon), check_count(name, count) + 1)[1:]


def prices_on(dates: Array, times: Array, states: Array) -> Array:
    """Return the states on those of the `dates` that have come, (n, n_dates_so_far, n_states)."""
    slack = SAME_DATE * dates[-1]
    return states[:, np.searchsorted(times, dates[dates <= times[-1] + slack] + slack) - 1]


def catalogued(factory: Callable[P, FBSDE]) -> Callable[P, FBSDE]:
    """Have a problem's callables saved as the public call that made them.

    Saved as bytecode, they would be tied to one Python version and to this package's private names.
    """

    @functools.wraps(factory)
    def build(*args: P.args, **kwargs: P.kwargs) -> FBSDE:
        # With the defaults written out and arrays copied, the call always means the same problem.
        try:
            call = inspect.signature(factory).bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{factory.__name__}() {error}") from None
        call.apply_defaults()
        arguments = snapshot(dict(call.arguments))
        problem = cast(Callable[..., FBSDE], factory)(**snapshot(arguments))
        origin, label = Deferred(functools.partial(build, **arguments)), factory.__name__
        pieces: dict[str, Any] = {
            name: _Piece(function, f"{name} of {label}", getattr, origin, name)
            for name in ("terminal", "driver", "solution", "obstacle", "control", "discount")
            if callable(function := getattr(problem, name))
        }
        listed = Deferred(getattr, origin, "functionals")
        functionals = [
            _Piece(function, f"functional {i} of {label}", operator.getitem, listed, i)
            for i, function in enumerate(problem.functionals)
        ]

        def with_pieces(event: Any, holder: Deferred) -> Any:
            parts: dict[str, Any] = {
                name: _Piece(function, f"{name} of {label}", getattr, holder, name)
                for name, function in vars(event).items()
                if callable(function)
            }
            return dataclasses.replace(event, **parts)

        if problem.knock_out is not None:
            pieces["knock_out"] = with_pieces(
                problem.knock_out, Deferred(getattr, origin, "knock_out")
            )
        pieces["events"] = [
            with_pieces(event, Deferred(operator.getitem, Deferred(getattr, origin, "events"), i))
            for i, event in enumerate(problem.events)
        ]
        if name := _MODELS_CALLABLE.get(type(model := problem.forward)):
            holder, own = Deferred(getattr, origin, "forward"), getattr(model, name)
            setattr(model, name, _Piece(own, f"{name} of {label}", getattr, holder, name))
        return dataclasses.replace(problem, functionals=functionals, **pieces)

    build.__module__ = "sigbsde.problems"
    return build


def call_behind(problem: FBSDE) -> Callable[..., FBSDE] | None:
    """Return the call that makes this problem, which takes other keywords, or None if none does."""
    call = problem.terminal.call if isinstance(problem.terminal, _Piece) else None
    if call is None:
        return None
    own, made = (
        [getattr(p, name) for name in ("forward", "driver", "horizon", "events", "discount")]
        + [p.knock_out, p.obstacle, p.exercise_times]
        for p in (problem, call())
    )
    return call if fingerprint(own) == fingerprint(made) else None


class _Piece(Deferred):
    """One of a problem's callables."""

    def __init__(self, run: Callable[..., Any], label: str, *recipe: Any) -> None:
        super().__init__(*recipe)
        self._run, self._label = run, label

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._run(*args, **kwargs)

    @property
    def call(self) -> Any:
        """The catalogue's call, if this is one of its problem's own fields."""
        return self._args[0].function

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self._run

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._run)

    def __deepcopy__(self, memo: Any) -> "_Piece":
        return self

    def __repr__(self) -> str:
        return f"<{self._label}>"
