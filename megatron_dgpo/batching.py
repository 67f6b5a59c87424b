"""From an update's scored groups to this rank's micro-batches."""

from collections.abc import Sequence

from megatron_dgpo import packing
from megatron_dgpo.engine.groups import Groups
from megatron_dgpo.microbatch import MicroBatch, make_microbatch
from megatron_dgpo.samples import Sample


def make_batches(members: Sequence[tuple[Sample, float, float]], budget: int, groups: Groups) -> list[MicroBatch]:
    """`members` are (sample, advantage, share), the same on every rank. Every rank gets at least one batch."""
    lengths, multiple = [sample.input_length for sample, _, _ in members], groups.token_multiple
    mine = packing.share_out(lengths, groups.data.size())[groups.data.rank()]
    plan = packing.pack([lengths[i] for i in mine], budget // multiple * multiple, at_least=groups.pipeline.size())
    return [make_microbatch([members[mine[n]] for n in batch], multiple, groups.device) for batch in plan or [[]]]
