"""In on-policy distillation the student samples, and learns the teacher's whole distribution at every token."""

import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.training.objectives.base import Objective


class Distill(Objective):
    """Distils the reference model into the policy. The only loss is the exact KL penalty that `regularised` adds."""

    linear_loss = {}

    def loss(self, batch: MicroBatch, stats: HeadStats, old: Tensor, advantage: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(advantage), torch.zeros_like(advantage, dtype=torch.bool)
