"""Decides which tokens of a micro-batch each context-parallel rank holds.

Every sequence is cut into twice as many equal parts as there are ranks, and rank r holds the r-th from the start and
the r-th from the end. So all ranks hold equally many tokens, and causal attention costs them exactly the same. It is
also the order that Transformer Engine's ring attention expects.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Part(NamedTuple):
    sequence: int
    """This part's sequence starts at this offset among all the packed tokens."""
    start: int
    stop: int


def parts_of(lengths: Sequence[int], rank: int, ranks: int) -> list[Part]:
    """Returns the token ranges that `rank` holds. With several ranks, each length must be a multiple of 2 * ranks."""
    parts, first = [], 0
    for length in lengths:
        size = length // (2 * ranks) if ranks > 1 else length
        numbers = (rank, 2 * ranks - 1 - rank) if ranks > 1 else (0,)
        parts += [Part(first, first + number * size, first + (number + 1) * size) for number in numbers]
        first += length
    return parts


def held_tokens(lengths: Sequence[int], rank: int, ranks: int) -> NDArray[np.int64]:
    return np.concatenate([np.arange(part.start, part.stop) for part in parts_of(lengths, rank, ranks)])


def visible_keys(lengths: Sequence[int], rank: int, ranks: int) -> NDArray[np.int64]:
    """Returns the keys that each of the rank's parts attends to, as indices into all ranks' tokens in rank order."""
    places = np.argsort(np.concatenate([held_tokens(lengths, other, ranks) for other in range(ranks)]))
    return np.concatenate([places[part.sequence : part.stop] for part in parts_of(lengths, rank, ranks)])
