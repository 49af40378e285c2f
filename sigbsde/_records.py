"""Dataclasses' fields, and typed records of arrays that all have a row for each path."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self


class Rows:
    """Base of a dataclass whose fields are arrays or tensors, other such records, or constants."""

    def map(self, function: Callable[..., Any], *others: Self) -> Self:
        """Return the record of ``function(array, *the same array of each of the others)``."""
        fields = {}
        for name, value in vars(self).items():
            if isinstance(value, Rows):
                value = value.map(function, *(getattr(other, name) for other in others))
            elif hasattr(value, "shape"):
                value = function(value, *(getattr(other, name) for other in others))
            fields[name] = value
        return type(self)(**fields)

    def take(self, selector: Any) -> Self:
        return self.map(lambda values: values[selector])


def fields_of(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
