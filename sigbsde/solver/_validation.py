"""Checks of the solver's input."""

from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.contract._schedule import is_even
from sigbsde.features._features import Features
from sigbsde.features._segments import Segments
from sigbsde.paths._sources import Arrays
from sigbsde.solver._batches import sample_of
from sigbsde.solver._state import Design

# In standard errors: true Brownian paths fail one of the tests below about once in 10^8 tries.
_TOLERANCE = 7.0
# Fewer paths tell too little of the law of each step.
_FEWEST_PATHS = 50


def as_segments(X: Any) -> Segments:
    if not isinstance(X, Segments):
        raise TypeError(
            f"The solver takes Segments, got {type(X).__name__}. Put a SignatureTransformer in "
            "front of it, and fit on Paths(states, brownian, times): a plain array has no "
            "Brownian path."
        )
    if not len(X):
        raise ValueError("X holds no paths.")
    return X


def with_brownian(features: Features) -> Features:
    if not features.n_brownian:
        raise ValueError(
            "These paths have no Brownian path at the times of the transformer's grid, which "
            "fitting and scoring need. Pass Paths(states, brownian=..., times=...), or simulate "
            f"the problem with {'a multiple of ' * is_even(features.grid.times)}the grid's "
            f"{len(features.grid.times) - 1} steps. To hedge from prices alone, use DeepHedger."
        )
    return features


def check_targets(y: Any, n_paths: int) -> Array:
    if y is None:
        raise ValueError("The solver requires y to be passed, but the target y is None.")
    targets = np.array(as_real("y", y), dtype=np.float64)
    if targets.ndim not in (1, 2) or not targets.size:
        raise ValueError(f"y has shape {targets.shape}, expected ({n_paths},) or ({n_paths}, k).")
    if len(targets) != n_paths:
        raise ValueError(f"The lengths of X and y differ: {n_paths} paths, {len(targets)} values.")
    check_finite("y", targets)
    return targets


def check_brownian(features: Features) -> None:
    """Refuse a W that is not a standard Brownian motion, which would bias Y0."""
    noise, grid = features.driving, features.grid
    steps = noise.increment[sample_of(len(features), noise.increment[0].size)].astype(np.float64)
    n_paths, n_segments, n_brownian = steps.shape
    n_draws = n_paths * n_segments

    memory = np.mean(steps[:, 1:] * steps[:, :-1]) if n_segments > 1 else 0.0
    power = np.mean(steps**2)
    variation = noise.variation.mean(axis=0, dtype=np.float64)
    # Increments of increments have a correlation of −½.
    zigzags = memory < -max(_TOLERANCE / np.sqrt(n_draws * n_brownian), 0.25) * power
    if zigzags or power < 0.5 * variation.mean() * (1 - _TOLERANCE * np.sqrt(2 / n_draws)):
        raise ValueError(
            "brownian looks like increments rather than a Brownian path: its steps undo each "
            "other, so its variance does not grow with times. Pass their cumulative sum, from 0."
        )
    segmented = features.segmented  # Pickled features have none, and only their segments' moves.
    if segmented is None:
        _check_gaussian(steps)
    elif isinstance(segmented.selection.source, Arrays):
        some = segmented.take(sample_of(len(features), len(grid.times) * n_brownian))
        _check_gaussian(np.diff(some.alignment.resample(np.asarray(some.paths.brownian)), axis=1))
        _check_gaussian(steps)
    _check_variance(variation, len(features) * (len(grid.times) - 1), "of its steps, in channel")
    _check_variance(np.mean(steps**2, axis=(0, 2)), n_paths * n_brownian, "in segment")

    flat = steps.reshape(n_draws, n_brownian)
    drift = (steps * np.sqrt(grid.lengths / grid.lengths.sum())[:, None]).sum(axis=1).mean(axis=0)
    if np.abs(drift).max() > _TOLERANCE / np.sqrt(n_paths):
        raise ValueError(
            f"brownian has a drift in channel {np.abs(drift).argmax()}. Pass the standard Brownian "
            "motion, on paths that were not selected by their outcome."
        )
    correlation = np.triu(flat.T @ flat / n_draws, 1)
    j, k = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
    if abs(correlation[j, k]) > _TOLERANCE / np.sqrt(n_draws) + 10 / n_draws:
        raise ValueError(
            f"Channels {j} and {k} of brownian have correlation {correlation[j, k]:.2f}. Pass the "
            "independent Brownian motions, and put the correlation in the diffusion."
        )


def _check_gaussian(moves: Array) -> None:
    """Refuse `moves` (n, m, d) that are not independent normals, whatever their mean and size."""
    z = moves - moves.mean(axis=0)
    z /= z.std(axis=0) + 1e-300
    n, squares = len(z), z * z - 1
    if n < _FEWEST_PATHS or not z.any(axis=0).all():
        return
    # Each has the mean zero and this variance, for normals that are standardised by their sample.
    statistics = {
        "are skewed, with a third moment of {:.2g}": (z * squares, 6),
        "have an excess kurtosis of {:.2g}": (squares**2 - 2 + 6 / (n + 1), 24),
        "have an autocorrelation of {:.2g}": (z[:, 1:] * z[:, :-1], 1),
        "cluster in size, with a covariance of {:.2g} between their squares": (
            squares[:, 1:] * squares[:, :-1],
            4,
        ),
    }
    for fault, (terms, variance) in statistics.items():
        # The second term allows for one far draw, which a small sample may have.
        if abs(terms.sum()) > _TOLERANCE * np.sqrt(variance * terms.size) + 25 * variance:
            raise ValueError(
                f"brownian is not a Brownian motion: its steps {fault.format(terms.mean())}. The "
                "scheme needs independent normal steps, or Y0 is biased beyond its bar. Returns "
                "that are bootstrapped or observed are no such noise. Fit a model to them, and "
                "simulate that."
            )


def check_jumps(features: Features) -> None:
    """Refuse jumps that do not fit their stated intensity and marks, which would bias Y0."""
    if (law := features.jumps) is None:
        return
    sums, rates = features.driving.jump, law.rates(features.x)
    counts, squares = sums[..., 0].astype(np.float64), sums[..., law.n_basis]
    expected = (rates[:, :-1] + rates[:, 1:]) / 2 * features.grid.lengths
    if abs(counts.sum()) > _limit(max(expected.sum(), squares.sum())):
        raise ValueError(
            f"The paths have {counts.sum():+.0f} jumps beside the {expected.sum():.0f} that their "
            "intensity gives. Pass every jump, and the intensity in the unit of times."
        )
    trends = {
        "over time": np.linspace(-1, 1, counts.shape[1]) + 0 * counts,
        "with the states": np.sign(rates[:, :-1] - np.median(rates)),
        "with earlier jumps": np.tanh(counts.cumsum(axis=1) - counts),
    }
    for name, trend in trends.items():
        if abs((counts * trend).sum()) > _limit((np.maximum(expected, squares) * trend**2).sum()):
            raise ValueError(f"The jumps do not fit their intensity: their rate varies {name}.")
    marks = sums[..., 1 : law.n_basis].astype(np.float64)
    variances = np.maximum((marks**2).sum(axis=(0, 1)), expected.sum())
    if (np.abs(marks.sum(axis=(0, 1))) > _limit(variances)).any():
        raise ValueError(
            "The jumps' marks do not fit their stated law. Check its location, its scale and its "
            "tails, and that the marks are in its units."
        )


def _limit(variance: Any) -> Any:
    """Return a Bernstein-type bound on a centred sum, which holds even for a few jumps."""
    return (_TOLERANCE - 1) * np.sqrt(variance) + 6


def check_same_jumps(features: Features, design: Design) -> None:
    found, fitted = (
        law and law.marks.round(9).tolist() for law in (features.jumps, design.bsde.jumps)
    )
    if found != fitted:
        raise ValueError(
            "Scoring needs paths with the jumps that were fitted: from the same model, or "
            "Paths(..., jumps=..., jump_events=...)."
        )


def _check_variance(ratios: Array, n_draws: int, where: str) -> None:
    # The cube root of a chi-square is close to normal.
    excess = np.abs(np.cbrt(ratios) - 1)
    if excess.max() > _TOLERANCE * np.sqrt(2 / (9 * n_draws)) + 1e-4:
        worst = excess.argmax()
        raise ValueError(
            f"The variance of brownian does not fit times: the variance {where} {worst} is "
            f"{ratios[worst]:.4g} times the elapsed time. Pass the true times (the default spans "
            "[0, 1]) and a standard Brownian motion, not scaled by a volatility."
        )


def check_layout(features: Features, design: Design) -> None:
    found, expected = _channels(features), _channels(design)
    if not features.n_brownian:
        del expected["Brownian motions"]
    if changed := [f"{n} {found[n]}, not {v}" for n, v in expected.items() if found[n] != v]:
        raise ValueError(f"X has other channels than were fitted: {'; '.join(changed)}.")
    own, fitted = (
        np.append(grid.node_times, () if features.contract.reads_every_day else grid.times)
        for grid in (features.grid, design.grid)
    )
    if own.shape != fitted.shape or np.abs(own - fitted).max() > features.grid.slack:
        raise ValueError(
            "X was cut on other times than were fitted. Use the transformer that was fitted with "
            "this solver: it reads paths on any grid."
        )


def check_same_transformer(features: Features, design: Design) -> None:
    if design.digest not in (None, features.digest):
        raise ValueError(
            "The transformer was fitted on other paths than the solver, as after a warm start that "
            "was cut short, and chose another projection or other scenarios from them. Fit the "
            "pipeline again, or the transformer on the solver's own paths."
        )


def _channels(holder: Features | Design) -> dict[str, Any]:
    layout = holder.layout
    return {
        "states": layout.n_states,
        "states and functionals": layout.n_x - layout.n_market,
        "columns for discounting": layout.n_market,
        "amounts of events": layout.n_offers,
        "parameters": layout.parameters,
        "signature kind": layout.signature_kind,
        "signature channels": layout.signature_channels,
        "signature order": layout.signature_order,
        "segments": holder.grid.n_segments,
        "Brownian motions": holder.n_brownian,
    }
