"""An objective decides the advantages, the samples to train on and the loss. Its preset names the models it needs."""

from collections.abc import Mapping, Sequence
from functools import cached_property

from torch import Tensor

from megatron_dgpo.algorithm.advantages import GROUP_ADVANTAGES, overlong_penalty
from megatron_dgpo.algorithm.future_kl import stable_responses
from megatron_dgpo.algorithm.head.stats import HeadStats
from megatron_dgpo.algorithm.losses import SURROGATES, Clip, importance_weights, kl_penalty, loss_weights
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.models import Models
from megatron_dgpo.models.mcore.policy import HeadGradients
from megatron_dgpo.samples import Group, WeightedSample, scored
from megatron_dgpo.training.monitoring.metrics import StepMetrics
from megatron_dgpo.training.objectives.credit_rule import CreditRule
from megatron_dgpo.user_code import load_function


class Objective:
    """Computes the clipped policy gradient of DGPO, GRPO and their relatives. A subclass overrides what differs."""

    linear_loss: Mapping[str, float] | None = None
    """If `loss` is a sum of the head's statistics times constants, a subclass lists them here, which saves time."""

    def __init__(self, config: Config, models: Models) -> None:
        self.config, self.spec = config, config.algorithm.spec
        self.credit = CreditRule(config, models.policy.shape.vocab_size)

    def trainable(self, groups: list[Group]) -> list[Group]:
        """Drops the responses that the reward function declined to score, unless the objective uses no rewards."""
        return scored(groups) if self.spec.uses_reward else groups

    def rewards(self, group: Group) -> list[float]:
        """Returns each response's reward r, which includes the overlong penalty."""
        limit, buffer = self.config.rollout.max_response_tokens, self.config.reward.overlong_buffer
        return [sample.reward + overlong_penalty(sample.penalised_length(limit), limit, buffer) for sample in group]

    def advantages(self, group: Group) -> list[float]:
        """Returns each response's advantage A."""
        if not self.spec.uses_reward:
            return [0] * len(group)
        return GROUP_ADVANTAGES[self.spec.advantage](self.rewards(group))

    def trains_on(self, one: WeightedSample) -> bool:
        """Says whether to compute the sample's loss. A sample that is left out still counts in the denominator."""
        return bool(one.advantage) or self.spec.trains_on_equal_groups

    def loss(self, batch: MicroBatch, stats: HeadStats, old: Tensor, advantage: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each token's loss and whether it was clipped. All tensors are [response]; `advantage` is A * w_t."""
        settings, spec, lengths = self.config.algorithm, self.spec, batch.response_lengths
        clip = Clip(spec.clip_low, spec.clip_high, spec.clip_dual)
        loss, clipped = SURROGATES[spec.surrogate](stats.logprob, old, advantage, lengths, clip)
        if spec.credit == "future_kl" and settings.fipo.drop_unstable:
            loss = loss * stable_responses(stats.logprob - old, batch.advantage, lengths, clip.dual)
        if (cap := settings.importance_cap) and batch.sampled_logprob is not None:
            level, mode, floor = settings.importance_level, settings.importance_mode, settings.importance_floor
            log_ratio = old - batch.sampled_logprob
            loss = loss * importance_weights(log_ratio, lengths, level=level, mode=mode, floor=floor, cap=cap)
        return loss, clipped

    def regularised(self, loss: Tensor, stats: HeadStats) -> Tensor:
        """Adds the KL penalty to each token's loss, and subtracts the entropy bonus."""
        for name, coefficient in self._exact_terms.items():
            loss = loss + coefficient * getattr(stats, name)
        if self._k3_coef:
            loss = loss + self._k3_coef * kl_penalty(stats.logprob, stats.ref_logprob, self.config.algorithm.k3_cap)
        return loss

    @property
    def head_gradients(self) -> HeadGradients:
        linear = None if self.linear_loss is None or self._k3_coef else {**self.linear_loss, **self._exact_terms}
        return HeadGradients(frozenset(self._exact_terms), linear)

    @cached_property
    def _k3_coef(self) -> float:
        return self.spec.kl_coef if self.spec.kl_estimator == "k3" else 0

    @cached_property
    def _exact_terms(self) -> dict[str, float]:
        """Returns the coefficients of the exact KL and entropy terms, whose gradients need the whole vocabulary."""
        divergence = self.config.algorithm.exact_divergence
        terms = {divergence: self.spec.kl_coef - self._k3_coef, "entropy": -self.spec.entropy_coef}
        return {name: coefficient for name, coefficient in terms.items() if coefficient}

    def select(self, groups: Sequence[Group]) -> list[WeightedSample]:
        """Returns the samples that one update trains on, with their advantages and loss weights."""
        samples = [sample for group in groups for sample in group]
        advantages = [advantage for group in groups for advantage in self.advantages(group)]
        # The denominators are the whole update's, so no split into ranks or micro-batches can change the gradient.
        lengths = [sample.trained_length for sample in samples]
        weights = loss_weights(lengths, self.spec.aggregation, self.config.rollout.max_response_tokens)
        weighted = map(WeightedSample, samples, advantages, weights)
        # If no sample is left, one runs with a loss weight of 0, so that the update still has metrics.
        return list(filter(self.trains_on, weighted)) or [WeightedSample(samples[0])]

    def begin_step(self, step: int, batches: Sequence[MicroBatch], metrics: StepMetrics) -> None:
        """Sets the step's tau and kappa. Every rank calls it before the first update, with all its micro-batches."""
        self.credit.begin_step(step)

    def update_models(self, step: int, batches: Sequence[MicroBatch], metrics: StepMetrics) -> float:
        """Trains the objective's other models after each update of the policy, and returns their gradient norm."""
        return 0

    def summary(self, step: int, metrics: StepMetrics) -> dict[str, float]:
        """Returns the objective's own metrics. Every rank calls it after the step's last update."""
        own = {"tau": self.credit.tau, "kappa": self.credit.kappa} if self.spec.credit == "divergence" else {}
        if self.spec.differentiates_reference:
            own["kl/exact"] = metrics.token_mean(self.config.algorithm.exact_divergence)
        return own


def make_objective(config: Config, models: Models) -> Objective:
    return load_function(config.algorithm.spec.objective_class, "algorithm.name")(config, models)
