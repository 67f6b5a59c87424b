"""The order in which training meets the problems. It depends only on the draw number, so a run resumes exactly."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Order:
    """Each source goes through its own epochs, and the sources take turns in proportion to their weights."""

    sizes: tuple[int, ...]
    """The problems are numbered through the sources, one after another."""
    seed: int
    weights: tuple[float, ...] = (1,)
    shuffle: bool = True

    def __len__(self) -> int:
        return sum(self.sizes)

    def problem(self, draw: int) -> int:
        return self.place(draw)[0]

    def place(self, draw: int) -> tuple[int, int]:
        """Returns the problem at a position of the endless sequence, and the epoch that its source is in."""
        source, count = 0, draw
        if len(self.sizes) > 1:
            source, count = map(int, _turns(self.weights, max(1024, 1 << draw.bit_length()))[:, draw])
        epoch, index = divmod(count, self.sizes[source])
        if self.shuffle:
            seeds = (self.seed, epoch, source + 1) if len(self.sizes) > 1 else (self.seed, epoch)
            index = int(_permutation(self.sizes[source], *seeds)[index])
        return sum(self.sizes[:source]) + index, epoch


@lru_cache(maxsize=2)
def _turns(weights: tuple[float, ...], draws: int) -> NDArray[np.int64]:
    """Returns [2, draws]: each draw's source, and how many draws that source had before it.

    A source's k-th draw comes at the time (k + 1/2) / weight, so every stretch of draws has close to the right shares.
    """
    counts = [np.arange(int(draws * weight / sum(weights)) + len(weights) + 1) for weight in weights]
    times = np.concatenate([(count + 0.5) / weight for count, weight in zip(counts, weights, strict=True)])
    sources = np.repeat(np.arange(len(weights)), list(map(len, counts)))
    return np.stack([sources, np.concatenate(counts)])[:, np.argsort(times, kind="stable")[:draws]]


@lru_cache(maxsize=128)
def _permutation(count: int, *seed: int) -> NDArray[np.int32]:
    return np.random.default_rng(seed).permutation(count).astype(np.int32)
