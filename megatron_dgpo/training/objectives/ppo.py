"""In PPO a critic estimates the value of each state, and GAE gives each token its own advantage."""

import math
from collections.abc import Sequence
from typing import cast

import torch
import torch.distributed as dist
from torch import Tensor

from megatron_dgpo.algorithm.values import gae_advantages, value_loss
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.critic import Critic
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.samples import Group
from megatron_dgpo.training.monitoring.metrics import StepMetrics
from megatron_dgpo.training.objectives.base import Objective


class Ppo(Objective):
    def __init__(self, config: Config, models: Models) -> None:
        super().__init__(config, models)
        self.critic = cast(Critic, models.others["critic"])
        self.pg, self.settings = models.policy.pg, config.critic

    def advantages(self, group: Group) -> list[float]:
        return self.rewards(group)  # `begin_step` turns these into advantages, once it has the values

    def begin_step(self, step: int, batches: Sequence[MicroBatch], metrics: StepMetrics) -> None:
        """Computes the GAE advantages, and whitens them over all of the step's tokens on all ranks."""
        super().begin_step(step, batches, metrics)
        self.norms: list[float] = []
        self.skipped = 0
        self.sums = torch.zeros(3, dtype=torch.float64, device=self.pg.device)  # the loss, clipped tokens, all tokens
        with metrics.timing("values"):
            self.critic.keep_old_values(batches)
            if not self.pg.last_stage:
                return
            moments = torch.zeros(5, dtype=torch.float64, device=self.pg.device)
            for batch in batches:
                assert batch.old_value is not None
                discounts = self.settings.gamma, self.settings.gae_lambda
                batch.advantage = gae_advantages(batch.old_value, batch.advantage, batch.response_lengths, *discounts)
                batch.returns = batch.advantage + batch.old_value
                a, r = batch.advantage.double(), batch.returns.double()
                moments += torch.stack([torch.ones_like(a), a, a.square(), r, r.square()]).sum(1)
            dist.all_reduce(moments, group=self.pg.data)
            tokens, means, squares = moments[0], moments[1::2] / moments[0], moments[2::2] / moments[0]
            self.mean_value = means[1] - means[0]
            self.variances = (squares - means.square()).clamp(min=0) * tokens / (tokens - 1).clamp(min=1)
            for batch in batches:
                batch.advantage = ((batch.advantage - means[0]) * (self.variances[0] + 1e-8).rsqrt()).float()

    def update_models(self, step: int, batches: Sequence[MicroBatch], metrics: StepMetrics) -> float:
        sums = torch.zeros_like(self.sums)

        def loss(batch: MicroBatch, value: Tensor) -> Tensor:
            assert batch.old_value is not None and batch.returns is not None
            token_loss, clipped = value_loss(value, batch.old_value, batch.returns, self.settings.clip)
            total = (batch.loss_weight * token_loss).sum()
            sums.add_(torch.stack([total.detach(), clipped.sum(), torch.ones_like(token_loss).sum()]))
            return total

        with metrics.timing("critic"):
            self.critic.backward(batches, loss)
            norm = self.critic.step(self.config.learning_rate(step, critic=True))
        if math.isfinite(norm):  # a skipped update trained on nothing, so the metrics leave it out
            self.norms.append(norm)
            self.sums += sums
        else:
            self.skipped += 1
        return norm

    def summary(self, step: int, metrics: StepMetrics) -> dict[str, float]:
        found, updates = {}, len(self.norms) or math.nan
        if self.pg.last_stage:
            dist.all_reduce(self.sums, group=self.pg.data)
            unexplained, whole = self.variances.tolist()
            found = {
                "critic/loss": self.sums[0].item() / updates,
                "critic/clip_fraction": (self.sums[1] / self.sums[2]).item(),
                "critic/value_mean": self.mean_value.item(),
                "critic/explained_variance": 1 - unexplained / whole if whole > 1e-10 else float("nan"),
            }
        norm, lr = sum(self.norms) / updates, self.config.learning_rate(step, critic=True)
        found = metrics.world.gather(found)[-1]  # the last rank is on the last pipeline stage
        found |= {"critic/grad_norm": norm, "critic/lr": lr, "critic/updates_skipped": self.skipped}
        return super().summary(step, metrics) | found
