"""The scikit-learn estimator that learns a hedge from prices and payoffs."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted
from skorch.callbacks import Callback

from sigbsde._checks import as_seed, check_between, check_choice, check_count
from sigbsde._progress import progress_bar
from sigbsde._public import Facade
from sigbsde._types import Array, RandomState, Verbose
from sigbsde.deep_hedging._risk_measures import RISKS, mean_and_bar
from sigbsde.deep_hedging._strategy import HedgeDataset, HedgeDesign, Strategy
from sigbsde.features._features import Features
from sigbsde.features._segments import Segments, features_of
from sigbsde.market._curve import Curve, as_curve
from sigbsde.saving._packing import FORMAT_VERSION, check_format
from sigbsde.solver._batches import sample_of
from sigbsde.solver._scaling import centre_and_gain
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver._validation import check_targets
from sigbsde.solver.networks._registry import choose_network
from sigbsde.solver.training._net import make_net, plain
from sigbsde.solver.training._schedule import Annealing

# The share of the paths that choose the best epoch, and the most of them. More choose it more
# surely, and leave fewer to train on.
_CHOOSING_SHARE, _MOST_CHOOSING = 0.1, 4_000
# With fewer paths in any part, its risk says nothing.
_FEWEST_PATHS = 4


class DeepHedger(Facade[Strategy], BaseEstimator):
    """Learn the holdings that leave a sale of `y` the least risk, from `Segments` of prices alone.

    It trades at the nodes. With D the discount factor, S the prices and h the holdings, it
    loses::

        L = D y − Σ h · Δ(D S) + cost × Σ |Δh| · |D S|,

    with the first and the closing trade among the Δh.

    Parameters
    ----------
    risk : {"variance", "entropic", "cvar"}
        Var L; log E exp(a L) / a; or the mean of L over its worst paths.
    risk_aversion : float
        That a, for each unit of money.
    level : float
        The worst paths are those beyond this quantile.
    cost : float
        A share of each trade's value.
    assets : list of int, optional
        The states that can be traded, by default all. An option's price may be one.
    rate : float or Curve
        The interest on cash.
    network : {"lstm", "mlp"}
        As for `BSDESolverRegressor`, and so are the next two.
    lstm_size : int
    hidden_layer_sizes : tuple of int
    max_epochs, batches_per_epoch, batch_size : int
        The training budget. An earlier epoch is kept if it is clearly better on paths set aside.
    lr : float
        The peak of the learning rate.
    validation_fraction : float
        The share of the paths, from their end, that is kept from training to give `price_`.
    device : str or torch.device
        Where skorch trains.
    verbose : bool or "auto"
        Whether to show progress.
    random_state : int, Generator or RandomState, optional
        Seeds the weights and the batches.

    Attributes
    ----------
    price_ : float
        The cash that makes the hedged sale acceptable: the risk, or E L under "variance".
    price_error_ : float
        The half-width of its 95 % interval, if the held-out paths are independent. A better hedge
        would have another price, which this does not cover.
    history_ : list of dict
        Each epoch's "train_loss" and "valid_loss".
    n_features_in_ : int
        The width of the matrix of signatures.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sigbsde import DeepHedger, Paths, SignatureTransformer, problems
    >>> X, y = problems.european_call(rate=0.0).simulate(4_000, 10, random_state=0)
    >>> hedger = DeepHedger(max_epochs=1, random_state=0)
    >>> pipe = make_pipeline(SignatureTransformer(2, 10), hedger).fit(Paths(X.states), y)
    >>> pipe.predict(X.states[:3]).shape, round(hedger.price_)
    ((3, 10, 1), 8)
    """

    def __init__(
        self,
        risk: str = "variance",
        *,
        risk_aversion: float = 1.0,
        level: float = 0.95,
        cost: float = 0.0,
        assets: Sequence[int] | None = None,
        rate: float | Curve = 0.0,
        network: str = "lstm",
        lstm_size: int = 8,
        hidden_layer_sizes: Sequence[int] = (32, 32, 32),
        max_epochs: int = 12,
        batches_per_epoch: int = 50,
        batch_size: int = 256,
        lr: float = 0.01,
        validation_fraction: float = 0.2,
        device: Any = "cpu",
        verbose: Verbose = "auto",
        random_state: RandomState = None,
    ) -> None:
        self.risk = risk
        self.risk_aversion = risk_aversion
        self.level = level
        self.cost = cost
        self.assets = assets
        self.rate = rate
        self.network = network
        self.lstm_size = lstm_size
        self.hidden_layer_sizes = hidden_layer_sizes
        self.max_epochs = max_epochs
        self.batches_per_epoch = batches_per_epoch
        self.batch_size = batch_size
        self.lr = lr
        self.validation_fraction = validation_fraction
        self.device = device
        self.verbose = verbose
        self.random_state = random_state

    @own_modes()
    def fit(self, X: Segments, y: Any) -> Self:
        """Learn to hedge a sale of `y`, of shape (n_paths,), which is paid at the paths' end."""
        self.__dict__.pop("_record", None)  # A pipeline has refitted the transformer by now.
        self._check_parameters()
        features = _features(X)
        y, seed = _payoffs(y, features), as_seed(self.random_state)
        training, choosing, held_out = _split(len(y), self.validation_fraction)
        design = self._design(features, y, training)
        strategy = Strategy(design, seed)
        schedule = Annealing(self.max_epochs, self.batches_per_epoch, 0)
        with progress_bar("training", self.max_epochs, "epoch", self.verbose) as bar:
            net = make_net(
                strategy,
                self.device,
                [],
                lr=self.lr,
                max_epochs=self.max_epochs,
                batch_size=self.batch_size,
                iterator_train__n_batches=self.batches_per_epoch,
                train_split=None,
                callbacks=[schedule, _KeepBest(HedgeDataset(design, features, y, choosing), bar)],
            )
            net.seed = seed
            net.partial_fit(HedgeDataset(design, features, y, training), None)
        self._record = strategy.cpu().eval()
        losses = _losses(strategy, features, y, held_out)
        self.price_, self.price_error_ = strategy.risk.price(losses)
        self.history_, self.n_features_in_ = plain(list(net.history)), X.shape[1]
        return self

    @own_modes()
    def predict(self, X: Segments) -> Array:
        """Return what is held from each node on, (n_paths, n_segments, n_assets).

        It is NaN at the nodes that a path has not reached.
        """
        strategy, features = self._fitted_to(X)
        data = HedgeDataset(strategy.design, features, np.zeros(len(X)), np.arange(len(X)))
        holdings = strategy.along(strategy.holdings, data)
        holdings[:, features.n_reached :] = np.nan
        return holdings

    @own_modes()
    def score(self, X: Segments, y: Any) -> float:
        """Return minus the risk of the hedged sale."""
        strategy, features = self._fitted_to(X)
        losses = _losses(strategy, features, _payoffs(y, features), np.arange(len(X)))
        return -strategy.risk.of(torch.from_numpy(losses)).item()

    def _check_parameters(self) -> None:
        check_choice("risk", self.risk, RISKS)
        check_choice("network", self.network, ("lstm", "mlp"))
        for name in ("risk_aversion", "lr"):
            check_between(name, getattr(self, name))
        for name in ("level", "validation_fraction"):
            check_between(name, getattr(self, name), 0, 1)
        check_between("cost", self.cost, 0, 1, closed=True)
        for name in ("lstm_size", "max_epochs", "batches_per_epoch", "batch_size"):
            check_count(name, getattr(self, name))
        for size in self.hidden_layer_sizes:
            check_count("each of hidden_layer_sizes", size)

    def _design(self, features: Features, y: Array, rows: Array) -> HedgeDesign:
        n_states, times = features.layout.n_states, features.grid.node_times
        assets = list(range(n_states)) if self.assets is None else np.ravel(self.assets).tolist()
        if not assets or len(set(assets) & set(range(n_states))) < len(assets):
            raise ValueError(
                f"assets must list distinct positions of states below {n_states}, got {assets}."
            )
        rows = rows[sample_of(len(rows), features.signature[0].size + features.x[0].size)]
        x = features.layout.market.removed_from(features.x[rows])
        inputs = centre_and_gain(x, 1e-12), centre_and_gain(features.signature[rows], 1e-6)
        spreads = np.sqrt(np.square(np.diff(x[..., assets], axis=1)).sum(axis=1).mean(axis=0))
        curve, scale = as_curve("rate", self.rate), float(y[rows].std()) or 1.0
        discounts = curve.discount(times) / curve.discount(times[0])
        if features.layout.n_market and not np.allclose(
            features.discounts(rows)[..., 0], discounts, 1e-6
        ):
            raise ValueError("These paths carry a discount, and rate is another. Pass it as rate.")
        source = features.segmented and features.segmented.selection.source
        if self.assets is None and getattr(
            getattr(source, "dynamics", None), "n_traded", None
        ) not in (None, n_states):
            raise ValueError("Some of this model's states cannot be traded. Pass assets=[0].")
        sizes = {"lstm_size": self.lstm_size, "hidden_layer_sizes": tuple(self.hidden_layer_sizes)}
        network = choose_network(self.network, sizes, {}, has_exchangeable=False)
        return HedgeDesign(
            times=times,
            discounts=discounts,
            assets=assets,
            cost=float(self.cost),
            risk=(self.risk, self.risk_aversion, self.level),
            network=(network.name, network.version, dict(network.options)),
            centres=(inputs[0][0], inputs[1][0]),
            gains=(inputs[0][1], inputs[1][1]),
            sizes=np.divide(scale, spreads, out=0 * spreads, where=spreads > 0),
            level=float(y[rows].mean()),
            scale=scale,
        )

    def _fitted_to(self, X: Segments) -> tuple[Strategy, Features]:
        check_is_fitted(self)
        features, design = _features(X), self._record.design
        n_x = features.layout.n_x - features.layout.n_market
        if (X.shape[1], n_x) != (self.n_features_in_, len(design.centres[0])) or not np.allclose(
            features.grid.node_times, design.times
        ):
            raise ValueError(
                "X has other channels or nodes than were fitted. Use that transformer."
            )
        return self._record, features

    def __sklearn_is_fitted__(self) -> bool:
        return "_record" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = self.__dict__ | {"format_version": FORMAT_VERSION}
        if (strategy := state.pop("_record", None)) is not None:
            weights = {name: w.numpy().copy() for name, w in strategy.state_dict().items()}
            state["fit"] = {"design": dict(vars(strategy.design)), "weights": weights}
        return state

    @own_modes()
    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, "DeepHedger")
        self.__dict__ = {n: v for n, v in state.items() if n not in ("fit", "format_version")}
        if "fit" in state:
            self._record = Strategy(HedgeDesign(**state["fit"]["design"])).eval()
            weights = state["fit"]["weights"].items()
            self._record.load_state_dict({name: torch.tensor(w) for name, w in weights})


class _KeepBest(Callback):
    """Goes back to the epoch whose risk on the `data` was least, if the last is clearly worse.

    A few years of history are soon learned by heart, and later epochs then only bet on them.
    """

    def __init__(self, data: HedgeDataset, bar: Any) -> None:
        self.data, self.bar = data, bar

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        strategy = net.module_.eval()
        self.last_ = strategy.risk.influence(strategy.along(strategy.losses, self.data))
        if all(self.last_.mean() <= row["valid_loss"] for row in list(net.history)[:-1]):
            self.best_, self.weights_ = self.last_, copy.deepcopy(strategy.state_dict())
        net.history.record("valid_loss", self.last_.mean())
        self.bar.update()

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        if not net.interrupted:
            worse_by, bar = mean_and_bar(self.last_ - self.best_)
            if worse_by > bar:
                net.module_.load_state_dict(self.weights_)


def _features(X: Any) -> Features:
    if not isinstance(X, Segments):
        raise TypeError(
            f"DeepHedger takes Segments, got {type(X).__name__}. Put a SignatureTransformer in "
            "front of it, and fit on Paths(prices, times=...)."
        )
    features = features_of(X)
    if features.contract.events or features.contract.market.ex_dates.size:
        raise ValueError(
            "These paths carry a contract's events or dividends, and DeepHedger hedges one payment "
            "at their end. Pass Paths of prices with the dividends reinvested, and all that is "
            "paid in y."
        )
    return features


def _payoffs(y: Any, features: Features) -> Array:
    if features.n_reached <= features.grid.n_segments:
        raise ValueError("These paths end before maturity, so there is no payoff yet.")
    if (payoffs := check_targets(y, len(features)))[0].size > 1:
        raise ValueError(f"y has shape {payoffs.shape}. A book is hedged as one: pass its sum.")
    return payoffs.ravel()


def _losses(strategy: Strategy, features: Features, y: Array, rows: Array) -> Array:
    design = strategy.design
    centred = strategy.along(strategy.losses, HedgeDataset(design, features, y, rows))
    return centred + design.level * design.discounts[-1]


def _split(n_paths: int, held_out_share: float) -> list[Array]:
    """Return the rows that train, that choose the epoch, and that give the price.

    They follow one another, since windows of history that lie side by side overlap.
    """
    n_seen = n_paths - round(held_out_share * n_paths)
    n_choosing = min(round(_CHOOSING_SHARE * n_paths), _MOST_CHOOSING)
    parts = np.split(np.arange(n_paths), [max(n_seen - n_choosing, 0), n_seen])
    if min(map(len, parts)) < _FEWEST_PATHS:
        raise ValueError(
            f"{n_paths} paths are too few: with validation_fraction={held_out_share}, under "
            f"{_FEWEST_PATHS} are left to train, to choose an epoch or to hold out."
        )
    return parts
