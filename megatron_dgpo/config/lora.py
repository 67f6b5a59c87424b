"""Defines the settings for low-rank adaptation (LoRA). They have the same meaning as in PEFT."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from megatron_dgpo.config.value_types import Count, Positive, Section, Text, listed

ATTENTION = ("q_proj", "k_proj", "v_proj", "o_proj")
PROJECTIONS = (*ATTENTION, "gate_proj", "up_proj", "down_proj")
Projection = Literal[*PROJECTIONS]  # type: ignore[valid-type]


def _targets(value: object) -> object:
    return list(PROJECTIONS) if value == "all-linear" else listed(value)


class LoraConfig(Section):
    rank: Count | None = None
    alpha: Positive | None = None
    targets: Annotated[list[Projection], Field(min_length=1), BeforeValidator(_targets)] = list(PROJECTIONS)
    path: Text | None = None

    @property
    def is_on(self) -> bool:
        return bool(self.rank or self.path)

    @property
    def has_own_targets(self) -> bool:
        return set(self.targets) != set(PROJECTIONS)

    @model_validator(mode="after")
    def _an_adapter_exists(self) -> Self:
        if (self.alpha or self.has_own_targets) and not self.is_on:
            raise ValueError("lora.alpha and lora.targets describe an adapter, so they need lora.rank or lora.path")
        return self
