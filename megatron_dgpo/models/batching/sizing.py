"""Decides the size of micro-batches and how many of their layers are recomputed, in pure Python."""

from collections.abc import Sequence
from typing import NamedTuple

from megatron_dgpo.config.layout import Layout
from megatron_dgpo.models.batching import packing
from megatron_dgpo.models.batching.packing import Bundle

_MIN_TOKENS = 4096  # below this, less efficient matmuls cost more than a smaller pipeline bubble saves
_BATCHES_PER_BUBBLE = 24  # filling and draining a pipeline then costs 4%


class Sizing(NamedTuple):
    budget: int
    """A micro-batch has at most this many tokens."""
    layers: int = 1
    """The longest pipeline stage has this many layers."""
    kept: int = 0
    """This many of those layers may keep their activations in a micro-batch of `budget` tokens."""
    pipeline: int = 1
    chunks: int = 1
    context: int = 1

    def kept_layers(self, tokens: int) -> int:
        """Returns how many layers keep their activations. A shorter micro-batch keeps more in the same memory."""
        return min(self.layers, self.kept * self.budget // tokens)

    def target(self, total: int) -> int:
        """Returns the preferred tokens per micro-batch, chosen to limit the pipeline bubble and recomputation."""
        bubble = (self.pipeline - 1) / self.chunks
        sizes = [total / (_BATCHES_PER_BUBBLE * bubble)] if bubble else []
        if self.kept:
            sizes.append(self.kept * self.budget / self.layers)
        return min(self.budget, max(_MIN_TOKENS * self.context, int(min(sizes, default=self.budget))))

    def duration(self, bundles: Sequence[Bundle]) -> float:
        """Estimates a rank's time in forward FLOPs, with the recomputation and the bubble that large bundles cause."""
        costs = [one.cost * (4 - self.kept_layers(one.tokens) / self.layers) for one in bundles]
        return sum(costs) + (self.pipeline - 1) / self.chunks * max(costs, default=0)

    def plan(self, lengths: Sequence[int], costs: Sequence[float], least: int = 0) -> list[list[int]]:
        """Returns the sequence indices of each micro-batch. A sequence longer than `target` is packed alone.

        A micro-batch may be empty. With `least`, there are at least that many, ordered by rising and then falling cost.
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
        if alone or least:  # order by rising, then falling cost: stages idle at both ends and where neighbours differ
            ranked = sorted(batches + alone, key=lambda batch: sum(costs[index] for index in batch))
            batches = ranked[::2] + ranked[1::2][::-1]
        if self.chunks > 1 or least:
            return batches
        return [batch for batch in batches if batch] or [[]]

    def plan_together(self, shares: Sequence[Sequence[Bundle]]) -> list[list[list[Bundle]]]:
        """Returns the micro-batches for each rank's share of the bundles. Every share gets the same number."""
        least = 1 if len(shares) > 1 else 0
        while True:
            plans = [self.plan([one.tokens for one in share], [one.cost for one in share], least) for share in shares]
            least = max(map(len, plans))
            if least == min(map(len, plans)):
                return [
                    [[share[n] for n in batch] for batch in plan] for share, plan in zip(shares, plans, strict=True)
                ]


def sizing_for(budget: int, layers: int, recompute: str | int, layout: Layout) -> Sizing:
    """Returns the sizing for a layout. `recompute` is `train.recompute`, with `auto` already resolved."""
    recomputed = recompute if isinstance(recompute, int) else {"none": 0, "full": layers}[recompute]
    return Sizing(budget, layers, max(0, layers - recomputed), layout.pipeline, layout.chunks, layout.context)
