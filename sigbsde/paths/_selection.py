"""The record behind `Paths`, which the rest of the package reads them through."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import DTypeLike

from sigbsde._checks import check_memory
from sigbsde._progress import progress_bar
from sigbsde._threads import for_each_chunk
from sigbsde._types import Array, Verbose
from sigbsde.contract._contract import Contract
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._ranges import Parameters, Ranges, rows_of
from sigbsde.paths._sources import Arrays, Recipe

# What it takes to number and sort a path, and to hold its payoff.
_BYTES_A_PATH = 32
_NO_CONTRACT = Contract()


@dataclass(frozen=True, eq=False)
class Selection:
    """Some of a source's paths, in some order.

    contract : that of the problem that they were simulated from, or a user's knock-out.
    dates : a pandas index with the date of each time, if they came from dated prices.
    given : the user's values of parameters, for each of these paths.
    """

    source: Arrays | Recipe
    rows: range | Array
    contract: Contract = _NO_CONTRACT
    dates: Any = None
    given: Parameters = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, selector: slice | Array) -> Self:
        rows = self.rows[selector] if isinstance(selector, slice) else self.numbers()[selector]
        return replace(self, rows=rows, given=rows_of(self.given, selector))

    def parameters(self) -> Parameters:
        return self.source.parameters(self.numbers()) | self.given

    def ranges(self) -> Ranges:
        """Return the source's ranges, plus the span of each parameter that the user gave."""
        spans = {name: (v.min().item(), v.max().item()) for name, v in self.given.items()}
        return replace(self.source.ranges, parameters=self.source.ranges.parameters | spans)

    def frozen(self) -> Self:
        """Return a copy that later changes to the user's arrays cannot alter. Files stay shared."""
        source = self.source
        if not isinstance(source, Arrays) or isinstance(source.states, np.memmap):
            return self
        brownian = None if source.brownian is None else source.brownian[self.numbers()]
        copy = Arrays(source.states[self.numbers()], brownian, source.times)
        return replace(self, source=copy, rows=range(len(self)))

    def visit(
        self,
        visitor: Callable[[Array, Chunk], None],
        *,
        label: str = "",
        verbose: Verbose = False,
        n_jobs: int | None = None,
        max_chunk: int | None = None,
    ) -> None:
        """Call ``visitor(positions, chunk)`` on all paths, in threads."""
        self.source.verify()
        rows = self.numbers()
        order = np.argsort(rows, kind="stable")  # Sources read neighbouring rows fastest.
        size = min(self.source.chunk_size, max_chunk or self.source.chunk_size)
        for_each_chunk(
            lambda positions: visitor(positions, self.source.read(rows[positions])),
            [order[first : first + size] for first in range(0, len(self), size)],
            n_jobs,
            progress_bar(label, len(self), "path", verbose),
        )

    def gather(self, part: Literal["states", "brownian"], dtype: DTypeLike = np.float64) -> Array:
        """Return the states or W of all the paths, as one array."""
        width = self.source.n_states if part == "states" else self.source.n_brownian
        shape = (len(self), len(self.source.times), width)
        check_memory(
            f"An array of shape {shape}",
            shape[0] * shape[1] * width * np.dtype(dtype).itemsize,
            "Select fewer paths first; the estimators read Paths in chunks.",
        )
        result = np.empty(shape, dtype)

        def store(positions: Array, chunk: Chunk) -> None:
            result[positions] = getattr(chunk, part)

        self.visit(store)
        return result

    def numbers(self) -> Array:
        """Return the paths' row numbers in the source."""
        rows = self.rows
        check_memory(f"{len(rows):,} paths", _BYTES_A_PATH * len(rows), "Use fewer paths.")
        return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def row_selector(key: Any) -> slice | Array:
    """Read a user's `key` as a slice, a mask or an array of positions on the first axis."""
    if isinstance(key, tuple):  # scikit-learn's splitters ask for X[rows, ...].
        is_whole = (k is Ellipsis or (isinstance(k, slice) and k == slice(None)) for k in key[1:])
        if not key or not all(is_whole):
            raise IndexError("Only whole paths can be selected. Index np.asarray(...) for more.")
        key = key[0]
    if isinstance(key, slice):
        return key
    rows = np.atleast_1d(key)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iub"):
        raise IndexError("Select paths with an integer, a slice, a mask or an array of integers.")
    return rows if rows.dtype.kind == "b" else rows.astype(np.intp)
