"""How large a micro-batch should be, and how many of its layers are computed again. Pure Python."""

from collections.abc import Sequence
from typing import NamedTuple

from megatron_dgpo.batching import packing
from megatron_dgpo.config.layout import Layout

_LEAST_TOKENS = 4096  # below this, a GPU's matrix products lose more than a smaller bubble gains
_BATCHES_FOR_EACH_WAIT = 24  # filling and draining a pipeline then costs 4%


class Sizing(NamedTuple):
    budget: int
    """No micro-batch has more tokens."""
    layers: int = 1
    """Of the longest stage."""
    kept: int = 0
    """How many of them may keep their activations in a micro-batch of `budget` tokens."""
    pipeline: int = 1
    chunks: int = 1
    context: int = 1

    def kept_layers(self, tokens: int) -> int:
        """A shorter micro-batch keeps more layers in the same memory."""
        return min(self.layers, self.kept * self.budget // tokens)

    def target(self, total: int) -> int:
        """The size to aim for: small enough for a short bubble, and to need no recompute."""
        waits = (self.pipeline - 1) / self.chunks
        sizes = [total / (_BATCHES_FOR_EACH_WAIT * waits)] if waits else []
        sizes += [self.kept * self.budget / self.layers] if self.kept else []
        return min(self.budget, max(_LEAST_TOKENS * self.context, int(min(sizes, default=self.budget))))

    def plan(self, lengths: Sequence[int], costs: Sequence[float], least: int = 0) -> list[list[int]]:
        """The indices for each micro-batch; at least one, which may be empty. A sequence over the target goes alone.

        With `least`, there are at least that many, in an order of cost that is the same for every rank.
        """
        target = self.target(sum(lengths))
        alone = [[index] for index, length in enumerate(lengths) if target < length <= self.budget]
        rest = [index for index, length in enumerate(lengths) if not target < length <= self.budget]
        short = [lengths[index] for index in rest]
        if self.pipeline == 1 and not least:
            packed = packing.pack(short, target)
        else:
            their_costs = [costs[index] for index in rest]
            packed = packing.pack_evenly(short, their_costs, target, self.pipeline, len(alone), least or 1)
        batches = [[rest[n] for n in batch] for batch in packed]
        if alone or least:  # stages wait wherever neighbours differ, and for the first and the last: so rise, then fall
            ranked = sorted(batches + alone, key=lambda batch: sum(costs[index] for index in batch))
            batches = ranked[::2] + ranked[1::2][::-1]
        return batches if self.chunks > 1 or least else [batch for batch in batches if batch] or [[]]

    def plan_together(
        self, shares: Sequence[Sequence[int]], lengths: Sequence[int], costs: Sequence[float]
    ) -> list[list[list[int]]]:
        """For each share of the indices its micro-batches, and equally many for all."""
        least = int(len(shares) > 1)
        while True:
            plans = [self.plan([lengths[n] for n in share], [costs[n] for n in share], least) for share in shares]
            if (least := max(map(len, plans))) == min(map(len, plans)):
                return [
                    [[share[n] for n in batch] for batch in plan] for share, plan in zip(shares, plans, strict=True)
                ]


def sizing_for(budget: int, layers: int, recompute: str | int, layout: Layout) -> Sizing:
    """`recompute` is the setting, with `auto` already resolved."""
    again = recompute if isinstance(recompute, int) else {"none": 0, "full": layers}[recompute]
    return Sizing(budget, layers, max(0, layers - again), layout.pipeline, layout.chunks, layout.context)
