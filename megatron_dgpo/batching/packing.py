"""Assigns sequences to data-parallel ranks and to micro-batches, in pure Python.

Invariants: every sequence lands in exactly one micro-batch of one rank; no micro-batch exceeds the token budget; no
two ranks' loads differ by more than the cost of one sequence; the same input gives the same plan on every rank.
Ranks may get different numbers of micro-batches, unless they share experts: they meet only at the gradient reduction.
"""

import heapq
from collections.abc import Sequence


def share_out(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Returns each rank's indices. The costliest sequence goes first, and each goes to the least loaded rank."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for index in sorted(range(len(costs)), key=lambda i: -costs[i]):
        load, rank = loads[0]
        shares[rank].append(index)
        heapq.heapreplace(loads, (load + costs[index], rank))
    return shares


def pack(lengths: Sequence[int], budget: int) -> list[list[int]]:
    """Returns each micro-batch's indices, by first-fit-decreasing bin packing."""
    if (longest := max(lengths, default=0)) > budget:
        raise ValueError(f"a sequence of {longest} tokens does not fit a budget of {budget}")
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


def pack_evenly(
    lengths: Sequence[int], costs: Sequence[float], budget: int, stages: int, others: int = 0, least: int = 1
) -> list[list[int]]:
    """Returns micro-batches of similar cost, since a pipeline moves at the pace of its slowest micro-batch.

    Together with `others` more, their number is at least `least` and a multiple of `stages`, as interleaving needs.
    Some are empty only if there are too few sequences.
    """
    count = max(least - others, len(pack(lengths, budget)))
    while True:
        count += -(count + others) % stages
        if (batches := _deal(lengths, costs, budget, count)) is not None:
            return batches
        count += 1 + count // 50


def _deal(lengths: Sequence[int], costs: Sequence[float], budget: int, count: int) -> list[list[int]] | None:
    """Puts each sequence, longest first, in the cheapest micro-batch with room. Returns None if one does not fit."""
    batches: list[list[int]] = [[] for _ in range(count)]
    loads = [(0.0, slot, budget) for slot in range(count)]
    for index in sorted(range(len(lengths)), key=lambda i: -lengths[i]):
        too_full = []
        while loads and loads[0][2] < lengths[index]:
            too_full.append(heapq.heappop(loads))
        if not loads:
            return None
        load, slot, room = loads[0]
        batches[slot].append(index)
        heapq.heapreplace(loads, (load + costs[index], slot, room - lengths[index]))
        for entry in too_full:
            heapq.heappush(loads, entry)
    return batches
