"""What `price` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._display import html_card
from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde.statistics._differences import Greeks


@dataclass(frozen=True, eq=False, repr=False)
class Quote(Public):
    """Today's figures. Every error is the half-width of a 95 % interval, bias included.

    For a book of k contracts, each has a first axis of k.

    Attributes
    ----------
    value, error : float
        The value, with what is paid today.
    delta, delta_error : ndarray of shape (n_states,), or None without ``greeks=True``
        The derivatives in today's states. The past stays as it is, and so does whatever an event
        fixes today.
    gamma, gamma_error : ndarray of shape (n_states, n_states), or None
        The second derivatives.
    changes : dict
        For each of the `bumps`, the pair of its value less `value`, and that change's error.
    budget : dict
        The parts of `error`, which sum to it.
    converged : bool
        Whether `error` is within the tolerance, with nothing in doubt.
    """

    value: Any
    error: Any
    delta: Array | None
    delta_error: Array | None
    gamma: Array | None
    gamma_error: Array | None
    changes: dict[Any, tuple[Any, Any]]
    budget: dict[str, Any]
    converged: bool
    _names: tuple[str, ...] = field(default=())

    def to_frame(self) -> pd.DataFrame:
        """A row for each figure, with the columns "value" and "error".

        The rows are "value", the Greeks as `Valuation.to_frame` names them, and "change_<bump>".
        A book adds a first level "contract" to the index.
        """
        rows: list[Any] = [("value", self.value, self.error)]
        if self.delta is not None:
            arrays: Any = self.delta, self.gamma, self.delta_error, self.gamma_error
            greeks = Greeks(*arrays[:2]).by_label(self._names)
            bars = Greeks(*arrays[2:]).by_label(self._names)
            rows += [(label, greeks[label], bars[label]) for label in greeks]
        rows += [(f"change_{name}", *pair) for name, pair in self.changes.items()]
        labels, values, errors = zip(*rows, strict=True)
        index = pd.Index(labels, name="figure")
        if np.ndim(self.value):
            index = pd.MultiIndex.from_product(
                [pd.RangeIndex(len(self.value), name="contract"), index]
            )
        return pd.DataFrame({"value": np.ravel(values, "F"), "error": np.ravel(errors, "F")}, index)

    def _repr_html_(self) -> str:
        note = "with 95 % error bars" + ("" if self.converged else "; it did not converge")
        formats: Any = {"value": "{:.7g}".format, "error": "± {:.2g}".format}
        return html_card("Quote", note, self.to_frame().to_html(max_rows=40, formatters=formats))

    def __repr__(self) -> str:
        pairs = ", ".join(
            f"{value:.7g} ± {error:.2g}" for value, error in np.broadcast(self.value, self.error)
        )
        return f"Quote({pairs}{'' if self.converged else ', not converged'})"
