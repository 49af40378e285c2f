"""The scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from sigbsde._public import Facade, record_of, set_record
from sigbsde._types import Array, RandomState, Verbose
from sigbsde._warnings import NotConvergedWarning, warn_of
from sigbsde.contract._exercise import obstacle_events
from sigbsde.features._features import Features
from sigbsde.features._segments import Segments, features_of, recut
from sigbsde.solver import _inference, _validation
from sigbsde.solver._assembly import SCHEMES
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._carry import stale_dividends
from sigbsde.solver._designing import (
    NETWORK_PREFIX,
    check_parameters,
    left_out,
    network_params,
)
from sigbsde.solver._fitting import train_network
from sigbsde.solver._lifecycle import Lifecycle
from sigbsde.solver._prediction import Prediction, prediction_of
from sigbsde.solver._saving import from_state, to_state
from sigbsde.solver._split import Split
from sigbsde.solver._state import Fitted, Function
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver._training_range import odd_moves
from sigbsde.solver._x_events import solvers_contract, with_nodes_for, with_x_events
from sigbsde.solver.error_bar._diagnostics import check_converged, diagnose
from sigbsde.solver.error_bar._estimate import estimate, start_surface, unseen_bias
from sigbsde.solver.error_bar._held_out import HeldOutStatistics
from sigbsde.solver.error_bar._model_steps import bias_of_steps
from sigbsde.solver.interpolator._unusual_pasts import unseen_past_doubt
from sigbsde.solver.training._net import SolverNet
from sigbsde.statistics._figure import Figure

# More paths than this ask for the best later values, so the interpolator trains twice as long.
_MANY_PATHS = 160_000


class BSDESolverRegressor(Facade[Fitted], RegressorMixin, BaseEstimator):
    """Solve Y_t = g + ∫_t^T f(s, X, Y_s, Z_s) ds − ∫_t^T Z_s dW_s on `Segments`.

    Parameters
    ----------
    driver : callable, optional
        f, row by row on float32 torch tensors: `t` (n,), `x` (n, n_x), `y`
        (n,) and `z` (n, n_brownian) give (n,). With k equations, `y`, `z` and the result have an
        axis of k after the first. None means f = 0. `x` has the states, the functionals
        and the parameters that have a range. It also gets any parameter that it has a keyword for.
        Under jumps it may also take `u`, U at some `marks`, and `nu`, their rates: ∫h(U) dν is
        ``(h(u) * nu).sum(-1)``.
    scheme : {"chaos", "euler"}
        "euler" is the algorithm of Feng, Luo and Zhang, kept as a baseline.
    network : {"lstm", "mlp"} or torch module
        "mlp" is a separate feed-forward network at each node, which does not see the signatures.
        A module class is built with `n_inputs` and `n_outputs`, and maps (n, n_nodes, n_inputs) to
        (n, n_nodes, n_outputs) without looking ahead. An instance is copied.
    obstacle : callable, optional
        What early exercise pays: `t` and `x`, as for the driver, give (n,) or (n, k).
    exercise_times : array of float or "continuous", optional
        When exercise is allowed. Each time must be on the paths' grid, and becomes a node.
        "continuous" exercises at every node, and carries Y0 to the limit of exercise at any time.
    lstm_size : int
        The number of LSTM units. 0 leaves out the LSTM, and with it the signatures, which is faster
        where today's states and functionals say all.
    hidden_layer_sizes : tuple of int
        The layers after the LSTM, or those of each feed-forward network.
    max_epochs, batches_per_epoch : int
        The training budget. An epoch is a number of batches, however many paths there are.
    batch_size : int, optional
        By default 256 paths, or fewer if they have over 25 segments.
    lr : float, optional
        The learning rate: by default a steady 0.003 for "euler", and for "chaos" a peak of 0.02,
        or of 0.015 in a run of over 500 steps.
    tol : float
        "chaos" winds down once five epochs lower the held-out loss by less than this fraction, and
        ends after a short pilot run if that leaves little to gain.
        "euler" stops once the squared held-out residual is below this fraction of the variance of
        g. With 0, all epochs run.
    validation_fraction : float
        The share of the paths that is kept from training, to give Y0 and its standard error. In a
        simulation of over 300,000 paths, those that training has no use for give Y0 too.
    warm_start : bool
        Whether `fit` trains the fitted network for up to `max_epochs` more.
    checkpoint_dir : path, optional
        A folder in which the fit is saved after each epoch, and from which the same fit resumes.
    callbacks : list of skorch callbacks, optional
        An ``LRScheduler`` among them replaces the built-in schedule.
    device : str or torch.device
        Where skorch trains.
    verbose : bool or "auto"
        Whether to show progress. "auto" shows it in a terminal or a notebook.
    random_state : int, Generator or RandomState, optional
        Seeds the weights and the batches.
    **network__params
        ``network__width=64`` passes ``width=64`` to a module of your own.

    Attributes
    ----------
    net_ : skorch.NeuralNet
        The net that ran the training.
    n_features_in_ : int
        The width of the matrix of signatures.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sigbsde import BSDESolverRegressor, SignatureTransformer, problems
    >>> problem = problems.good_deal_call()
    >>> X, y = problem.simulate(n_paths=10_000, n_steps=50, random_state=0)
    >>> solver = BSDESolverRegressor(problem.driver, max_epochs=4, random_state=0)
    >>> pipe = make_pipeline(SignatureTransformer(), solver).fit(X, y)
    >>> round(solver.y0_, 1), round(problem.reference, 1)
    (25.5, 25.5)
    """

    net_: SolverNet
    n_features_in_: int

    def __init__(
        self,
        driver: Function | None = None,
        scheme: str = "chaos",
        network: Any = "lstm",
        *,
        obstacle: Function | None = None,
        exercise_times: Any = None,
        lstm_size: int = 32,
        hidden_layer_sizes: Sequence[int] = (48, 48, 48),
        max_epochs: int = 20,
        batches_per_epoch: int = 50,
        batch_size: int | None = None,
        lr: float | None = None,
        tol: float = 1e-3,
        validation_fraction: float = 0.5,
        warm_start: bool = False,
        checkpoint_dir: Any = None,
        callbacks: Sequence[Any] | None = None,
        device: Any = "cpu",
        verbose: Verbose = "auto",
        random_state: RandomState = None,
        **network__params: Any,
    ) -> None:
        self.driver = driver
        self.scheme = scheme
        self.network = network
        self.obstacle = obstacle
        self.exercise_times = exercise_times
        self.lstm_size = lstm_size
        self.hidden_layer_sizes = hidden_layer_sizes
        self.max_epochs = max_epochs
        self.batches_per_epoch = batches_per_epoch
        self.batch_size = batch_size
        self.lr = lr
        self.tol = tol
        self.validation_fraction = validation_fraction
        self.warm_start = warm_start
        self.checkpoint_dir = checkpoint_dir
        self.callbacks = callbacks
        self.device = device
        self.verbose = verbose
        self.random_state = random_state
        for name, value in network__params.items():
            if not name.startswith(NETWORK_PREFIX):
                raise TypeError(f"BSDESolverRegressor got an unexpected keyword argument {name!r}.")
            setattr(self, name, value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with those of a user's own network."""
        return super().get_params(deep) | network_params(self.__dict__)

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Any name that begins with ``network__`` goes to a user's own network."""
        own = network_params(params)
        super().set_params(**{name: value for name, value in params.items() if name not in own})
        for name, value in own.items():
            setattr(self, name, value)
        return self

    @own_modes()
    def fit(self, X: Segments, y: Any) -> Self:
        """Solve for the terminal values `y`, of shape (n_paths,) or (n_paths, k).

        Ctrl-C propagates, and leaves the solver unfitted, or after a warm start as it was.
        """
        warm = self.warm_start and self.__sklearn_is_fitted__()
        if not warm:
            # A pipeline has refitted the transformer by now, so the old fit no longer matches it.
            for name in ("_record", "net_", "n_features_in_"):
                self.__dict__.pop(name, None)
        X = _validation.as_segments(X)
        check_parameters(self)
        own = obstacle_events(self.obstacle, self.exercise_times)
        split = Split(self, with_nodes_for(own, X), warm)
        features = _validation.with_brownian(split.features_in_memory())
        targets = _validation.check_targets(y, len(X))
        if warm:
            _validation.check_layout(features, self._record.design)
        warn_of(missing := left_out(self, features.contract))
        features = replace(features, contract=solvers_contract(self, features, targets.shape[1:]))
        try:
            previous = (self.net_, self._record.design) if warm else None
            trained = train_network(
                self, features, targets[split.in_memory], previous, held_out=split.held_out
            )
            check_converged(trained.residuals)
            design, statistics = trained.design, HeldOutStatistics(trained.net.module_)
            draws = statistics.add(unseen := trained.unseen)
            for rows, block in split.passing_features():
                statistics.add(trained.dataset_of(block, targets[rows]))
            steps = bias_of_steps(statistics, features, trained.with_own_payoff, design.seed)
            budget = statistics.budget() + Figure(steps=steps)
            doubts = diagnose(statistics, budget, draws, trained.residuals, unseen)
            warn_of(doubts, NotConvergedWarning)
            at_start = replace(
                estimate(statistics, budget, unseen, design.bounds),
                surface=start_surface(statistics, trained.data),
                converged=not (doubts or missing),
            )
            n_steps = len(trained.net.own_rows()) * self.batches_per_epoch
            n_steps *= 2 if len(targets) > _MANY_PATHS else 1
            earlier = self._record.interpolation if warm else None
            fitted, doubts = trained.completed(at_start, unseen_bias(budget), n_steps, earlier)
            warn_of(doubts, NotConvergedWarning)
        except KeyboardInterrupt:
            if warm:
                message = "Training stopped early. The solver keeps its previous fit."
                warn_of([message], NotConvergedWarning)
            raise
        install(self, trained.net, replace(fitted, n_steps=len(design.grid.times) - 1))
        return self

    @own_modes()
    def predict(self, X: Segments) -> Prediction:
        """Return Y and Z along the paths, which need no Brownian path."""
        features = readable(self, X)
        prediction, doubt = prediction_of(Lifecycle(self.net_.module_, self._record, features))
        stale = stale_dividends(features, features.grid.node_times)
        unseen = unseen_past_doubt(self._record, features)
        of_moves, *others = path_doubts(self._record, features)
        warn_of([" ".join(filter(None, [doubt, of_moves])), *others, stale, unseen])
        return prediction

    def score(self, X: Segments, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the replicated terminal value, or of all that the contract pays."""
        payoff, error = replication(self, X, y)
        return float(r2_score(payoff, payoff - error, sample_weight=sample_weight))

    @property
    def y0_(self) -> Any:
        """Y at time 0: a float, or an array for k equations."""
        return self._at_start("y0")

    @property
    def y0_stderr_(self) -> Any:
        """The Monte Carlo standard error of `y0_`. For an error bar, take `y0_error_`."""
        return self._at_start("y0_stderr")

    @property
    def y0_error_(self) -> Any:
        """The half-width of a 95 % interval for Y0.

        It covers the sampling noise, and the bias of the segments, the network and the exercise
        rule. For simulated paths it also covers that of the model's steps. After `sigbsde.solve`
        over ranges, it bounds the root mean square error of `predict`'s Y0 over them.
        """
        return _recorded("y0_error_", self._at_start("y0_error"))

    @property
    def z0_(self) -> Array:
        """Z at time 0, from held-out paths: (n_brownian,), or (k, n_brownian) for k equations."""
        return self._of_first_hedge("z0")

    @property
    def z0_error_(self) -> Array:
        """The half-width of a 95 % interval for each entry of `z0_`, covering what Y0's does."""
        return self._of_first_hedge("z0_error")

    @property
    def error_budget_(self) -> dict[str, Any]:
        """The parts of `y0_error_`, in Y's units, which sum to it.

        The keys are "noise", "segments", "network", "steps", "ranges", "coupling" and "rounding".
        """
        return _recorded("error_budget_", self._at_start("error_budget"))

    @property
    def converged_(self) -> bool:
        """Whether `fit` found nothing to doubt, or `sigbsde.solve` also met its tolerance."""
        return _recorded("converged_", fitted_state(self).estimate.converged)

    @property
    def problem_(self) -> Any:
        """The `FBSDE` that was fitted, as it was then, with this solver's driver and obstacle.

        It is None if the paths were arrays, or `y` was not their problem's payoff.
        """
        kept = fitted_state(self).problem
        return kept and kept.get()

    @property
    def y0_bounds_(self) -> Any:
        """With any `Exercise` and a linear driver, (lower, upper) bounds on Y0; else None."""
        return self._at_start("y0_bounds")

    @property
    def y0_bounds_stderr_(self) -> Any:
        """The standard errors of `y0_bounds_`."""
        return self._at_start("y0_bounds_stderr")

    @property
    def marks_(self) -> Array:
        """Under jumps, the marks (n_marks, n_components) at which U is given."""
        check_is_fitted(self)
        if (law := self._record.design.bsde.jumps) is None:
            raise AttributeError("There are no marks_, since the paths had no jumps.")
        return law.marks.copy()

    @property
    def history_(self) -> Any:
        """skorch's history. Each epoch also has "y0" and "residual", from held-out paths."""
        check_is_fitted(self)
        return self.net_.history

    def _of_first_hedge(self, name: str) -> Array:
        if not SCHEMES[fitted_state(self).design.scheme].measures_z0:
            raise AttributeError(
                f'{name}_ needs scheme="chaos". predict(X).z has the network\'s Z.'
            )
        return _recorded(f"{name}_", self._at_start(name))

    def _at_start(self, name: str) -> Any:
        check_is_fitted(self)
        value = getattr(self._record.estimate, name)
        if self._record.estimate.y0 is None and value is None:
            raise AttributeError(
                f"There is no single {name}_, because the paths start at different points or "
                "parameters. predict(X) gives each path its own y0 and z."
            )

        def unwrap(values: Array) -> Any:
            if self._record.design.bsde.is_system:
                return values.copy()
            return values[0].copy() if values.ndim > 1 else values.item()

        if isinstance(value, tuple):
            return tuple(map(unwrap, value))
        if isinstance(value, dict):
            return {part: unwrap(size) for part, size in value.items()}
        return None if value is None else unwrap(value)

    def __sklearn_is_fitted__(self) -> bool:
        return "_record" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state, doubts = to_state(self.__dict__)
        warn_of(doubts, UserWarning)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes, doubts = from_state(state)
        warn_of(doubts, UserWarning)
        # A setting that is newer than the saved state takes its default.
        self.__dict__ = vars(BSDESolverRegressor()) | attributes


def _recorded(name: str, value: Any) -> Any:
    if value is None:
        raise AttributeError(f"An older sigbsde fitted this solver. Refit it for {name}.")
    return value


def install(solver: BSDESolverRegressor, net: SolverNet, fitted: Fitted) -> None:
    width = fitted.design.grid.n_segments * len(fitted.design.scales.signature_centre)
    solver.net_, solver.n_features_in_ = net, width
    set_record(solver, fitted)


def fitted_state(solver: BSDESolverRegressor) -> Fitted:
    if not solver.__sklearn_is_fitted__():  # The full check is slow beside a valuation.
        check_is_fitted(solver)
    return record_of(solver)


def readable(solver: BSDESolverRegressor, X: Segments) -> Features:
    """Return the features of paths that are to be valued or scored, with all their events."""
    design = fitted_state(solver).design
    X = _validation.as_segments(X)
    features = features_of(with_nodes_for(design.bsde.x_events, X))
    _validation.check_layout(features, design)
    _validation.check_same_transformer(features, design)
    return with_x_events(features, design.bsde.x_events)


def scorable(solver: BSDESolverRegressor, X: Segments) -> Features:
    """Return the same on the fitted grid, for which the martingale's terms were learned."""
    features, grid = readable(solver, X), fitted_state(solver).design.grid
    if np.array_equal(features.grid.times, grid.times) or not features.contract.reads_every_day:
        return features
    return readable(solver, recut(X, grid))


def path_doubts(fitted: Fitted, features: Features) -> list[str | None]:
    """Say why values along these paths may be wrong."""
    limits = fitted.training_range.moves
    doubts = [odd_moves(features, limits) if limits else None]
    is_complete = features.n_reached > features.grid.n_segments
    if fitted.design.knows_payoff and features.payoff is None and is_complete:
        doubts.append("The payoff fails on these paths, so the values at maturity are estimates.")
    return doubts


@own_modes()
def replication(solver: BSDESolverRegressor, X: Segments, y: Any) -> tuple[Array, Array]:
    """What is paid on each path, and how far the replication falls short of it."""
    fitted = fitted_state(solver)
    scales, k = fitted.design.scales, fitted.design.bsde.n_equations
    features = _validation.with_brownian(scorable(solver, X))
    _validation.check_same_jumps(features, fitted.design)
    targets = _validation.check_targets(y, len(features))
    if targets[0].size != k:
        raise ValueError(f"y has {targets[0].size} columns, not {k}.")
    dataset = SegmentDataset(features, features.settled(targets), scales)
    payoff, error = _inference.replicate(solver.net_.module_, dataset)
    payoff = scales.level + scales.scale * payoff
    error = scales.scale * (error - fitted.estimate.shifts(features.x[:, 0]))
    return payoff.reshape(targets.shape), error.reshape(targets.shape)
