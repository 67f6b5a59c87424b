"""Which sequences go to which data-parallel rank, and into which micro-batch. Pure Python.

Invariants: every sequence lands in exactly one micro-batch of one rank; no micro-batch passes the token budget; no
two ranks' loads differ by more than the cost of one sequence; the same input gives the same plan on every rank.
Ranks may get different numbers of micro-batches, or none: they meet only at the gradient reduction after the last.
"""

import heapq
from collections.abc import Sequence


def share_out(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """The indices for each rank: costliest first, each to the least loaded."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for index in sorted(range(len(costs)), key=lambda i: -costs[i]):
        load, rank = loads[0]
        shares[rank].append(index)
        heapq.heapreplace(loads, (load + costs[index], rank))
    return shares


def pack(lengths: Sequence[int], budget: int, at_least: int = 1) -> list[list[int]]:
    """The indices for each micro-batch, by first fit from the longest.

    A pipeline idles on too few micro-batches, so the budget shrinks to give `at_least` where the lengths allow.
    """
    longest = max(lengths, default=0)
    if longest > budget:
        raise ValueError(f"a sequence of {longest} tokens does not fit a budget of {budget}")
    budget = min(budget, max(longest, -(-sum(lengths) // at_least)))
    batches: list[list[int]] = []
    room: list[int] = []
    for index in sorted(range(len(lengths)), key=lambda i: -lengths[i]):
        slot = next((slot for slot, free in enumerate(room) if free >= lengths[index]), len(room))
        if slot == len(room):
            batches.append([])
            room.append(budget)
        batches[slot].append(index)
        room[slot] -= lengths[index]
    return batches
