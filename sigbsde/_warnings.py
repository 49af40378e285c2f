"""Warnings that doubt a figure.

The code that finds a doubt returns it as text. Only the door warns: a public function, the checks
and copies of its arguments, and the loading of a file. So no code has to catch a warning, which
would change the filters of every thread.
"""

import inspect
import warnings
from collections.abc import Iterable

from sklearn.exceptions import ConvergenceWarning

# A warning points past their frames.
_LIBRARIES = {"contextlib", "functools", "joblib", "sigbsde", "sklearn"}


class AccuracyWarning(UserWarning):
    """A price, an error bar or a hedge may be wrong. The message says why, and what to do.

    Those that `fit` and `solve` give about their convergence print as ``NotConvergedWarning``, a
    subclass that is also scikit-learn's ``ConvergenceWarning``.
    """


class NotConvergedWarning(AccuracyWarning, ConvergenceWarning):
    """A fit, or `solve`, fell short of its aim."""


def warn_of(doubts: Iterable[str | None], category: type[Warning] = AccuracyWarning) -> None:
    """Warn once of each doubt, at the line of the user's code that led here."""
    for doubt in dict.fromkeys(filter(None, doubts)):
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
            frame, level = frame.f_back, level + 1
        warnings.warn(doubt, category, stacklevel=level)
