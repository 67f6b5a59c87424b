"""From an update's scored groups to this rank's micro-batches."""

from collections.abc import Sequence

from megatron_dgpo.batching import packing
from megatron_dgpo.batching.microbatch import MicroBatch, make_microbatch
from megatron_dgpo.engine.groups import Groups
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.samples import Sample


def make_batches(
    members: Sequence[tuple[Sample, float, float]], budget: int, shape: ModelShape, groups: Groups
) -> list[MicroBatch]:
    """`members` are (sample, advantage, share), the same on every rank. Every rank gets at least one batch."""
    costs = [shape.forward_flops(sample.input_length, len(sample.response_ids)) for sample, _, _ in members]
    mine = packing.share_out(costs, groups.data.size())[groups.data.rank()]
    lengths, multiple = [members[index][0].input_length for index in mine], groups.token_multiple
    budget -= budget % multiple
    if groups.pipeline.size() == 1:
        plan = packing.pack(lengths, budget)
    else:
        plan = packing.pack_evenly(lengths, [costs[index] for index in mine], budget, groups.pipeline.size())
    if groups.chunks == 1:
        plan = [batch for batch in plan if batch] or [[]]
    return [make_microbatch([members[mine[n]] for n in batch], multiple, groups.device) for batch in plan]
