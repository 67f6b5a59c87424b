"""From an update's weighted samples to this rank's micro-batches."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from megatron_dgpo.batching import packing
from megatron_dgpo.batching.microbatch import MicroBatch, make_microbatch
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.samples import WeightedSample


class Split(NamedTuple):
    """What batching needs to know of a layout."""

    data_rank: int
    data_ranks: int
    pipeline: int
    chunks: int
    token_multiple: int


def make_batches(
    members: Sequence[WeightedSample], budget: int, shape: ModelShape, split: Split, device: torch.device
) -> list[MicroBatch]:
    """`members` are the same on every rank. Every rank gets at least one batch."""
    costs = [shape.forward_flops(one.sample.input_length, len(one.sample.response_ids)) for one in members]
    mine = packing.share_out(costs, split.data_ranks)[split.data_rank]
    lengths = [members[index].sample.input_length for index in mine]
    budget -= budget % split.token_multiple
    if split.pipeline == 1:
        plan = packing.pack(lengths, budget)
    else:
        plan = packing.pack_evenly(lengths, [costs[index] for index in mine], budget, split.pipeline)
    if split.chunks == 1:
        plan = [batch for batch in plan if batch] or [[]]
    return [make_microbatch([members[mine[n]] for n in batch], split.token_multiple, device) for batch in plan]
