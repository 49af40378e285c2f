"""Short text and HTML, with which objects show themselves in a terminal or a notebook."""

import dataclasses
import html
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

# A longer list shows its first entries and its last.
_MAX_ENTRIES = 5


def brief(value: Any) -> str:
    """Return one line for a value: arrays are cut short, and functions go by their names."""
    if isinstance(value, np.ndarray):
        value = value.item() if value.size == 1 else list(np.atleast_1d(value))
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.7g}"
    if isinstance(value, list | tuple):
        if len(value) <= _MAX_ENTRIES:
            return f"[{', '.join(map(brief, value))}]"
        return (
            f"[{brief(value[0])}, {brief(value[1])}, …, {brief(value[-1])}] ({len(value)} in all)"
        )
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {brief(item)}" for name, item in value.items()) + "}"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = {f.name: (getattr(value, f.name), f.default) for f in dataclasses.fields(value)}
        return as_call(value, {name: v for name, (v, default) in given.items() if v is not default})
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    return f"<{type(value).__name__}>" if type(value).__repr__ is object.__repr__ else repr(value)


def as_call(instance: Any, arguments: Mapping[str, Any]) -> str:
    """Return the call that makes an `instance`, without the arguments that are None or private."""
    shown = {n: v for n, v in arguments.items() if v is not None and not n.startswith("_")}
    return f"{type(instance).__name__}({', '.join(f'{n}={brief(v)}' for n, v in shown.items())})"


def html_rows(rows: list[tuple[str, str]]) -> str:
    """Return a table of labels and their text."""
    left = ' style="text-align: left"'
    cells = (f"<th{left}>{html.escape(a)}</th><td{left}>{html.escape(b)}</td>" for a, b in rows)
    return f"<table>{''.join(f'<tr>{pair}</tr>' for pair in cells)}</table>"


def html_card(title: str, note: str, table: str) -> str:
    """Return a heading over an HTML `table`. Dollars in users' names stay dollars."""
    heading = f"<b>{html.escape(title)}</b> {html.escape(note)}"
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}</div>'
