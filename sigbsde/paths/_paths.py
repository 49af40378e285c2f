"""The container of paths."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sigbsde._checks import as_real, check_finite, check_memory
from sigbsde._persistence import pack, unpack
from sigbsde._progress import progress_bar
from sigbsde._threads import for_each_chunk
from sigbsde._types import Array, PathFunction, Verbose
from sigbsde.paths._functionals import as_functionals
from sigbsde.paths._indexing import row_selector
from sigbsde.paths._sources import Arrays, Recipe


class Paths:
    """Paths on one time grid.

    It has `len`, `shape` and ``np.asarray``, and selects paths by slice, mask or index array, so
    scikit-learn's splitters work on it. The arrays are neither copied nor changed, and an
    ``np.memmap`` is read in chunks. Simulated paths are a recipe that is generated when read.

    Parameters
    ----------
    states : array of shape (n_paths, n_steps + 1, n_states), or 2-D for one state
        The values of X.
    brownian : array of shape (n_paths, n_steps + 1, n_brownian), optional
        The values (not the increments) of the independent standard Brownian motions W that drive
        X. Fitting and scoring need them; predicting does not.
    times : array of shape (n_steps + 1,), optional
        Increasing, and possibly uneven. By default an even grid on [0, 1].
    functionals : sequence of callables
        Each maps ``(times, states)`` to ``(n_paths, n_steps + 1[, k])`` without looking ahead.
        The driver's and the network's `x` is the states followed by these.
    names : sequence of str, optional
        The states' names, by which columns are matched when predicting.

    Examples
    --------
    >>> from sigbsde import Paths
    >>> paths = Paths([[1.0, 1.1, 0.9], [1.0, 0.8, 1.2]], times=[0, 0.1, 0.5])
    >>> paths[[False, True]].shape
    (1, 3, 1)
    """

    def __init__(
        self,
        states: ArrayLike,
        brownian: ArrayLike | None = None,
        times: ArrayLike | None = None,
        functionals: Sequence[PathFunction] = (),
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        values = _as_path_array("states", states)
        noise = None if brownian is None else _as_path_array("brownian", brownian)
        if noise is not None and noise.shape[:2] != values.shape[:2]:
            one_short = noise.shape[:2] == (len(values), values.shape[1] - 1)
            raise ValueError(
                f"The lengths of states and brownian differ: (n_paths, n_steps + 1) is "
                f"{values.shape[:2]} and {noise.shape[:2]}."
                + " Pass the values of W from 0 on, not its increments."
                * one_short
            )
        for name, array in (("states", values), ("brownian", noise)):
            if array is not None and not isinstance(array, np.memmap):  # Checked as it is read.
                check_finite(name, array)
        grid = _as_times(times, values.shape[1])
        self._set_up(Arrays(values, noise), len(values), grid, functionals, names)

    @classmethod
    def _from_recipe(
        cls, recipe: Recipe, n_paths: int, functionals: Sequence[PathFunction]
    ) -> Self:
        paths = cls.__new__(cls)
        paths._set_up(recipe, n_paths, recipe.times, functionals, recipe.model.names)
        return paths

    @classmethod
    def _unchecked(cls, states: ArrayLike, times: Array) -> Self:
        """Skip the scan for NaN, for paths that are about to be read, which scans them too."""
        paths, values = cls.__new__(cls), _as_path_array("X", states)
        paths._set_up(Arrays(values, None), len(values), times, (), None)
        return paths

    def _set_up(
        self,
        source: Arrays | Recipe,
        n_paths: int,
        times: Array,
        functionals: Sequence[PathFunction],
        names: Sequence[str] | None,
    ) -> None:
        self._source = source
        self._rows: range | Array = range(n_paths)
        self._times = times
        self.functionals = as_functionals(functionals)
        self.names = as_names(names, source.n_states)

    @classmethod
    def from_pandas(
        cls,
        data: Any,
        *,
        day_count: str = "act/365",
        start: Any = None,
        columns: Sequence[Any] | Mapping[Any, str] | None = None,
    ) -> Self:
        """Make one observed path from a Series, or a DataFrame with a column for each state.

        Rows may come in any order. Rows with no value are dropped, and any other gap takes the
        last value before it.

        Parameters
        ----------
        data : pandas.Series or pandas.DataFrame
            Indexed by dates, or by numeric times in the model's own unit.
        day_count : {"act/365", "act/360", "bus/252"}
            How dates become years. "bus/252" counts Monday to Friday, holidays included.
        start : date or number, optional
            The contract's time 0. By default the first date; numeric times stay as they are.
        columns : list or dict, optional
            The columns to read, or a mapping from them to the states' names.
        """
        from sigbsde.market._pandas import read_pandas  # pandas is optional.

        times, values, names = read_pandas(data, day_count, start, columns)
        return cls(values[None], times=times, names=names)

    @property
    def times(self) -> Array:
        """The grid, of shape (n_steps + 1,)."""
        return self._times.copy()

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n_paths, n_steps + 1, n_states)."""
        return len(self), len(self._times), self._source.n_states

    @property
    def states(self) -> Array:
        """The values of X, as a new 3-D array at each access."""
        return self._gather(lambda states, _: states, self.shape[2], self._source.dtype)

    @property
    def brownian(self) -> Array | None:
        """The values of W, as a new 3-D array at each access, or None."""
        width = self._source.n_brownian
        return self._gather(lambda _, brownian: brownian, width, np.float64) if width else None

    def __len__(self) -> int:
        return len(self._rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.states, dtype=dtype)

    def __getitem__(self, key: Any) -> Self:
        selector = row_selector(key, len(self))
        subset = copy.copy(self)
        subset._rows = (
            self._rows[selector] if isinstance(selector, slice) else self._row_array()[selector]
        )
        return subset

    def __repr__(self) -> str:
        return (
            f"Paths(n_paths={len(self)}, n_steps={self.shape[1] - 1}, n_states={self.shape[2]}, "
            f"n_brownian={self._source.n_brownian})"
        )

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "functionals": [pack(f) for f in self.functionals]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        functionals = tuple(unpack(f, "functional") for f in state["functionals"])
        vars(self).update(state, functionals=functionals)

    def _row_array(self) -> Array:
        rows = self._rows
        return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows

    def _visit(
        self,
        visitor: Callable[[Array, Array, Any], None],
        *,
        label: str = "",
        verbose: Verbose = False,
        n_jobs: int | None = None,
        max_chunk: int | None = None,
    ) -> None:
        """Call ``visitor(positions, states, brownian)`` on float64 chunks, in threads."""
        self._source.verify()
        rows = self._row_array()
        order = np.argsort(rows, kind="stable")  # Sources read neighbouring rows fastest.
        size = min(self._source.chunk_size, max_chunk or self._source.chunk_size)
        for_each_chunk(
            lambda positions: visitor(positions, *self._source.read(rows[positions])),
            [order[first : first + size] for first in range(0, len(self), size)],
            n_jobs,
            progress_bar(label, len(self), "path", verbose),
        )

    def _gather(self, pick: Callable[[Array, Any], Array], width: int, dtype: DTypeLike) -> Array:
        shape = (*self.shape[:2], width)
        check_memory(
            f"An array of shape {shape}",
            shape[0] * shape[1] * width * np.dtype(dtype).itemsize,
            "Select fewer paths first; the estimators read Paths in chunks.",
        )
        result = np.empty(shape, dtype)

        def store(positions: Array, states: Array, brownian: Array | None) -> None:
            result[positions] = pick(states, brownian)

        self._visit(store)
        return result


def _as_path_array(name: str, values: ArrayLike) -> Array:
    array = as_real(name, values)
    if array.ndim not in (2, 3) or 0 in array.shape:
        raise ValueError(
            f"{name} has shape {array.shape}, expected (n_paths, n_steps + 1[, n_channels]) with "
            f"no empty axis. For a single path, pass {name}[None]."
        )
    return array if array.ndim == 3 else array[:, :, None]


def _as_times(times: ArrayLike | None, n_points: int) -> Array:
    if times is None:
        return np.linspace(0.0, 1.0, n_points)
    grid = np.array(as_real("times", times), dtype=np.float64)
    if grid.shape != (n_points,):
        raise ValueError(
            f"The lengths of times and states differ: times has shape {grid.shape}, and the "
            f"paths have {n_points} points."
        )
    check_finite("times", grid)
    if (stalls := np.flatnonzero(np.diff(grid) <= 0)).size:
        i = stalls[0]
        raise ValueError(
            f"times must be strictly increasing, but times[{i + 1}] = {grid[i + 1]:g} follows "
            f"{grid[i]:g}."
        )
    return grid


def as_names(names: Sequence[str] | None, n_states: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    result = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(result) != n_states or len(set(result)) != n_states:
        raise ValueError(f"names must be {n_states} distinct names, one a state, got {result}.")
    return result
