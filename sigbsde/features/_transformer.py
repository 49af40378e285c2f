"""The scikit-learn transformer."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from sigbsde._arrays import checked_device, device_on_loading
from sigbsde._checks import check_choice, check_count
from sigbsde._fbsde import FBSDE, as_problem, contract_of
from sigbsde._public import Facade, record_of, set_record
from sigbsde._types import Array, PathFunction, Verbose
from sigbsde._warnings import warn_of
from sigbsde.callables._captured import Captured
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._kept import KeptProblem
from sigbsde.callables._keywords import Constants
from sigbsde.contract._contract import Contract
from sigbsde.contract._grid import Grid
from sigbsde.contract._schedule import holds
from sigbsde.features._extraction import Extraction, check_size
from sigbsde.features._locked_in import LockedIn
from sigbsde.features._observed_grid import observed_grid
from sigbsde.features._offers import with_memory
from sigbsde.features._scenario_choice import scenarios_for
from sigbsde.features._segmentation import Segmentation
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.features._segments import MOST_HELD, N_CHECKED, first_features, segments_of
from sigbsde.features._series import by_length, is_ragged, signatures_of_series
from sigbsde.paths._functionals import check_non_anticipating, with_functionals, x_columns
from sigbsde.paths._paths import Paths, paths_from, unchecked_paths
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Arrays, Recipe
from sigbsde.saving._packing import FORMAT_VERSION, check_format
from sigbsde.saving.legacy._migrations import migrate_transformer
from sigbsde.signatures._backends import check_backend
from sigbsde.signatures._projection import channel_matrix
from sigbsde.signatures._terms import KINDS, Terms


def _segments_skip_set_output(cls: Any) -> Any:
    """Keep `set_output` from turning `Segments` into a data frame, which the solver cannot use."""
    wrapped = cls.transform

    @functools.wraps(wrapped)
    def transform(self: Any, X: Any) -> Any:
        gives_segments = isinstance(X, Paths) or _is_on_paths(self)
        return (wrapped.__wrapped__ if gives_segments else wrapped)(self, X)

    cls.transform, cls.fit_transform = transform, cls.fit_transform.__wrapped__
    return cls


@_segments_skip_set_output
class SignatureTransformer(Facade[Segmentation], TransformerMixin, BaseEstimator):
    """Cut each path into segments, and take each segment's signature.

    `Paths` give `Segments`, for `BSDESolverRegressor`. A plain array of shape
    (n_paths, n_steps + 1[, n_states]) is read on an even grid over [0, 1], and gives a plain
    matrix (n_paths, n_segments * n_terms). Once fitted on `Paths`, the transformer reads a plain
    array as states on the fitted grid, and reads `Paths` on any other grid by their last value at
    or before each fitted time. After `solve` it skips no point of denser paths, if a payoff watches
    them all. Terms are esig's, in its order and basis, without the constant 1.

    A list of series of different lengths gives the plain matrix too. Each is read on its own even
    grid over [0, 1].

    Parameters
    ----------
    order : int
        The highest level kept.
    n_segments : int
        The least number of segments. They differ by at most one step in length, unless the
        contract has dates: those are then nodes, with even segments between them.
    kind : {"signature", "logsignature"}
        The log-signature holds the same information in fewer terms.
    time_augment : bool
        Whether time is added as the first channel.
    backend : {"auto", "numba", "pysiglib", "esig"}
        All give the same numbers, and "auto" takes the fastest that is installed. `fit` raises
        ImportError for one that is absent. A fitted transformer then uses "numba" in its place.
    n_jobs : int, optional
        The number of threads. By default all cores, or a parallel worker's share of them.
    channels : list of int or str, optional
        The states whose signature is taken. The solver still sees all states at the nodes.
    projection : int or array of shape (n_chosen_states, k), optional
        Take the signature of k combinations of the states. An integer picks the leading principal
        directions of their increments.
    lead_lag : bool
        Whether the channels are followed by a copy that moves half a step later. The area between
        the two is half of the quadratic variation, which a plain signature does not see.
    basepoint : bool
        Whether each path first moves from zero to its start, so that the first segment's signature
        sees where that is. The move takes no time.
    verbose : bool or "auto"
        Whether to show progress. "auto" shows it in a terminal or a notebook.
    problem : FBSDE, optional
        Its contract and functionals take the place of any that the paths carry, which lets arrays
        of your own have them. `pipeline_for` sets it.
    device : str or torch.device
        Where signatures are computed. Any but "cpu" takes the place of `backend`.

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
        lead_lag: bool = False,
        basepoint: bool = False,
        verbose: Verbose = "auto",
        problem: Any = None,
        device: Any = "cpu",
    ) -> None:
        self.order = order
        self.n_segments = n_segments
        self.kind = kind
        self.time_augment = time_augment
        self.backend = backend
        self.n_jobs = n_jobs
        self.channels = channels
        self.projection = projection
        self.lead_lag = lead_lag
        self.basepoint = basepoint
        self.verbose = verbose
        self.problem = problem
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Record the grid, the channels, the functionals and the contract of `X`."""
        order, n_segments = (check_count(n, getattr(self, n)) for n in ("order", "n_segments"))
        check_choice("kind", self.kind, KINDS)
        check_backend(self.backend)
        checked_device(self.device)
        if is_ragged(X):
            X = max(by_length(X).values(), key=lambda group: group.shape[1])
        paths = X if isinstance(X, Paths) else Paths(_as_array(self, X, min_points=2))
        if paths is not X and self.channels is None and self.projection is None:
            warn_of([_time_last(paths.shape)], UserWarning)
        selection = record_of(paths)
        contract, listed, constants = self._stated(paths)
        warn_of([_mismatch(selection, contract)])
        grid = contract.grid_on(paths.times, n_segments)
        principal = self.projection is not None and np.ndim(self.projection) == 0
        n_sampled = max(4, 2**20 // math.prod(paths.shape[1:])) if principal else 4
        sample = paths[:n_sampled].states.astype(np.float64)
        if not len(sample):
            raise ValueError("X holds no paths.")
        matrix = channel_matrix(self.channels, self.projection, sample, paths.names)
        n_channels = paths.shape[2] if matrix is None else matrix.shape[1]
        n_channels *= 2 if self.lead_lag else 1
        terms = Terms(self.kind, n_channels + bool(self.time_augment), order)
        source = selection.source
        n_held = len(paths) if isinstance(source, Arrays) else min(len(paths), MOST_HELD)
        check_size(terms, n_held, grid.n_segments, 4 if paths is X else source.dtype.itemsize)
        functionals = tuple(constants.capture(functional, "functional") for functional in listed)
        bound = x_columns(functionals, None, paths[:n_sampled].parameters)
        with_functionals(bound, grid.times, sample, grid.nodes)
        check_non_anticipating(bound, grid.times, sample)
        if isinstance(source, Arrays) and any(e.is_continuous for e in contract.knock_outs):
            raise ValueError(
                "Continuous monitoring needs the model, to know what a path touches between "
                "its points. Simulate an FBSDE, or pass monitoring='discrete'."
            )
        validate_data(self, paths if paths is X else X, skip_check_array=True)
        if isinstance(source, Recipe):
            source.cache.note_fit(selection.numbers().max() + 1)
        intensity = getattr(source.jumps, "intensity", None)
        contract, remembering = _with_its_memory(contract.captured(constants), grid, paths)
        self.n_features_in_ = paths.shape[1]
        self._record = Segmentation(
            on_paths=paths is X,
            grid=grid,
            n_states=paths.shape[2],
            names=paths.names,
            functionals=functionals,
            channel_matrix=matrix,
            time_augment=bool(self.time_augment),
            terms=terms,
            ranges=selection.ranges(),
            intensity=Captured(intensity, "intensity") if callable(intensity) else None,
            contract=contract,
            remembering=remembering,
            lead_lag=bool(self.lead_lag),
            basepoint=bool(self.basepoint),
        )
        return self

    def _stated(self, paths: Paths) -> tuple[Contract, Sequence[PathFunction], Constants]:
        """Return the contract, the functionals, and the model's constants for their callables."""
        selection, problem = record_of(paths), as_problem(self.problem)
        if problem is None:
            return selection.contract, paths.functionals, selection.source.constants
        if not isinstance(problem, FBSDE):
            raise TypeError(f"problem must be an FBSDE or None, got {problem!r}.")
        if not holds(paths.times[-1:], np.array([problem.horizon])).all():
            raise ValueError(
                f"The paths end at t = {paths.times[-1]:g}, and the problem's horizon is "
                f"{problem.horizon:g}. Pass Paths with their times."
            )
        contract, kept = selection.contract, selection.contract.problem
        if kept is None or not kept.stands_for(problem):
            contract = replace(contract_of(problem), problem=None)
        functionals = problem.functionals or paths.functionals
        return contract, functionals, problem.forward.constants

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit on `X`, then transform it."""
        return self.fit(X).transform(X)

    def transform(self, X: Any) -> Any:
        """Return `Segments` if `X` is `Paths` or `fit` was given `Paths`, and else a matrix."""
        fitted = segmentation_of(self)
        if not fitted.on_paths and is_ragged(X, len(fitted.grid.times)):
            return signatures_of_series(fitted, X, checked_device(self.device) or self.backend)
        segmented = segmented_paths(self, X)
        if not isinstance(X, Paths) and not _is_on_paths(self):
            return Extraction(segmented).matrix()
        segments = segments_of(segmented)
        warn_of([segmented.alignment.doubt, *first_features(segments).doubts])
        return segments

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return names like ``seg0_(1,2)``: the segment, then esig's key, with channels from 1."""
        OneToOneFeatureMixin.get_feature_names_out(self, input_features)  # It checks them.
        keys = self._record.terms.names
        names = [f"seg{i}_{key}" for i in range(self._record.grid.n_segments) for key in keys]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = self.__dict__ | {"format_version": FORMAT_VERSION}
        if (segmentation := state.pop("_record", None)) is not None:
            state["fit"] = segmentation.saved()
        if self.problem is not None:
            # The fingerprint is for caches, as in `Paths`.
            state["problem"] = KeptProblem(self.problem).packed(), fingerprint(self.problem)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, "SignatureTransformer")
        state = migrate_transformer(state)
        del state["format_version"]
        if (saved := state.pop("fit", None)) is not None:
            state["_record"] = Segmentation.loaded(saved)
        if (packed := state.pop("problem", None)) is not None:
            try:
                state["problem"] = KeptProblem(None, saved=packed[0]).get()
            except AttributeError as error:
                message = f"{error}. The fit is whole, but set problem before fitting again."
                warn_of([message], UserWarning)
        state["device"], doubt = device_on_loading(state.get("device", "cpu"))
        warn_of([doubt], UserWarning)
        self.__dict__ = vars(SignatureTransformer()) | state


def _time_last(shape: tuple[int, ...]) -> str | None:
    if shape[2] <= shape[1]:
        return None
    return (
        f"X is read as paths of {shape[1]} points with {shape[2]} states each. If time is its last "
        "axis, as in sktime, pass X.swapaxes(1, 2). If not, pass Paths(X) to silence this."
    )


def _mismatch(selection: Selection, stated: Contract) -> str | None:
    """Say if simulated paths bring other terms than a pipeline's problem has `stated`."""
    own, cure = selection.contract, "Use pipeline_for on the problem that was simulated."
    if stated is own or not isinstance(selection.source, Recipe):
        return None
    theirs, ours = ([each for each in c.market.dividends if each] for c in (own, stated))
    if fingerprint(theirs) != fingerprint(ours):
        return (
            "The paths have other dividends than the pipeline's problem, so later values and "
            f"ledgers are wrong. {cure}"
        )
    terms = [(c.path_events, c.market.discount) for c in (own, stated)]
    if any(terms[0]) and fingerprint(terms[0]) != fingerprint(terms[1]):
        return (
            "The paths come from a problem with other events or another discount than the "
            f"pipeline's, and it is the pipeline's that are priced. {cure}"
        )
    return None


def _with_its_memory(
    contract: Contract, grid: Grid, paths: Paths
) -> tuple[Contract, tuple[int, ...]]:
    """Return it with any scenarios, and the positions of the events that depend on the past."""
    events = contract.path_events
    has_amounts = not all(event.is_barrier for event in events)
    if contract.coupling or not (has_amounts or contract.terminal):
        return contract, ()
    n_paths = int(np.clip(2**22 // math.prod(paths.shape[1:]), 4, N_CHECKED))
    sample, source = paths[:n_paths], record_of(paths).source
    if isinstance(source, Recipe):  # On its own seed, so that all fits of a problem agree.
        sample = paths_from(Selection(Recipe(source.dynamics, source.times, 0), range(n_paths)))
    along = grid, sample.states.astype(np.float64), sample.parameters
    remembering = with_memory(events, *along) if has_amounts else ()
    scenarios = contract.scenarios or scenarios_for(LockedIn(contract, remembering, *along))
    return replace(contract, scenarios=scenarios), remembering


def segmentation_of(transformer: SignatureTransformer) -> Segmentation:
    if not hasattr(transformer, "_record"):  # The full check is slow beside a valuation.
        check_is_fitted(transformer)
    return record_of(transformer)


def segmented_paths(transformer: SignatureTransformer, X: Any) -> SegmentedPaths:
    """Check `X`, and pair it with what the transformer has fitted."""
    fitted, paths = segmentation_of(transformer), as_paths(transformer, X)
    if len(paths.functionals) not in (0, len(fitted.functionals)):
        raise ValueError(
            f"The paths have {len(paths.functionals)} functionals, but "
            f"{len(fitted.functionals)} were fitted, so the channels would differ."
        )
    has_knock_out = record_of(paths).contract.knock_outs and transformer.problem is None
    if has_knock_out and not fitted.contract.knock_outs:
        raise ValueError("The paths have a knock-out, but none was fitted.")
    backend = checked_device(transformer.device) or transformer.backend
    if fitted.contract.reads_every_day:
        fitted = replace(
            fitted, grid=observed_grid(fitted.grid, fitted.contract.dates, paths.times)
        )
    return SegmentedPaths(paths, fitted, backend, transformer.n_jobs, transformer.verbose)


def read_every_day(transformer: SignatureTransformer) -> None:
    """Have it read paths that are denser than its grid on their own times, until its next fit."""
    fitted = segmentation_of(transformer)
    contract = replace(fitted.contract, reads_every_day=True)
    set_record(transformer, replace(fitted, contract=contract))


def as_paths(transformer: SignatureTransformer, X: Any) -> Paths:
    """Return `X` as a fitted transformer reads it: a plain array lies on the fitted grid."""
    if isinstance(X, Paths):
        return X
    times, array = segmentation_of(transformer).grid.times, _as_array(transformer, X)
    if not _is_on_paths(transformer):
        validate_data(transformer, X, reset=False, skip_check_array=True)
    if array.shape[1] != len(times):
        raise ValueError(
            f"The lengths differ: X has {array.shape[1]} points a path, and the fitted grid has "
            f"{len(times)}. For another grid, or a path that ends early, pass Paths(X, times=...)."
        )
    return unchecked_paths(array, times)


def _is_on_paths(transformer: SignatureTransformer) -> bool:
    return hasattr(transformer, "_record") and record_of(transformer).on_paths


def _as_array(transformer: SignatureTransformer, X: Any, min_points: int = 1) -> Array:
    is_on_paths = _is_on_paths(transformer)
    if hasattr(X, "iloc") and (X.ndim == 1 or (is_on_paths and X.index.dtype.kind == "M")):
        raise ValueError("Rows are read as paths. For a time series, use Paths.from_pandas(X).")
    if is_on_paths and np.ndim(X) == 1:
        X = np.asanyarray(X)[None]
    if isinstance(X, np.memmap) or np.ma.is_masked(X):
        return X  # Paths checks these, and reads a file only in chunks.
    return check_array(
        X,
        dtype="numeric",
        allow_nd=True,
        ensure_all_finite=False,
        ensure_min_features=min_points,
        estimator=transformer,
    )
