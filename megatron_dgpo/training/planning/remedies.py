"""Finds what would make a job fit when no layout does: more GPUs, or LoRA."""

from dataclasses import replace
from typing import NamedTuple

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.lora import adapted_shapes
from megatron_dgpo.training.planning.layouts import Hardware, can_fit
from megatron_dgpo.training.planning.memory import Workload

_MOST_GPUS = 1024
_LORA = "lora.rank=32"
_LESS_FOR_VLLM = [[], *([f"rollout.vllm.memory_fraction={share}"] for share in (0.6, 0.5, 0.4))]


class Remedies(NamedTuple):
    gpus: int | None
    """This is the smallest power of two on which the job would fit as it is."""
    lora: list[str] | None
    """These overrides would make it fit on the present GPUs. It is empty if none do, and None if not tried."""


def find_remedies(work: Workload, hardware: Hardware) -> Remedies:
    counts = (2**n for n in range(hardware.gpus.bit_length(), _MOST_GPUS.bit_length()))
    gpus = next((count for count in counts if can_fit(work, replace(hardware, gpus=count))), None)
    if work.config.lora.is_on or (work.config.model.reference_path and work.config.algorithm.reference_moves):
        return Remedies(gpus, None)

    def fits_with(overrides: list[str]) -> bool:
        config = make_config(work.config.model_dump(), overrides)
        policy, critic = adapted_shapes(config, work.policy, work.critic)
        return can_fit(replace(work, config=config, policy=policy, critic=critic), hardware)

    return Remedies(gpus, next(filter(fits_with, ([_LORA, *more] for more in _LESS_FOR_VLLM)), []))
