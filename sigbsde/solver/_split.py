"""Which paths a fit holds in memory, and which only pass through to give Y0."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.features._segments import Segments, block_of, features_of, is_deferred, values_a_path
from sigbsde.solver._batches import BATCH_SIZE, BLOCK_VALUES, held_out_mask

# Of deferred paths, training takes at least this many, and enough to see each about three times.
_LEAST_TRAINED, _FEW_VIEWS = 100_000, 3
# Where those would have more values than this, it takes fewer, and sees each up to ten times. Fewer
# paths take less memory, and are overfitted sooner.
_MOST_VALUES, _MOST_VIEWS = 2**26, 10
# The held-out paths that are held too, to watch the training and to check the interpolator.
_N_WATCHED = 2_000
# The most paths that pass at a time. Larger blocks are faster, and take more memory.
_BLOCK = 10_000


class Split:
    """The roles of the paths of `X`, for a solver's settings.

    in_memory : the rows that stay during training. That is all, unless `X` is deferred.
    held_out : which of those are kept from training.
    passing : the other rows that neither this fit nor an earlier one trains on.
    """

    def __init__(self, solver: Any, X: Segments, is_warm: bool) -> None:
        self.X, fraction = X, solver.validation_fraction
        is_unseen, is_kept = held_out_mask(len(X), fraction), np.ones(len(X), bool)
        if is_deferred(X):
            n_first = round(_paths_to_train_on(solver, X) / (1 - fraction))
            is_kept = ~is_unseen | (is_unseen.cumsum() <= _N_WATCHED)
            is_kept[n_first:] = False
            is_unseen[n_first:] |= not is_warm
        self.in_memory, self.held_out = np.flatnonzero(is_kept), is_unseen[is_kept]
        self.passing = np.flatnonzero(is_unseen & ~is_kept)

    @property
    def block_size(self) -> int:
        return max(2, min(_BLOCK, BLOCK_VALUES // values_a_path(self.X)))

    def features_in_memory(self) -> Features:
        if len(self.in_memory) == len(self.X):
            return features_of(self.X)
        # The segments' bias is measured on the first block that passes, if that is a full one.
        is_refined = len(self.passing) < self.block_size
        return block_of(self.X, self.in_memory, is_refined=is_refined, has_interior=True)

    def passing_features(self) -> Iterator[tuple[Array, Features]]:
        """Yield blocks of the `passing` rows, each with its features."""
        for first in range(0, len(self.passing), self.block_size):
            rows = self.passing[first : first + self.block_size]
            yield rows, block_of(self.X, rows, is_refined=not first, has_interior=False)


def _paths_to_train_on(solver: Any, X: Segments) -> float:
    n_views = solver.max_epochs * solver.batches_per_epoch * (solver.batch_size or BATCH_SIZE)
    wanted = max(_LEAST_TRAINED, n_views / _FEW_VIEWS)
    return min(wanted, max(_MOST_VALUES / values_a_path(X), n_views / _MOST_VIEWS))
