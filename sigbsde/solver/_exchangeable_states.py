"""Finding the states that can share weights, and the scale on which they compare."""

import numpy as np

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.solver._batches import sample_of
from sigbsde.solver._state import ExchangeableStates, Scales

# With fewer states than this, a dense network has little to gain from sharing weights.
_MIN_STATES = 3
# A state diffuses if W explains this share of its moves' variance. Less would admit smooth states.
_MIN_EXPLAINED = 0.3


def find_exchangeable_states(
    features: Features, targets: Array, rows: Array, scales: Scales
) -> ExchangeableStates | None:
    """Return the states that diffuse, judged on the training `rows`, or None if too few do."""
    n_states, d = features.layout.n_states, features.n_brownian
    rows = rows[sample_of(len(rows), features.x[0].size)]
    if min(n_states, d) < _MIN_STATES or len(rows) * features.grid.n_segments < 4 * d:
        return None
    x = features.x[rows, :, :n_states].astype(np.float64)
    moves = np.diff(x, axis=1) / np.sqrt(features.grid.lengths)[:, None]
    loadings, explained = _regress(moves, features.driving.increment[rows])
    columns = np.flatnonzero((explained > _MIN_EXPLAINED) & loadings.any(axis=1))
    if len(columns) < _MIN_STATES:
        return None

    x, loadings = x[..., columns], loadings[columns]
    gain, offset = _common_scale(x, targets[rows])
    levels = x * gain + offset
    volatilities = np.linalg.norm(loadings, axis=1)
    return ExchangeableStates(
        columns=columns,
        gain=gain / scales.x_gain[columns],
        offset=offset + gain * scales.x_centre[columns],
        drifts=(levels[:, -1] - levels[:, 0]).mean(axis=0),
        spreads=(levels[:, -1] - levels[:, 0]).std(axis=0),
        extremes=np.array([levels.max(axis=2).mean(), levels.min(axis=2).mean()]),
        axes=_completed(loadings / volatilities[:, None]),
    )


def _regress(moves: Array, noise: Array) -> tuple[Array, Array]:
    """Return each state's loadings on W, with insignificant ones set to zero, and its R²."""
    moves = (moves - moves.mean(axis=0)).reshape(-1, moves.shape[2])
    noise = (noise - noise.mean(axis=0, dtype=np.float64)).reshape(len(moves), -1)
    loadings = np.linalg.solve(noise.T @ noise, noise.T @ moves)
    left = (moves - noise @ loadings).var(axis=0)
    chance = np.maximum(5 * np.sqrt(left / len(moves)), 1e-4 * moves.std(axis=0))
    explained = 1 - left / np.maximum(moves.var(axis=0), 1e-300)
    return np.where(np.abs(loadings) > chance, loadings, 0).T, explained


def _completed(axes: Array) -> Array | None:
    """Return these unit vectors, and more until they span W; or None if they are W's own axes."""
    if axes.shape[0] == axes.shape[1] and np.allclose(axes, np.eye(len(axes)), atol=0.05):
        return None
    powers, basis = np.linalg.eigh(axes.T @ axes)
    return np.concatenate([axes, basis[:, powers < 1e-3].T])


def _common_scale(x: Array, targets: Array) -> tuple[Array, Array]:
    """Return a gain and offset to compare X, X − X_0 or X / X_0, whichever best explains g."""
    start = x[:, 0].mean(axis=0)
    views = [(np.ones_like(start), np.zeros_like(start)), (np.ones_like(start), -start)]
    if (start > 0).all():
        views.append((1 / start, np.zeros_like(start)))
    scores = [_explained(x[:, -1] * gain + offset, targets) for gain, offset in views]
    gain, offset = views[int(np.argmax(scores))]
    levels = x * gain + offset
    spread = np.sqrt(levels.var(axis=(0, 1)).mean())
    return gain / spread, (offset - levels.mean()) / spread


def _explained(levels: Array, targets: Array) -> float:
    """Return the share of g's variance explained by bins of the best, or the worst, state."""
    centred = (targets - targets.mean(axis=0)) / np.maximum(targets.std(axis=0), 1e-300)
    explained = []
    for extreme in (levels.max(axis=1), levels.min(axis=1)):
        bins = np.array_split(centred[np.argsort(extreme)], min(16, len(centred)))
        explained.append(sum(len(rows) * np.mean(rows.mean(axis=0) ** 2) for rows in bins))
    return max(explained) / len(centred)
