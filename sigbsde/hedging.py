"""From Z, which is exposure to W, to shares of the underlying and their profit and loss."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.models._model import Model, n_traded
from sigbsde.models._sde import diffusion_at
from sigbsde.solver._prediction import Prediction

__all__ = ["backtest", "hedge_ratio"]


def hedge_ratio(
    prediction: Prediction, forward: Model, assets: Sequence[int] | None = None
) -> Array:
    """Return the units of each asset to hold from each node, against one contract sold.

    They solve Z = Δ σ(t, X). Where the assets do not span Z, as under stochastic volatility, they
    leave the least variance.

    Parameters
    ----------
    prediction : Prediction
        From `predict`.
    forward : forward model
        The model that the solver was trained on, for its diffusion σ.
    assets : list of int, optional
        The states that can be traded. By default all, but the price alone for `Heston`.

    Returns
    -------
    ndarray of shape (n_paths, n_segments[, k], n_assets)
        NaN at nodes that a path has not reached.
    """
    if not isinstance(forward, Model):
        raise TypeError(f"forward must be a forward model, such as problem.forward: {forward!r}.")
    z, n_states = prediction.z, forward.n_states
    if z.shape[-1] != forward.n_brownian or prediction.x.shape[2] < n_states:
        raise ValueError(
            f"forward has {n_states} states and {forward.n_brownian} Brownian motions, so it is "
            f"not the model behind a z of shape {z.shape}."
        )
    traded = _positions(assets, n_traded(forward), n_states)
    shares = np.full((*z.shape[:-1], len(traded)), np.nan)
    for i in range(min(_n_reached(prediction), z.shape[1])):
        sigma = diffusion_at(forward, prediction.times[i], prediction.x[:, i, :n_states])
        check_finite("The diffusion", sigma)
        loadings = sigma[:, :, None] * np.eye(n_states) if sigma.ndim == 2 else sigma
        shares[:, i] = np.einsum("n...d,nda->n...a", z[:, i], np.linalg.pinv(loadings[:, traded]))
    return shares


def backtest(
    prediction: Prediction,
    shares: ArrayLike,
    payoff: ArrayLike | None = None,
    *,
    rate: float = 0.0,
    dividend: float = 0.0,
    assets: Sequence[int] | None = None,
) -> Array:
    """Return each path's profit from selling at Y0 and trading at the nodes, discounted to time 0.

    Trading is free of costs. With early exercise, the holder exercises as `prediction` says.

    Parameters
    ----------
    prediction : Prediction
        From `predict`; it has the prices at the nodes.
    shares : array of shape (n_paths, n_segments[, k], n_assets)
        From `hedge_ratio`, or any other strategy.
    payoff : array of shape (n_paths[, k]), optional
        What the contract paid at maturity. Without it, the contract is bought back at the
        solver's value at the last node reached.
    rate, dividend : float
        The interest on cash and the assets' yield, continuously compounded.
    assets : list of int, optional
        The states that `shares` refers to. By default the first ones.

    Returns
    -------
    ndarray of shape (n_paths[, k])
    """
    held, shape = as_real("shares", shares), prediction.z.shape[:-1]
    if held.shape[:-1] != shape:
        raise ValueError(f"shares has shape {held.shape}, expected {shape} and an axis of assets.")
    traded = _positions(assets, held.shape[-1], prediction.x.shape[2])
    if len(traded) != held.shape[-1]:
        raise ValueError(f"shares has {held.shape[-1]} assets, and assets lists {len(traded)}.")
    n_nodes = _n_reached(prediction)
    check_finite("shares", held[:, : n_nodes - 1])
    values = np.atleast_3d(prediction.y)[:, :n_nodes].copy()
    stops = np.atleast_3d(prediction.exercise)[:, :n_nodes].copy()
    if payoff is not None:
        paid = as_real("payoff", payoff)
        if n_nodes < len(prediction.times):
            raise ValueError("These paths end before maturity, so there is no payoff yet. Omit it.")
        if paid.shape != prediction.y0.shape:
            raise ValueError(f"payoff has shape {paid.shape}, expected {prediction.y0.shape}.")
        check_finite("payoff", paid)
        paid = paid.reshape(len(paid), -1)
        values[:, -1] = np.where(stops[:, -1], np.maximum(paid, values[:, -1]), paid)
    stops[:, -1] = True

    elapsed = prediction.times[:n_nodes] - prediction.times[0]
    discounts = np.exp(-rate * elapsed)[:, None]
    prices = prediction.x[:, :n_nodes, traded] * discounts
    moves = prices[:, 1:] * np.exp(dividend * np.diff(elapsed))[:, None] - prices[:, :-1]
    positions = held.reshape(*shape[:2], -1, len(traded))[:, : n_nodes - 1]
    alive = stops.cumsum(axis=1)[:, :-1] == 0
    gains = np.einsum("nsk,nska,nsa->nk", alive, positions, moves)
    owed = np.take_along_axis(values * discounts, alive.sum(axis=1, keepdims=True), axis=1)[:, 0]
    return prediction.y0 + (gains - owed).reshape(prediction.y0.shape)


def _n_reached(prediction: Prediction) -> int:
    return int(np.isfinite(prediction.x[0, :, 0]).sum())


def _positions(assets: Sequence[int] | None, default: int, n_states: int) -> list[int]:
    positions = list(range(default)) if assets is None else np.atleast_1d(assets).tolist()
    if not positions or any(p not in range(n_states) for p in positions):
        raise ValueError(f"assets must list positions of states below {n_states}, got {positions}.")
    return positions
