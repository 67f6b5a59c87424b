"""Builds this rank's micro-batches from the weighted samples of one update."""

from collections.abc import Sequence

from megatron_dgpo.models.batching import packing
from megatron_dgpo.models.batching.microbatch import BatchLayout, MicroBatch, make_microbatch
from megatron_dgpo.models.batching.shared_prompts import share_out_groups
from megatron_dgpo.models.batching.sizing import Sizing
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.samples import WeightedSample


def make_batches(
    members: Sequence[WeightedSample],
    shape: ModelShape,
    sizing: Sizing,
    layout: BatchLayout,
    least_saving: float | None,
) -> list[MicroBatch]:
    """Returns at least one micro-batch for this rank. Every rank must pass the same `members`.

    Prompts are shared if that saves the busiest rank at least `least_saving` of its time. With None they never are.
    Ranks that share experts get the same number of micro-batches.
    """
    samples = [one.sample for one in members]
    sizing = sizing._replace(budget=sizing.budget - sizing.budget % layout.token_multiple)
    alone = [
        packing.Bundle([index], layout.padded(sample), shape.forward_flops(sample.input_length, sample.trained_length))
        for index, sample in enumerate(samples)
    ]
    shares = [[alone[n] for n in share] for share in packing.share_out([one.cost for one in alone], layout.data_ranks)]
    if least_saving is not None and samples:
        shared = share_out_groups(samples, alone, shape, sizing, layout.data_ranks)
        if max(map(sizing.duration, shared)) <= (1 - least_saving) * max(map(sizing.duration, shares)):
            shares = shared

    place, batches = layout.data_rank % layout.lockstep, []
    for together in zip(*sizing.plan_together(shares[layout.data_rank - place :][: layout.lockstep]), strict=True):
        size = max(1, *(sum(bundle.tokens for bundle in batch) for batch in together))
        own = [[members[index] for index in bundle.indices] for bundle in together[place]]
        batches.append(make_microbatch(own, layout, size + -size % layout.token_multiple))
    return batches
