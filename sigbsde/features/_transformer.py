"""The scikit-learn transformer."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sigbsde._checks import check_choice, check_count
from sigbsde._public import Public
from sigbsde._types import Array, Verbose
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import call_with
from sigbsde.contract._grid import Grid
from sigbsde.contract._knock_out import is_continuous
from sigbsde.features._exits import Watch
from sigbsde.features._extraction import Extraction, check_size
from sigbsde.features._segmentation import Segmentation, captured, from_state, to_state
from sigbsde.features._segments import MOST_HELD, Segments, segments_of
from sigbsde.paths._functionals import check_non_anticipating, with_functionals
from sigbsde.paths._paths import Paths, selection_of, unchecked_paths
from sigbsde.paths._sources import Arrays
from sigbsde.signatures._backends import BACKENDS
from sigbsde.signatures._projection import channel_matrix
from sigbsde.signatures._terms import KINDS, Terms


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
class SignatureTransformer(Public, TransformerMixin, BaseEstimator):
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
        """Record the grid, the channels, the functionals and the knock-out of `X`."""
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
        check_size(
            terms,
            len(paths)
            if isinstance(selection_of(paths).source, Arrays)
            else min(len(paths), MOST_HELD),
            n_segments,
            4 if paths is X else selection_of(paths).source.dtype.itemsize,
        )
        functionals = tuple(Captured(functional, "functional") for functional in paths.functionals)
        bound = [functools.partial(call_with, f, paths[:n_sampled].parameters) for f in functionals]
        with_functionals(bound, grid.times, sample, grid.nodes)
        check_non_anticipating(bound, grid.times, sample)
        selection = selection_of(paths)
        intensity = getattr(selection.source.jumps, "intensity", None)
        if (knock_out := selection.knock_out) is not None:
            Watch(knock_out, grid, ())  # It checks the dates.
            if is_continuous(knock_out) and isinstance(selection.source, Arrays):
                raise ValueError(
                    "Continuous monitoring needs the model, to know what a path touches between "
                    "its points. Simulate an FBSDE, or pass monitoring='discrete'."
                )
        validate_data(self, paths if paths is X else X, skip_check_array=True)
        selection.source.note_fit()
        self.n_features_in_ = paths.shape[1]
        self._segmentation = Segmentation(
            on_paths=paths is X,
            grid=grid,
            n_states=paths.shape[2],
            names=paths.names,
            functionals=functionals,
            channel_matrix=matrix,
            time_augment=bool(self.time_augment),
            terms=terms,
            terminal=selection.terminal,
            ranges=selection.ranges(),
            knock_out=captured(knock_out),
            intensity=Captured(intensity, "intensity") if callable(intensity) else None,
        )
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit on `X`, then transform it."""
        return self.fit(X).transform(X)

    def transform(self, X: Any) -> Any:
        """Return `Segments` if `X` is `Paths` or `fit` was given `Paths`, and else a matrix."""
        check_is_fitted(self)
        if isinstance(X, Paths):
            if len(X.functionals) not in (0, len(self._segmentation.functionals)):
                raise ValueError(
                    f"The paths have {len(X.functionals)} functionals, but "
                    f"{len(self._cut.functionals)} were fitted, so the channels would differ."
                )
            if selection_of(X).knock_out is not None and self._segmentation.knock_out is None:
                raise ValueError("The paths have a knock-out, but none was fitted.")
            return segments_of(self._extraction(X))
        extraction = self._extraction(self._on_the_grid(X))
        if self._fitted_on_paths():
            return Segments(extraction.features())
        return extraction.matrix()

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
        keys = self._segmentation.terms.names
        names = [f"seg{i}_{key}" for i in range(self._segmentation.grid.n_segments) for key in keys]
        return np.array(names, dtype=object)

    def _on_the_grid(self, X: Any) -> Paths:
        array = self._check_array(X)
        if not self._fitted_on_paths():
            validate_data(self, X, reset=False, skip_check_array=True)
        if array.shape[1] != self.n_features_in_:
            raise ValueError(
                f"The lengths differ: X has {array.shape[1]} points a path, and the fitted grid "
                f"has {self.n_features_in_}. For another grid, or a path that ends early, pass "
                "Paths(X, times=...)."
            )
        return unchecked_paths(array, self._segmentation.grid.times)

    def _fitted_on_paths(self) -> bool:
        return hasattr(self, "_segmentation") and self._segmentation.on_paths

    def _check_array(self, X: Any, min_points: int = 1) -> Array:
        if (
            hasattr(X, "iloc")
            and (X.ndim == 1 or X.index.dtype.kind == "M")
            and (self._fitted_on_paths() or X.ndim == 1)
        ):
            raise ValueError("Rows are read as paths. For a time series, use Paths.from_pandas(X).")
        if self._fitted_on_paths() and np.ndim(X) == 1:
            X = np.asanyarray(X)[None]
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

    def _extraction(self, paths: Paths) -> Extraction:
        return Extraction(paths, self._segmentation, self.backend, self.n_jobs, self.verbose)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return to_state(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_state(state))


def segmentation_of(transformer: SignatureTransformer) -> Segmentation:
    check_is_fitted(transformer)
    return transformer._segmentation  # noqa: SLF001


def as_paths(transformer: SignatureTransformer, X: Any) -> Paths:
    """`X` as a fitted transformer reads it."""
    check_is_fitted(transformer)
    return X if isinstance(X, Paths) else transformer._on_the_grid(X)  # noqa: SLF001
