"""What `price` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._display import as_cell, html_card
from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde.portfolio._portfolio import TOTAL
from sigbsde.statistics._differences import Greeks


@dataclass(frozen=True, eq=False, repr=False)
class Quote(Public):
    """Today's figures. Every error is the half-width of a 95 % interval, bias included.

    For a book of k contracts or a portfolio of k trades, each has a first axis of k.

    Attributes
    ----------
    value, error : float
        The value, with what is paid today.
    delta, delta_error : ndarray of shape (n_states,), or None
        With `greeks` or `sensitivities`, the derivatives in today's states. The past stays as it
        is, and so does whatever an event fixes today.
    gamma, gamma_error : ndarray of shape (n_states, n_states), or None
        The second derivatives.
    theta, theta_error : float, or None
        The value's change a year as time passes, with today's states held and without what is paid
        today. It is NaN for a rough or a coupled model, for a payoff that counts points and has
        no grid, and where a network has jumps or a payoff that reads today's price.
    sensitivities : dict
        With ``sensitivities=True``, for each numeric argument of the model and for "discount", the
        pair of the derivative and its error, in that argument's shape. A `Curve` has one for each
        zero rate, and a list of curves gives lists.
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
    theta: Any = None
    theta_error: Any = None
    _trades: tuple[str, ...] = field(default=())
    sensitivities: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    @property
    def total(self) -> tuple[float, float]:
        """The value and the error of the sum of all contracts."""
        noise = np.ravel(self.budget["noise"]) * bool(self._trades)  # Trades have their own paths.
        error = np.sum(self.error) - noise.sum() + np.linalg.norm(noise)
        return float(np.sum(self.value)), float(error)

    def to_frame(self) -> pd.DataFrame:
        """A row for each figure, with the columns "value" and "error".

        The rows are "value", the Greeks as `Valuation.to_frame` names them, "theta", each
        sensitivity as "d_sigma" or "d_correlation[0, 1]", and "change_<bump>". A book
        adds a first level "contract" to the index.

        A portfolio has a row for each trade and for the "total". Each figure is then a column,
        with "<figure>_error" beside it. A name that a spreadsheet would take for a formula gets an
        apostrophe in front.
        """
        rows: list[Any] = [("value", self.value, self.error)]
        if self.delta is not None:
            arrays: Any = self.delta, self.gamma, self.delta_error, self.gamma_error
            greeks, bars = (
                Greeks(*pair).by_label(self._names) for pair in (arrays[:2], arrays[2:])
            )
            rows += [(label, greeks[label], bars[label]) for label in greeks]
        if self.theta is not None:
            rows.append(("theta", self.theta, self.theta_error))
        for name, pair in self.sensitivities.items():
            rows += self._entries(name, *pair)
        rows += [(f"change_{name}", *pair) for name, pair in self.changes.items()]
        if self._trades:
            return self._by_trade(rows)
        labels, values, errors = zip(*rows, strict=True)
        index = pd.Index(labels, name="figure")
        if np.ndim(self.value):
            index = pd.MultiIndex.from_product(
                [pd.RangeIndex(len(self.value), name="contract"), index]
            )
        return pd.DataFrame({"value": np.ravel(values, "F"), "error": np.ravel(errors, "F")}, index)

    def _entries(self, name: str, values: Any, errors: Any) -> list[Any]:
        """Return a row for each entry. A correlation has those above its diagonal."""
        if isinstance(values, list):
            parts = enumerate(zip(values, errors, strict=True))
            return [row for i, pair in parts for row in self._entries(f"{name}[{i}]", *pair)]
        values, errors = np.asarray(values), np.asarray(errors)
        places = np.ndindex(values.shape[np.ndim(self.value) :])
        return [
            (f"d_{name}{list(place) or ''}", values[(..., *place)], errors[(..., *place)])
            for place in places
            if len(place) < 2 or place[0] < place[1]
        ]

    def _by_trade(self, rows: list[Any]) -> pd.DataFrame:
        columns = {}
        for label, values, errors in rows:
            total = self.total if label == "value" else (values.sum(), errors.sum())
            columns[label] = np.append(values, total[0])
            columns[f"{label}_error".removeprefix("value_")] = np.append(errors, total[1])
        index = pd.Index([*map(as_cell, self._trades), TOTAL], name="trade")
        return pd.DataFrame(columns, index).rename(columns=as_cell)

    def _repr_html_(self) -> str:
        note = "with 95 % error bars" + ("" if self.converged else "; it did not converge")
        formats: Any = {"value": "{:.7g}".format, "error": "± {:.2g}".format}
        return html_card("Quote", note, self.to_frame().to_html(max_rows=40, formatters=formats))

    def __repr__(self) -> str:
        pairs = ", ".join(
            f"{value:.7g} ± {error:.2g}" for value, error in np.broadcast(self.value, self.error)
        )
        return f"Quote({pairs}{'' if self.converged else ', not converged'})"
