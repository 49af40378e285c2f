"""Short text and HTML, with which objects show themselves in a terminal or a notebook."""

import dataclasses
import functools
import html
import inspect
import re
import textwrap
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sigbsde._public import Public

# A longer list shows its first entries and its last, and a longer text is cut.
_MAX_ENTRIES, _MAX_CHARACTERS = 5, 80


def brief(value: Any) -> str:
    """Return one line for a value: arrays are cut short, and functions go by their names."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{float(value):.7g}"
    if hasattr(value, "__array__") and not callable(value):
        array = np.asarray(value)
        return brief(array.item() if array.size == 1 else list(array))
    if isinstance(value, list | tuple):
        if len(value) <= _MAX_ENTRIES:
            return f"[{', '.join(map(brief, value))}]"
        ends = f"{brief(value[0])}, {brief(value[1])}, …, {brief(value[-1])}"
        return f"[{ends}] ({len(value)} in all)"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {brief(item)}" for name, item in value.items()) + "}"
    if isinstance(value, functools.partial):
        return f"partial({brief(value.func)}, …)"
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    if isinstance(value, Public):
        return (
            as_call(value, given_fields(value)) if dataclasses.is_dataclass(value) else repr(value)
        )
    if type(value).__repr__ is object.__repr__:
        return f"<{type(value).__name__}>"
    return textwrap.shorten(repr(value), _MAX_CHARACTERS, placeholder=" …")


def given_fields(record: Any) -> dict[str, Any]:
    """Return a dataclass's public fields that have been given a value."""
    fields = [f for f in dataclasses.fields(record) if f.init and not f.name.startswith("_")]
    values = {f.name: getattr(record, f.name) for f in fields}
    return {f.name: values[f.name] for f in fields if not _is_default(values[f.name], f.default)}


def arguments_of(instance: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `known` arguments of its class, in their order, without those that are unused."""
    parameters = inspect.signature(type(instance)).parameters
    return {name: known[name] for name in parameters if not _is_default(known.get(name), None)}


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, tuple | dict) and not value)


def as_call(instance: Any, arguments: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{name}={brief(value)}" for name, value in arguments.items())
    return f"{type(instance).__name__}({listed})"


def html_rows(rows: list[tuple[str, str]]) -> str:
    """Return a table of labels and their text."""
    left = ' style="text-align: left"'
    cells = (f"<th{left}>{html.escape(a)}</th><td{left}>{html.escape(b)}</td>" for a, b in rows)
    return f"<table>{''.join(f'<tr>{pair}</tr>' for pair in cells)}</table>"


def html_card(title: str, note: str, table: str) -> str:
    """Return a heading over an HTML `table`. Dollars in users' names stay dollars."""
    heading = f"<b>{html.escape(title)}</b> {html.escape(note)}"
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}</div>'


def as_cell(text: str) -> str:
    """Escape whatever in a user's text could start a row or a formula in a spreadsheet.

    A semicolon starts a cell too, where the decimal mark is a comma.
    """
    text = re.sub(r"[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", lambda c: ascii(c[0])[1:-1], text)
    return re.sub(r'(^|;)(?=[\s"]*[-+=@])', r"\1'", text)
