"""The container of paths."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sigbsde._checks import as_real, check_finite
from sigbsde._public import Facade, record_of, set_record
from sigbsde._types import Array, PathFunction
from sigbsde._warnings import warn_of
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.contract._contract import Contract
from sigbsde.contract._knock_out import KnockOut, check_knock_out
from sigbsde.market._pandas import read_pandas
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import as_functionals
from sigbsde.paths._jumps import JumpEvents, Jumps, as_jump_events, check_jumps, marks_of
from sigbsde.paths._ranges import as_parameters
from sigbsde.paths._selection import Selection, row_selector
from sigbsde.paths._sources import Arrays
from sigbsde.saving._packing import pack, unpack
from sigbsde.saving.legacy._paths import saved_selection


class Paths(Facade[Selection]):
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
    parameters : dict, optional
        For each parameter that varies between paths, one value or one for each path. They follow
        the functionals in `x`.
    knock_out : KnockOut, optional
        What ends the contract early. Predicting uses the one that was fitted. For other events,
        fit the pipeline of `pipeline_for`.
    jumps : Jumps, optional
        The law of the paths' jumps. Fitting and scoring use them; predicting does not.
    jump_events : tuple of arrays, optional
        For each jump: the number of its path, its time, and its marks if the law has any.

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
        parameters: Mapping[str, ArrayLike] | None = None,
        knock_out: KnockOut | None = None,
        jumps: Jumps | None = None,
        jump_events: Sequence[ArrayLike] | None = None,
    ) -> None:
        check_knock_out(knock_out)
        check_jumps(jumps)
        values = _as_path_array("states", states)
        noise = None if brownian is None else _as_path_array("brownian", brownian)
        if noise is not None and noise.shape[:2] != values.shape[:2]:
            is_one_short = noise.shape[:2] == (len(values), values.shape[1] - 1)
            hint = " Pass the values of W from 0 on, not its increments." if is_one_short else ""
            raise ValueError(
                f"The lengths of states and brownian differ: (n_paths, n_steps + 1) is "
                f"{values.shape[:2]} and {noise.shape[:2]}.{hint}"
            )
        for name, array in (("states", values), ("brownian", noise)):
            if array is not None and not isinstance(array, np.memmap):  # Checked as it is read.
                check_finite(name, array)
        grid = _as_times(times, values.shape[1])
        events = as_jump_events(jump_events, jumps, len(values), grid)
        self._record = Selection(
            Arrays(values, noise, grid, jumps, events),
            range(len(values)),
            contract=Contract(events=() if knock_out is None else (knock_out,)),
            given=as_parameters(parameters, len(values)),
        )
        self.functionals = as_functionals(functionals)
        self.names = as_names(names, values.shape[2])

    @classmethod
    def from_pandas(
        cls,
        data: Any,
        *,
        day_count: Any = "act/365",
        start: Any = None,
        columns: Sequence[Any] | Mapping[Any, str] | None = None,
        calendar: str | None = None,
    ) -> Self:
        """Make one observed path from a Series, or a DataFrame with a column for each state.

        Rows may come in any order. Rows with no value are dropped, and any other gap takes the
        last value before it.

        Parameters
        ----------
        data : pandas.Series or pandas.DataFrame
            Indexed by dates, or by numeric times in the model's own unit.
        day_count : {"act/365", "act/360", "bus/252"} or QuantLib.DayCounter
            How dates become years. "bus/252" counts the days of `calendar`.
        start : date or number, optional
            The contract's time 0. By default the first date; numeric times stay as they are.
        columns : list or dict, optional
            The columns to read, or a mapping from them to the states' names.
        calendar : str, optional
            An exchange's code, such as "XNYS", for "bus/252". By default every day from Monday to
            Friday counts, holidays too.
        """
        times, dates, values, names, doubts = read_pandas(data, day_count, start, columns, calendar)
        warn_of(doubts, UserWarning)
        paths = cls(values[None], times=times, names=names)
        set_record(paths, replace(record_of(paths), dates=dates))
        return paths

    @property
    def times(self) -> Array:
        """The grid, of shape (n_steps + 1,)."""
        return self._record.source.times.copy()

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n_paths, n_steps + 1, n_states)."""
        return len(self), len(self._record.source.times), self._record.source.n_states

    @property
    def states(self) -> Array:
        """The values of X, as a new 3-D array at each access."""
        return self._record.gather("states", self._record.source.dtype)

    @property
    def brownian(self) -> Array | None:
        """The values of W, as a new 3-D array at each access, or None."""
        return self._record.gather("brownian") if self._record.source.n_brownian else None

    @property
    def parameters(self) -> dict[str, Array]:
        """Each path's value of the parameters that vary, by name."""
        return {name: values.copy() for name, values in self._record.parameters().items()}

    @property
    def jump_events(self) -> tuple[Array, Array, Array] | None:
        """For each jump, the number of its path, its time and its marks; or None."""
        if (jumps := self._record.source.jumps) is None:
            return None
        parts = []

        def store(positions: Array, chunk: Chunk) -> None:
            assert chunk.jumps is not None
            parts.append((positions[chunk.jumps.paths], *chunk.jumps[1:]))

        self._record.visit(store)
        return JumpEvents.joined(parts, len(marks_of(jumps)))[:]

    def __len__(self) -> int:
        return len(self._record)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.states, dtype=dtype)

    def __getitem__(self, key: Any) -> Self:
        subset = copy.copy(self)
        set_record(subset, self._record.take(row_selector(key)))
        return subset

    def __repr__(self) -> str:
        return (
            f"Paths(n_paths={len(self)}, n_steps={self.shape[1] - 1}, n_states={self.shape[2]}, "
            f"n_brownian={self._record.source.n_brownian})"
        )

    def __copy__(self) -> Self:
        duplicate = type(self).__new__(type(self))
        duplicate.__dict__ = self.__dict__.copy()
        return duplicate

    def __getstate__(self) -> dict[str, Any]:
        # A function that can be imported is pickled by its name. The fingerprint lets a cache that
        # hashes the pickle, as Pipeline(memory=...) does, see that its code or variables changed.
        model = getattr(self._record.source, "dynamics", self._record.source.jumps)
        contract = self._record.contract
        code = fingerprint((self.functionals, contract.events, contract.market, model))
        return {**vars(self), "functionals": [pack(f) for f in self.functionals], "code": code}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._record = saved_selection(state, Selection)
        self.names = state["names"]
        self.functionals = tuple(unpack(f, "functional") for f in state["functionals"])


def paths_from(
    selection: Selection,
    functionals: Sequence[PathFunction] = (),
    names: Sequence[str] | None = None,
) -> Paths:
    paths = Paths.__new__(Paths)
    set_record(paths, selection)
    paths.functionals = as_functionals(functionals)
    paths.names = None if names is None else tuple(names)
    return paths


def unchecked_paths(states: ArrayLike, times: Array) -> Paths:
    """Wrap `states` as `Paths` without the scan for NaN, which reading them does anyway."""
    values = _as_path_array("X", states)
    return paths_from(Selection(Arrays(values, None, times), range(len(values))))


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
