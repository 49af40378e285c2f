"""The terms of a signature or log-signature, in esig's order and basis."""

import ast
from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

KINDS = ("signature", "logsignature")
_Word = tuple[int, ...]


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
    def names(self) -> list[str]:
        import esig

        if self.kind == "signature":
            return list(esig.sigkeys(self.n_channels, self.order).split()[1:])
        return list(esig.logsigkeys(self.n_channels, self.order).split())


@lru_cache(maxsize=8)
def hall_coordinates(terms: Terms) -> sparse.csr_array:
    """Return the matrix that takes a log-signature from the tensor algebra to esig's Hall basis.

    A bracket expands into words that reorder its own letters, so the expansion splits into small
    blocks, one for each multiset of letters, and each is inverted alone.
    """
    blocks: dict[_Word, dict[int, dict[_Word, int]]] = defaultdict(dict)
    for position, name in enumerate(terms.names):
        expansion = _expand(ast.literal_eval(name))
        blocks[tuple(sorted(next(iter(expansion))))][position] = expansion
    rows, columns, values = [], [], []
    for brackets in blocks.values():
        words = sorted({word for expansion in brackets.values() for word in expansion})
        inverse = np.linalg.pinv([[e.get(word, 0) for e in brackets.values()] for word in words])
        rows += [position for position in brackets for _ in words]
        columns += [_word_index(word, terms.n_channels) for word in words] * len(brackets)
        values += inverse.ravel().tolist()
    shape = (terms.size, terms.expanded_size)
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _expand(bracket: Any) -> dict[_Word, int]:
    if isinstance(bracket, int):
        return {(bracket,): 1}
    left, right = map(_expand, bracket)
    words: dict[_Word, int] = defaultdict(int)
    for u, a in left.items():
        for v, b in right.items():
            words[u + v] += a * b
            words[v + u] -= a * b
    return words


def _word_index(word: _Word, n_channels: int) -> int:
    index = 0
    for letter in word:
        index = index * n_channels + letter
    return index - 1
