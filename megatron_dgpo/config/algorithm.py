"""Defines the settings for the objective and its critic."""

from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from megatron_dgpo.config.presets import BUILT_IN_CREDIT, PRESETS, AlgorithmSpec
from megatron_dgpo.config.value_types import (
    BelowOne,
    Count,
    Natural,
    NonNegative,
    Numeric,
    Positive,
    Section,
    Text,
    UpToOne,
)

_POLICY_GRADIENT_SETTINGS = ("credit", "advantage", "surrogate", "clip_low", "clip_high", "clip_dual")


def _credit_rule(value: str) -> str:
    if value not in BUILT_IN_CREDIT and ":" not in value:
        raise ValueError(f"must be {', '.join(BUILT_IN_CREDIT)}, file.py:name or module:name")
    return value


class FipoConfig(Section):
    half_life: Positive = 32
    bounds: tuple[NonNegative, Positive] = (1.0, 1.2)
    safety_ratio: Positive = 10
    drop_unstable: bool = True


class AlgorithmConfig(Section):
    name: Literal[*PRESETS] = "dgpo"  # type: ignore[valid-type]
    # These stay None in a saved configuration, so that changing the name there still selects the other preset's parts.
    credit: Annotated[Text, AfterValidator(_credit_rule)] | None = None
    aggregation: Literal["sequence_mean", "token_mean", "sequence_sum", "constant"] | None = None
    advantage: Literal["normalised", "centred", "leave_one_out", "critic"] | None = None
    surrogate: Literal["token_ratio", "sequence_ratio", "clipped_weight"] | None = None
    clip_low: UpToOne | None = None
    clip_high: NonNegative | None = None
    clip_dual: NonNegative | None = None
    kl_coef: NonNegative | None = None
    kl_estimator: Literal["k3", "exact"] | None = None
    entropy_coef: Annotated[float, Numeric] | None = None
    k3_cap: Positive | None = None
    exact_divergence: Literal["reverse_kl", "forward_kl", "hellinger"] = "reverse_kl"

    tau: Positive = 0.5
    kappa: NonNegative = 1.0
    entropy_norm: Literal["log_vocab", "none"] = "log_vocab"
    weighting: Literal["softmax", "rank", "proportional", "top_fifth"] = "softmax"
    uniform_share: UpToOne = 0
    divergence: Literal["hellinger", "reverse_kl"] = "hellinger"
    tau_final: Positive | None = None
    kappa_final: NonNegative | None = None
    schedule: Literal["linear", "cosine"] = "linear"
    schedule_steps: Count | None = None
    target_weight_std: Positive | None = None
    fipo: FipoConfig = FipoConfig()
    old_logprobs: Literal["trainer", "engine"] = "trainer"
    importance_cap: Annotated[float, Field(ge=1), Numeric] | None = None
    importance_floor: UpToOne = 0
    importance_mode: Literal["truncate", "mask"] = "truncate"
    importance_level: Literal["token", "sequence", "geometric"] = "token"
    reference_reset_every: Count | None = None
    reference_decay: BelowOne | None = None

    @property
    def reference_moves(self) -> bool:
        return bool(self.reference_reset_every) or self.reference_decay is not None

    @property
    def spec(self) -> AlgorithmSpec:
        """Returns the preset, with any settings that override it."""
        preset = PRESETS[self.name]
        return replace(preset, **self.model_dump(include=set(vars(preset)), exclude_none=True))

    def describe(self) -> str:
        """Returns the algorithm's name, followed by the settings that its loss uses."""
        spec = self.spec
        unused = () if spec.uses_reward else _POLICY_GRADIENT_SETTINGS
        shown = {key: x for key, x in vars(spec).items() if key in type(self).model_fields and key not in unused}
        shown = {key: x for key, x in shown.items() if (key, x) not in (("kl_estimator", "k3"), ("entropy_coef", 0))}
        if spec.kl_estimator == "exact":
            shown["exact_divergence"] = self.exact_divergence
        return f"{self.name}: {', '.join(f'{key} {value}' for key, value in shown.items())}"

    @property
    def uses_engine_logprobs(self) -> bool:
        return self.old_logprobs == "engine" or self.importance_cap is not None

    @property
    def recomputes_old_logprobs(self) -> bool:
        return self.old_logprobs == "trainer" and self.spec.uses_reward

    @model_validator(mode="after")
    def _the_loss_uses_its_settings(self) -> Self:
        spec = self.spec
        for name in _POLICY_GRADIENT_SETTINGS:
            if not spec.uses_reward and getattr(self, name) not in (None, getattr(PRESETS[self.name], name)):
                raise ValueError(
                    f"{self.name} has no policy gradient, so algorithm.{name} must be null. To learn from rewards "
                    "and a teacher at once, give another algorithm a kl_coef, with kl_estimator: exact"
                )
        if self.name == "distill" and not (spec.kl_coef and spec.kl_estimator == "exact"):
            raise ValueError("distill's loss is the exact KL; set algorithm.kl_coef and algorithm.kl_estimator to null")
        if self.k3_cap and spec.kl_estimator != "k3":
            raise ValueError("algorithm.k3_cap needs algorithm.kl_estimator: k3")
        if self.exact_divergence != "reverse_kl" and spec.kl_estimator != "exact":
            raise ValueError("algorithm.exact_divergence needs algorithm.kl_estimator: exact")
        return self

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        if self.spec.objective and self.spec.needs_critic != PRESETS[self.name].needs_critic:
            raise ValueError(f"{self.name} has its own objective, so algorithm.advantage cannot add or remove a critic")
        if 0 < self.spec.clip_dual <= 1:
            raise ValueError("algorithm.clip_dual must be above 1, or 0 for none")
        if self.fipo.bounds[0] > self.fipo.bounds[1]:
            raise ValueError("algorithm.fipo.bounds must be [lowest, highest]")
        if self.tau_final and self.target_weight_std:
            raise ValueError("algorithm.tau_final and algorithm.target_weight_std would both decide tau; keep one")
        changed = self.model_dump(exclude_defaults=True)
        for name in ("tau_final", "kappa_final", "target_weight_std", "weighting", "uniform_share"):
            if name in changed and self.spec.credit != "divergence":
                raise ValueError(f"algorithm.{name} steers DGPO's weights, but the credit rule is {self.spec.credit}")
        for name in ("tau_final", "target_weight_std"):
            if name in changed and self.weighting != "softmax":
                raise ValueError(
                    f"algorithm.{name} steers tau, which algorithm.weighting {self.weighting} does not use"
                )
        if self.old_logprobs == "engine" and self.importance_cap:
            raise ValueError("with algorithm.old_logprobs: engine, algorithm.importance_cap has nothing to correct")
        chosen = self.importance_floor, self.importance_mode, self.importance_level
        if not self.importance_cap and chosen != (0, "truncate", "token"):
            raise ValueError("the importance correction is off until algorithm.importance_cap is set")
        if self.spec.clip_dual and self.spec.surrogate == "clipped_weight":
            raise ValueError("the surrogate clipped_weight has no dual clip; set algorithm.clip_dual to 0")
        if self.reference_reset_every and self.reference_decay is not None:
            raise ValueError("algorithm.reference_reset_every and reference_decay both move the reference; keep one")
        if self.reference_moves and not self.spec.needs_reference:
            raise ValueError(f"{self.name} with the credit rule {self.spec.credit} has no reference that could move")
        return self


class CriticConfig(Section):
    path: Text | None = None
    lr: NonNegative = 1e-5
    warmup_steps: Natural = 0
    steps_alone: Natural = 0
    gamma: UpToOne = 1.0
    gae_lambda: UpToOne = 1.0
    clip: Positive = 0.5
