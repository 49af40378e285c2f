"""The scikit-learn transformer."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sigbsde._checks import check_choice, check_count, check_memory
from sigbsde._persistence import FORMAT_VERSION, check_format, pack, unpack
from sigbsde._types import Array, Verbose
from sigbsde.paths._functionals import check_non_anticipating, with_functionals
from sigbsde.paths._paths import Paths
from sigbsde.signatures._alignment import Alignment
from sigbsde.signatures._backends import BACKENDS
from sigbsde.signatures._grid import Grid
from sigbsde.signatures._noise import noise_shapes, noise_terms
from sigbsde.signatures._projection import channel_matrix
from sigbsde.signatures._segments import Segments
from sigbsde.signatures._terms import KINDS, Terms

# The solver works in float32, so float64 is kept only where it is cheap.
_MAX_FLOAT64_TERMS = 2**24
_MAX_FLOAT64_CHANNELS = 8
_CHUNK_TERMS = 2**20


def _segments_skip_set_output(cls: type) -> type:
    """Keep `set_output` from turning `Segments` into a data frame, which the solver cannot use."""

    def route(wrapped: Any) -> Callable[..., Any]:
        @functools.wraps(wrapped)
        def method(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
            fitted_on_paths = wrapped.__name__ == "transform" and self._fitted_on_paths()
            plain = isinstance(X, Paths) or fitted_on_paths
            return (wrapped.__wrapped__ if plain else wrapped)(self, X, *args, **kwargs)

        return method

    for name in ("transform", "fit_transform"):
        setattr(cls, name, route(getattr(cls, name)))
    return cls


@_segments_skip_set_output
class SignatureTransformer(TransformerMixin, BaseEstimator):
    """Cut each path into segments, and take each segment's signature.

    `Paths` give `Segments`, for `BSDESolverRegressor`. A plain array of shape
    (n_paths, n_steps + 1[, n_states]) is read on an even grid over [0, 1], and gives a plain
    matrix (n_paths, n_segments * n_terms). Once fitted on `Paths`, the transformer reads a plain
    array as states on the fitted grid, and reads `Paths` on any other grid by their last value at
    or before each fitted time. Terms are esig's, in its order and basis, without the constant 1.

    Parameters
    ----------
    order : int
        The highest level kept.
    n_segments : int
        Segments differ by at most one step in length.
    kind : {"signature", "logsignature"}
        The log-signature holds the same information in fewer terms.
    time_augment : bool
        Whether time is added as the first channel.
    backend : {"auto", "esig"}
        Both give the same numbers; "auto" uses pysiglib's batched kernels.
    n_jobs : int, optional
        The number of threads. By default all cores, or a parallel worker's share of them.
    channels : list of int or str, optional
        The states whose signature is taken. The solver still sees all states at the nodes.
    projection : int or array of shape (n_chosen_states, k), optional
        Take the signature of k combinations of the states. An integer picks the leading principal
        directions of their increments.
    verbose : bool or "auto"
        Whether to show progress. "auto" shows it in a terminal or a notebook.

    Attributes
    ----------
    n_features_in_ : int
        The number of points on the fitted grid.
    feature_names_in_ : ndarray of str
        The columns, if fitted on a DataFrame.

    Examples
    --------
    >>> from sigbsde import SignatureTransformer
    >>> SignatureTransformer(order=2, n_segments=1).fit_transform([[0.0, 2.0, 1.0]])
    array([[ 1.  ,  1.  ,  0.5 , -0.25,  1.25,  0.5 ]])
    """

    def __init__(
        self,
        order: int = 3,
        n_segments: int = 5,
        kind: str = "signature",
        time_augment: bool = True,
        backend: str = "auto",
        n_jobs: int | None = None,
        *,
        channels: Any = None,
        projection: Any = None,
        verbose: Verbose = "auto",
    ) -> None:
        self.order = order
        self.n_segments = n_segments
        self.kind = kind
        self.time_augment = time_augment
        self.backend = backend
        self.n_jobs = n_jobs
        self.channels = channels
        self.projection = projection
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Record the grid, the channels and the functionals of `X`."""
        order, n_segments = (check_count(n, getattr(self, n)) for n in ("order", "n_segments"))
        check_choice("kind", self.kind, KINDS)
        check_choice("backend", self.backend, BACKENDS)
        paths = X if isinstance(X, Paths) else Paths(self._check_array(X, min_points=2))
        grid = Grid(paths.times, n_segments)
        principal = self.projection is not None and np.ndim(self.projection) == 0
        n_sampled = max(4, 2**20 // math.prod(paths.shape[1:])) if principal else 4
        sample = paths[:n_sampled].states.astype(np.float64)
        if not len(sample):
            raise ValueError("X holds no paths.")
        matrix = channel_matrix(self.channels, self.projection, sample, paths.names)
        n_channels = paths.shape[2] if matrix is None else matrix.shape[1]
        terms = Terms(self.kind, n_channels + bool(self.time_augment), order)
        _check_size(
            terms, len(paths), n_segments, 4 if paths is X else paths._source.dtype.itemsize
        )
        with_functionals(paths.functionals, grid.times, sample, grid.nodes)
        check_non_anticipating(paths.functionals, grid.times, sample)

        validate_data(self, paths if paths is X else X, skip_check_array=True)
        self.n_features_in_ = paths.shape[1]
        self._functionals = paths.functionals
        self._fitted: dict[str, Any] = {
            "on_paths": paths is X,
            "times": grid.times,
            "n_segments": n_segments,
            "n_states": paths.shape[2],
            "names": paths.names,
            "channel_matrix": matrix,
            "time_augment": bool(self.time_augment),
            "terms": tuple(terms),
        }
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit on `X`, then transform it."""
        return self.fit(X).transform(X)

    def transform(self, X: Any) -> Any:
        """Return `Segments` if `X` is `Paths` or `fit` was given `Paths`, and else a matrix."""
        check_is_fitted(self)
        if isinstance(X, Paths):
            return self._segments(X)
        array = self._check_array(X)
        if not self._fitted_on_paths():
            validate_data(self, X, reset=False, skip_check_array=True)
        if array.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The lengths differ: X has {array.shape[1]} points a path, and the fitted grid "
                f"has {self.n_features_in_}. For another grid, or a path that ends early, pass "
                "Paths(X, times=...)."
            )
        paths = Paths._unchecked(array, self._fitted["times"])
        return self._segments(paths) if self._fitted_on_paths() else self._matrix(paths)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Names such as ``seg0_(1,2)``: the segment, then esig's key, whose channels start at 1."""
        check_is_fitted(self)
        if input_features is not None:
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to number of features "
                    f"({self.n_features_in_}), got {len(input_features)}."
                )
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise ValueError("input_features is not equal to feature_names_in_.")
        keys = Terms(*self._fitted["terms"]).names
        names = [f"seg{i}_{key}" for i in range(self._fitted["n_segments"]) for key in keys]
        return np.array(names, dtype=object)

    def _fitted_on_paths(self) -> bool:
        return hasattr(self, "_fitted") and self._fitted["on_paths"]

    def _check_array(self, X: Any, min_points: int = 1) -> Array:
        if (
            hasattr(X, "iloc")
            and (X.ndim == 1 or X.index.dtype.kind == "M")
            and (self._fitted_on_paths() or X.ndim == 1)
        ):
            raise ValueError("Rows are read as paths. For a time series, use Paths.from_pandas(X).")
        if isinstance(X, np.memmap) or np.ma.is_masked(X):
            return X  # Paths checks these, and reads a file only in chunks.
        return check_array(
            X,
            dtype="numeric",
            allow_nd=True,
            ensure_all_finite=False,
            ensure_min_features=min_points,
            estimator=self,
        )

    def _prepare(self, paths: Paths) -> tuple[Grid, Terms, Alignment]:
        fitted = self._fitted
        grid = Grid(fitted["times"], fitted["n_segments"])
        alignment = Alignment(paths, grid, fitted["n_states"], fitted["names"])
        return grid, Terms(*fitted["terms"]), alignment

    def _signatures(self, grid: Grid, terms: Terms, states: Array) -> Array:
        if (matrix := self._fitted["channel_matrix"]) is not None:
            states = np.einsum("nts,sc->ntc", states, matrix)
        streams = grid.cut(states, self._fitted["time_augment"])
        return BACKENDS[self.backend](streams, terms).reshape(len(states), grid.n_segments, -1)

    def _visit(self, paths: Paths, visitor: Callable[..., None], grid: Grid, terms: Terms) -> None:
        path_values = grid.n_segments * terms._replace(kind="signature").size
        if not np.array_equal(paths.times, grid.times):  # Resampling may enlarge a chunk.
            path_values += len(grid.times) * paths.shape[2] // 4
        paths._visit(
            visitor,
            label="signatures",
            verbose=self.verbose,
            n_jobs=self.n_jobs,
            max_chunk=max(1, _CHUNK_TERMS // path_values),
        )

    def _matrix(self, paths: Paths) -> Array:
        grid, terms, _ = self._prepare(paths)
        _check_size(terms, len(paths), grid.n_segments, paths._source.dtype.itemsize)
        result = np.empty((len(paths), grid.n_segments, terms.size), paths._source.dtype)

        def store(positions: Array, states: Array, brownian: None) -> None:
            result[positions] = _in_range(self._signatures(grid, terms, states), result.dtype)

        self._visit(paths, store, grid, terms)
        return result.reshape(len(paths), -1)

    def _segments(self, paths: Paths) -> Segments:
        grid, terms, alignment = self._prepare(paths)
        n_paths, n_segments = len(paths), grid.n_segments
        functionals = self._functionals if self._fitted_on_paths() else paths.functionals
        if len(paths.functionals) not in (0, len(functionals)):
            raise ValueError(
                f"The paths have {len(paths.functionals)} functionals, but {len(functionals)} "
                "were fitted, so the solver's channels would differ."
            )
        if not n_paths:
            raise ValueError("X holds no paths.")
        _check_size(terms, n_paths, n_segments, 4)
        probe = alignment.states(paths[:1].states.astype(np.float64))
        n_x = with_functionals(functionals, grid.times, probe, grid.nodes).shape[2]

        small = n_paths * n_segments * terms.size <= _MAX_FLOAT64_TERMS
        x_type = np.float64 if n_x <= _MAX_FLOAT64_CHANNELS else np.float32
        plan: dict[str, tuple[tuple[int, ...], Any]] = {
            "signature": ((n_segments, terms.size), np.float64 if small else np.float32),
            "x": ((n_segments + 1, n_x), x_type),
        }
        if alignment.n_brownian:
            plan["x_middle"] = ((n_segments, n_x), x_type)
            for name, shape in noise_shapes(n_segments, alignment.n_brownian).items():
                plan[name] = (shape, np.float32)
        check_memory(
            f"{n_paths:,} paths of {n_segments} segments and {n_x} channels",
            n_paths * sum(math.prod(s) * np.dtype(t).itemsize for s, t in plan.values()),
            "Use fewer paths or segments.",
        )
        fields = {name: np.empty((n_paths, *s), t) for name, (s, t) in plan.items()}
        points = np.concatenate([grid.nodes, grid.middles])

        def store(positions: Array, states: Array, brownian: Array) -> None:
            states = alignment.states(states)
            x = with_functionals(functionals, grid.times, states, points)
            values = {"x": x[:, : n_segments + 1], "x_middle": x[:, n_segments + 1 :]}
            values["signature"] = _in_range(self._signatures(grid, terms, states), np.float32)
            if alignment.n_brownian:
                values |= noise_terms(grid, alignment.resample(brownian))
            for name, field in fields.items():
                field[positions] = values[name]

        self._visit(paths, store, grid, terms)
        layout = {
            "states": self._fitted["n_states"],
            "states and functionals": n_x,
            "signature kind": terms.kind,
            "signature channels": terms.n_channels,
            "signature order": terms.order,
        }
        return Segments(fields, grid, layout, alignment.n_reached)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {**self.__dict__, "format_version": FORMAT_VERSION}
        if "_functionals" in state:
            state["_functionals"] = [pack(f) for f in self._functionals]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, "SignatureTransformer")
        self.__dict__.update({k: v for k, v in state.items() if k != "format_version"})
        if "_functionals" in state:
            self._functionals = tuple(unpack(f, "functional") for f in state["_functionals"])


def _check_size(terms: Terms, n_paths: int, n_segments: int, item_size: int) -> None:
    # A log-signature passes through the full signature, of which one path is held at the least.
    working = 4 * 8 * terms._replace(kind="signature").size
    check_memory(
        f"The {terms.kind} of order {terms.order} on {terms.n_channels} channels "
        f"({terms.size:,} terms), for {n_paths:,} paths of {n_segments} segments,",
        n_segments * (n_paths * terms.size * item_size + working),
        "Lower the order, or reduce the channels with channels= or projection=.",
    )


def _in_range(signatures: Array, dtype: Any) -> Array:
    if not max(signatures.max(), -signatures.min()) <= np.finfo(dtype).max:
        raise ValueError(
            f"The signature overflows {np.dtype(dtype)}. Lower the order, or rescale the states."
        )
    return signatures
