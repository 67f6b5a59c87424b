"""Supervised fine-tuning (SFT) minimises the negative log-likelihood of the assistant's turns in the data."""

import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.training.objectives.base import Objective


class Sft(Objective):
    linear_loss = {"logprob": -1}

    def loss(self, batch: MicroBatch, stats: HeadStats, old: Tensor, advantage: Tensor) -> tuple[Tensor, Tensor]:
        return -stats.logprob, torch.zeros_like(advantage, dtype=torch.bool)
