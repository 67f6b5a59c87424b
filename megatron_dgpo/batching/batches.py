"""From an update's weighted samples to this rank's micro-batches."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from megatron_dgpo.batching import packing
from megatron_dgpo.batching.microbatch import MicroBatch, make_microbatch
from megatron_dgpo.batching.sizing import Sizing
from megatron_dgpo.model_files.shape import ModelShape
from megatron_dgpo.samples import WeightedSample


class Split(NamedTuple):
    """What batching needs to know of a rank."""

    data_rank: int
    data_ranks: int
    token_multiple: int
    device: torch.device


def make_batches(
    members: Sequence[WeightedSample], shape: ModelShape, sizing: Sizing, split: Split
) -> list[MicroBatch]:
    """`members` are the same on every rank. Every rank gets at least one batch."""
    costs = [shape.forward_flops(one.sample.input_length, len(one.sample.response_ids)) for one in members]
    mine = packing.share_out(costs, split.data_ranks)[split.data_rank]
    sizing = sizing._replace(budget=sizing.budget - sizing.budget % split.token_multiple)
    plan = sizing.plan([members[index].sample.input_length for index in mine], [costs[index] for index in mine])
    return [make_microbatch([members[mine[n]] for n in batch], split.token_multiple, split.device) for batch in plan]
