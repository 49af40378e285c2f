"""A saved problem in a market that has moved, as ``--set`` states it."""

from dataclasses import replace
from typing import Any

from sigbsde._fbsde import FBSDE
from sigbsde._warnings import warn_of
from sigbsde.callables._keywords import named_by
from sigbsde.problems._catalogue import call_behind

_STARTS = {"spot", "x0", "variance", "forward_variance"}


def moved(problem: FBSDE, changes: dict[str, Any]) -> FBSDE:
    """Return it with other arguments: the catalogue's, or else its model's and its `discount`."""
    if not changes:
        return problem
    if starts := sorted(_STARTS & set(changes)):
        raise ValueError(f"--set {starts[0]} would do nothing: the states come from the file.")
    if (call := call_behind(problem)) is not None:
        return call(**changes)
    others = {name: value for name, value in changes.items() if name != "discount"}
    has_own_rate = problem.driver is not None and not named_by(problem.driver, 4).get("rate")
    if "rate" in others and (
        has_own_rate or (problem.discount is not None and "discount" not in changes)
    ):
        message = (
            "--set rate moves the model's growth alone. The discount moves with --set discount=, "
            "and a driver's own numbers do not move."
        )
        warn_of([message])
    forward = problem.forward.__replace__(**others)
    return replace(problem, forward=forward, discount=changes.get("discount", problem.discount))
