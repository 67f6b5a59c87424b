"""Computes token statistics in fp32 from the weights of bf16 models, to show how much their arithmetic rounds."""

from collections.abc import Sequence

import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.models.batching.batches import make_batches
from megatron_dgpo.models.mcore.memory import reserved_unallocated_bytes
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.models.mcore.policy import Policy
from megatron_dgpo.models.mcore.reference import Reference
from megatron_dgpo.samples import Sample, WeightedSample

_MEMORY_MARGIN = 1.5  # The activations need some memory beside the weights.


def has_room_for_float32(policy: Policy) -> bool:
    """Returns whether an fp32 copy fits on the GPU. Without LoRA it assumes so: the gradient buffers make room."""
    device = policy.pg.device
    if not policy.shape.lora or device.type != "cuda":
        return True
    free = torch.cuda.mem_get_info(device)[0] + reserved_unallocated_bytes(device)
    return free > _MEMORY_MARGIN * 4 * sum(parameter.numel() for parameter in policy.model.parameters())


def float32_stats(models: Models, settings: ModelConfig, samples: Sequence[Sample]) -> list[HeadStats]:
    """Returns the statistics of each of this rank's micro-batches, on the last stage. Every rank must call it.

    Only one fp32 copy of a model exists at a time. The policy's gradient buffers are freed to make room for it.
    """
    assert models.reference
    policy, wide = models.policy, settings.changed(dtype="float32", layer_spec="torch")
    batches = make_batches(
        list(map(WeightedSample, samples)), policy.shape, policy.sizing, policy.pg.batch_layout, None
    )

    def projections(source: Policy | Reference) -> list[tuple[Tensor, Tensor]]:
        copy = Reference(source, wide, policy.pg, policy.shape)
        copy.forward(batches)
        return list(map(copy.take_projection, batches)) if policy.pg.last_stage else []

    policy.resting_parameters()
    for chunk in policy.ddp:
        chunk.offload_grad_buffers()
    pairs = zip(batches, projections(policy), projections(models.reference), strict=False)
    shared_rows = models.reference.shape.vocab_size
    stats = [policy.stats(batch, *ours, theirs, ref_vocab_size=shared_rows) for batch, ours, theirs in pairs]
    del pairs
    for chunk in policy.ddp:
        chunk.restore_grad_buffers()
    return stats
