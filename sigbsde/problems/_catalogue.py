"""What the catalogue's problems share."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, cast

from sigbsde._checks import check_choice
from sigbsde._fbsde import FBSDE
from sigbsde._public import Deferred
from sigbsde.callables._snapshot import snapshot

Side = Literal["ask", "bid"]
P = ParamSpec("P")


def sign_of(side: Side) -> float:
    check_choice("side", side, ("ask", "bid"))
    return 1.0 if side == "ask" else -1.0


def discounting(rate: Any) -> Callable[..., Any]:
    """The driver f = −r y. If the model's rate has a range, it takes each path's own."""
    return lambda t, x, y, z, rate=rate: -rate * y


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
            for name in ("terminal", "driver", "solution", "obstacle", "control")
            if (function := getattr(problem, name)) is not None
        }
        listed = Deferred(getattr, origin, "functionals")
        functionals = [
            _Piece(function, f"functional {i} of {label}", operator.getitem, listed, i)
            for i, function in enumerate(problem.functionals)
        ]
        if (knock_out := problem.knock_out) is not None:
            holder = Deferred(getattr, origin, "knock_out")
            parts: dict[str, Any] = {
                name: _Piece(function, f"{name} of {label}", getattr, holder, name)
                for name, function in vars(knock_out).items()
                if callable(function)
            }
            pieces["knock_out"] = dataclasses.replace(knock_out, **parts)
        return dataclasses.replace(problem, functionals=functionals, **pieces)

    build.__module__ = "sigbsde.problems"
    return build


class _Piece(Deferred):
    """One of a problem's callables."""

    def __init__(self, run: Callable[..., Any], label: str, *recipe: Any) -> None:
        super().__init__(*recipe)
        self._run, self._label = run, label

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._run(*args, **kwargs)

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._run)

    def __deepcopy__(self, memo: Any) -> "_Piece":
        return self

    def __repr__(self) -> str:
        return f"<{self._label}>"
