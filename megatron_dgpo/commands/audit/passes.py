"""Runs the audit's forward and backward passes through the trainer's models. Every rank must call each function."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.float32 import float32_stats, has_room_for_float32
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Group, Sample, WeightedSample
from megatron_dgpo.training.objectives.base import Objective
from megatron_dgpo.training.objectives.credit_rule import CreditRule

_ROUNDING_RESPONSES = 32


def token_statistics(models: Models, samples: Sequence[Sample], size: int, world: World) -> list[HeadStats]:
    """Runs the reference and the policy on `size` samples at a time. Rank 0 returns per-token statistics on the CPU."""
    assert models.reference
    numbers, found = {sample: number for number, sample in enumerate(samples)}, {}

    def keep(batch: MicroBatch, stats: HeadStats) -> None:
        if batch.samples and models.policy.pg.leads:
            columns = torch.stack([*vars(stats).values()]).cpu().split(batch.response_lengths, dim=1)
            found.update({numbers[one]: part.numpy() for one, part in zip(batch.samples, columns, strict=True)})

    for start in range(0, len(samples), size):
        batches = models.policy.pack(list(map(WeightedSample, samples[start : start + size])))
        models.reference.forward(batches)
        models.policy.forward(batches, models.reference, keep)
    merged = {number: part for share in world.collect(found) for number, part in share.items()}
    return [HeadStats(*torch.from_numpy(merged[number])) for number in sorted(merged)]


def rounding_share(
    models: Models, settings: ModelConfig, samples: Sequence[Sample], stats: Sequence[HeadStats], world: World
) -> float | None:
    """Estimates which share of the Hellinger distance is rounding error, by recomputing the first samples in fp32.

    Rank 0 returns the share. The result is None if the models already use fp32, or if fp32 does not fit in memory.
    """
    if settings.dtype == "float32" or not all(world.gather(has_room_for_float32(models.policy))):
        return None
    exact = float32_stats(models, settings, samples[:_ROUNDING_RESPONSES])
    mine = sum(one.hellinger.sum().item() for one in exact)
    sums = world.collect(mine if models.policy.pg.leads else 0)
    rounded = sum(one.hellinger.sum().item() for one in stats[:_ROUNDING_RESPONSES])
    return max(0.0, 1 - sum(sums) / rounded) if rounded else None


def gradient_cosine(models: Models, objective: Objective, credit: CreditRule, groups: Sequence[Group]) -> float | None:
    """Returns the cosine between the run's policy gradient and GRPO's, both without any KL penalty.

    Three backward passes give the norms of both gradients and of their difference, so one gradient buffer is enough.
    """
    policy, reference = models.policy, models.reference
    assert reference
    grpo = Objective(objective.config.changed(algorithm=AlgorithmConfig(name="grpo")), models)
    theirs = {one.sample: one.advantage * one.loss_weight for one in grpo.select(groups)}
    batches = policy.pack(objective.select(groups))

    def norm(ours: int, others: int) -> float:
        def loss(batch: MicroBatch, stats: HeadStats) -> Tensor:
            own = batch.loss_weight * batch.advantage * credit.weights(batch, stats, stats.logprob.detach())
            other = np.repeat([theirs[sample] for sample in batch.samples], np.array(batch.response_lengths, int))
            return ((ours * own + others * torch.from_numpy(other).to(own)) * stats.logprob).sum()

        reference.forward(batches)
        policy.backward(batches, reference, loss)
        return policy.step(lr=0)

    a, b, apart = norm(1, 0), norm(0, 1), norm(1, -1)
    return float(np.clip(1 - (apart**2 - (a - b) ** 2) / (2 * a * b), -1, 1)) if a * b > 0 else None
