"""Applies the credit rule that `algorithm.credit` names, and keeps the current tau and kappa."""

from collections.abc import Mapping

import torch
from torch import Tensor

from megatron_dgpo.algorithm.credit import credit_weights, top_entropy_weights
from megatron_dgpo.algorithm.future_kl import future_kl_weights
from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.algorithm.own_rule import Response, load_rule
from megatron_dgpo.algorithm.schedules import adapted_tau, scheduled
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.microbatch import MicroBatch


class CreditRule:
    def __init__(self, config: Config, vocab_size: int) -> None:
        self.settings, self.spec, self.vocab_size = config.algorithm, config.algorithm.spec, vocab_size
        self.steps = self.settings.schedule_steps or config.train.steps
        self.tau, self.kappa = self.settings.tau, self.settings.kappa
        self.own = load_rule(self.spec.credit)

    def begin_step(self, step: int) -> None:
        settings = self.settings
        self.kappa = scheduled(settings.kappa, settings.kappa_final, step, self.steps, settings.schedule)
        if not settings.target_weight_std:
            self.tau = scheduled(settings.tau, settings.tau_final, step, self.steps, settings.schedule)

    def end_step(self, metrics: Mapping[str, float]) -> None:
        if self.settings.target_weight_std:
            self.tau = adapted_tau(self.tau, metrics["weight/std"], self.settings.target_weight_std)

    @torch.no_grad()
    def weights(self, batch: MicroBatch, stats: HeadStats, old_logprob: Tensor) -> Tensor:
        """Returns each token's credit weight w_t, as [response]."""
        lengths, settings = batch.response_lengths, self.settings
        if self.spec.credit == "uniform" or not lengths:
            return torch.ones_like(stats.entropy)
        if self.spec.credit == "future_kl":
            options = settings.fipo.model_dump(include={"half_life", "bounds", "safety_ratio"})
            log_rho = stats.logprob - old_logprob
            return future_kl_weights(log_rho, batch.advantage, lengths, clip_dual=self.spec.clip_dual, **options)
        if self.spec.credit == "top_entropy":
            return top_entropy_weights(stats.entropy, lengths)
        if self.own:
            columns = batch.targets, batch.advantage, stats.logprob, old_logprob, stats.ref_logprob
            split = (column.clone().split(lengths) for column in (*columns, stats.entropy, stats.divergence))
            return torch.cat([self.own(Response(*one)) for one in zip(*split, strict=True)])
        options = {"vocab_size": self.vocab_size, "tau": self.tau, "kappa": self.kappa}
        options |= settings.model_dump(include={"entropy_norm", "weighting", "uniform_share"})
        return credit_weights(stats.divergence, stats.entropy, lengths, **options)
