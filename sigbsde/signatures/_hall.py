"""The Hall basis of the free Lie algebra, in which log-signatures are given. It is esig's."""

from collections import defaultdict
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np
from scipy import sparse

# A channel, counted from 1, or the Lie bracket [a, b] = ab − ba of a pair.
Bracket: TypeAlias = "int | tuple[Bracket, Bracket]"
_Word = tuple[int, ...]


def words_of(n_channels: int, order: int) -> list[_Word]:
    """Return the words of levels 1 to `order`, in the order of a signature's terms."""
    letters = range(1, n_channels + 1)
    return [word for level in range(1, order + 1) for word in product(letters, repeat=level)]


def hall_basis(n_channels: int, order: int) -> list[Bracket]:
    """Return the brackets of levels 1 to `order`.

    [a, b] is in the basis if a comes before b, and b is a channel or [c, d] with c no later than a.
    """
    basis: list[Bracket] = list(range(1, n_channels + 1))
    lefts, levels = [0] * n_channels, [range(0), range(n_channels)]
    for level in range(2, order + 1):
        pairs = [
            (a, b)
            for part in range(1, level // 2 + 1)
            for a in levels[part]
            for b in levels[level - part]
            if lefts[b] <= a < b
        ]
        levels.append(range(len(basis), len(basis) + len(pairs)))
        basis += [(basis[a], basis[b]) for a, b in pairs]
        lefts += [a for a, _ in pairs]
    return basis


def name_of(bracket: Bracket) -> str:
    if isinstance(bracket, int):
        return str(bracket)
    return f"[{name_of(bracket[0])},{name_of(bracket[1])}]"


@lru_cache(maxsize=8)
def hall_coordinates(n_channels: int, order: int) -> sparse.csr_array:
    """Return the matrix that takes a log-signature from the tensor algebra to the Hall basis.

    A bracket expands into words that reorder its own letters, so the expansion splits into small
    blocks, one for each multiset of letters, and each is inverted alone.
    """
    basis = hall_basis(n_channels, order)
    blocks: dict[_Word, dict[int, dict[_Word, int]]] = defaultdict(dict)
    for position, expansion in enumerate(map(_expand, basis)):
        blocks[tuple(sorted(next(iter(expansion))))][position] = expansion
    places = {word: i for i, word in enumerate(words_of(n_channels, order))}
    rows, columns, values = [], [], []
    for brackets in blocks.values():
        words = sorted({word for expansion in brackets.values() for word in expansion})
        inverse = np.linalg.pinv([[e.get(word, 0) for e in brackets.values()] for word in words])
        rows += [position for position in brackets for _ in words]
        columns += [places[word] for word in words] * len(brackets)
        values += inverse.ravel().tolist()
    return sparse.csr_array((values, (rows, columns)), shape=(len(basis), len(places)))


def _expand(bracket: Bracket) -> dict[_Word, int]:
    if isinstance(bracket, int):
        return {(bracket,): 1}
    left, right = map(_expand, bracket)
    words: dict[_Word, int] = defaultdict(int)
    for u, a in left.items():
        for v, b in right.items():
            words[u + v] += a * b
            words[v + u] -= a * b
    return words
