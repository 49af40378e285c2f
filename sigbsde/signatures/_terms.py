"""The terms of a signature or log-signature, in esig's order and basis."""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.signatures._hall import hall_basis, name_of, words_of

KINDS = ("signature", "logsignature")


class Terms(NamedTuple):
    """The terms of levels 1 to `order` on `n_channels` channels."""

    kind: str
    n_channels: int
    order: int

    @property
    def size(self) -> int:
        """The number of terms, counted without listing them: a list might not fit in memory."""
        words = [self.n_channels**level for level in range(1, self.order + 1)]
        if self.kind == "signature":
            return sum(words)
        # Witt's formula, from: words of length n = Σ over d dividing n of d × brackets of level d.
        brackets: list[int] = []
        for n, total in enumerate(words, start=1):
            repeats = sum(d * count for d, count in enumerate(brackets, start=1) if n % d == 0)
            brackets.append((total - repeats) // n)
        return sum(brackets)

    @property
    def expanded_size(self) -> int:
        """The number of terms of the full signature, through which a log-signature passes."""
        return self._replace(kind="signature").size

    @property
    def is_plain(self) -> bool:
        """Whether they are the signature's own terms, as a log-signature's are at order 1."""
        return self.kind == "signature" or self.order == 1

    @property
    def names(self) -> list[str]:
        if self.kind == "logsignature":
            return list(map(name_of, hall_basis(self.n_channels, self.order)))
        words = words_of(self.n_channels, self.order)
        return [f"({','.join(map(str, word))})" for word in words]


def level_starts(n_channels: int, order: int) -> Array:
    """Return where each level of a signature begins among its terms, and then their number."""
    return np.append(0, np.cumsum(n_channels ** np.arange(1, order + 1)))
