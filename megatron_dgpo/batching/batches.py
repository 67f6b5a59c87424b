"""Builds this rank's micro-batches from the weighted samples of one update."""

from collections.abc import Sequence

from megatron_dgpo.batching import packing
from megatron_dgpo.batching.microbatch import MicroBatch, Split, make_microbatch
from megatron_dgpo.batching.sizing import Sizing
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.samples import WeightedSample


def make_batches(
    members: Sequence[WeightedSample], shape: ModelShape, sizing: Sizing, split: Split
) -> list[MicroBatch]:
    """Every rank passes the same `members`. It gets at least one batch, and as many as ranks that share its experts."""
    costs = [shape.forward_flops(one.sample.input_length, one.sample.trained_length) for one in members]
    lengths, place = [split.padded(one.sample) for one in members], split.data_rank % split.lockstep
    shares = packing.share_out(costs, split.data_ranks)[split.data_rank - place :][: split.lockstep]
    plans = sizing._replace(budget=sizing.budget - sizing.budget % split.token_multiple).plan_together(
        shares, lengths, costs
    )
    batches = []
    for together in zip(*plans, strict=True):
        most = max(1, *(sum(lengths[index] for index in batch) for batch in together))
        batches.append(
            make_microbatch([members[n] for n in together[place]], split, most + -most % split.token_multiple)
        )
    return batches
