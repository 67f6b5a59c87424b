"""Assigns sequences to data-parallel ranks and to micro-batches, in pure Python.

Invariants: every sequence lands in exactly one micro-batch of one rank; no micro-batch exceeds the token budget; no
rank's load exceeds the mean by much more than one sequence's cost; the same input gives the same plan on every rank.
Ranks that share no experts communicate only to reduce gradients, so they may get different numbers of micro-batches.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple


class Bundle(NamedTuple):
    """Lists sequences that go into the same micro-batch. If there are several, they share one copy of their prompt."""

    indices: list[int]
    tokens: int
    cost: int


def share_out(costs: Sequence[float], ranks: int) -> list[list[int]]:
    """Assigns each sequence, costliest first, to the least loaded rank. Returns each rank's sequence indices."""
    shares: list[list[int]] = [[] for _ in range(ranks)]
    loads = [(0.0, rank) for rank in range(ranks)]
    for index in sorted(range(len(costs)), key=lambda i: -costs[i]):
        load, rank = loads[0]
        shares[rank].append(index)
        heapq.heapreplace(loads, (load + costs[index], rank))
    return shares


def cut_in_order(
    groups: Sequence[Sequence[int]], sizes: Sequence[int], shared: Sequence[int], limit: float
) -> list[list[list[int]]]:
    """Cuts groups of indices into runs of at most `limit`, each a list of groups. A group may continue in the next run.

    `shared` is the part of each size that is the group's common prompt. A run counts it only once for each group.
    """
    runs: list[list[list[int]]] = []
    load = float("inf")
    for group in groups:
        for number, index in enumerate(group):
            load += sizes[index] - (shared[index] if number else 0)
            if load > limit:
                runs.append([[index]])
                load = sizes[index]
            elif number:
                runs[-1][-1].append(index)
            else:
                runs[-1].append([index])
    return runs


def cut_evenly(
    groups: Sequence[Sequence[int]], costs: Sequence[int], shared: Sequence[int], ranks: int
) -> list[list[list[int]]]:
    """Splits the groups among the ranks, with balanced costs. A group may be cut, and a rank may get nothing."""
    low, high = float(max(costs)), 1.001 * sum(costs)
    while high > 1.001 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if len(cut_in_order(groups, costs, shared, middle)) <= ranks else (middle, high)
    runs = cut_in_order(groups, costs, shared, high)
    return runs + [[] for _ in range(ranks - len(runs))]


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

    Their number plus `others` is at least `least`, and is a multiple of `stages`, which interleaving needs.
    A micro-batch is empty only if there are too few sequences.
    """
    count = max(least - others, len(pack(lengths, budget)))
    while True:
        count += -(count + others) % stages
        if (batches := _pack_longest_first(lengths, costs, budget, count)) is not None:
            return batches
        count += 1 + count // 50


def _pack_longest_first(
    lengths: Sequence[int], costs: Sequence[float], budget: int, count: int
) -> list[list[int]] | None:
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
