"""Estimates a step's generation time at 80% of the GPUs' peak rates. No GPU has been timed to check it."""

from dataclasses import dataclass

import numpy as np

from megatron_dgpo.models.files.weight_map import parameter_count
from megatron_dgpo.training.planning.memory import Workload, engine_memory, kv_cache_bytes_per_sequence
from megatron_dgpo.training.planning.responses import Responses

_SHARE_OF_PEAK = 0.8
_DECODE_STEP_SECONDS = 3e-3  # This covers the all-reduces, sampling and the host's work.
FP8_SPEEDUP = 1.12
"""This is assumed. verl's page "FP8 RL in verl" reports 12% to 18% for Qwen3-8B on H100s, with scales for blocks."""


@dataclass(frozen=True)
class Decoder:
    """Models a vLLM replica's speed. `capacity` is the KV cache's size in tokens, and the other fields are seconds.

    One decode step of B responses takes overhead + max(weights, B * token) + cached * (tokens in the KV cache).
    """

    weights: float
    token: float
    cached: float
    capacity: int
    overhead: float = _DECODE_STEP_SECONDS

    def prefill(self, tokens: float) -> float:
        return self.token * tokens * (1 + tokens / 1e5)


def decoder(work: Workload, gpu_bytes: int) -> Decoder:
    if work.config.rollout.quantization:  # The published gain includes that of the larger KV cache.
        plain, share = decoder(work.unquantised, gpu_bytes), 1 / FP8_SPEEDUP
        times = plain.weights * share, plain.token * share, plain.cached * share
        return Decoder(*times, plain.capacity, plain.overhead * share)
    tensor, parameters = work.config.rollout.vllm.tensor, parameter_count(work.policy)
    each = kv_cache_bytes_per_sequence(work, tensor) / work.longest
    capacity = round(engine_memory(work, gpu_bytes)["engine cache"] / each)
    shape, active = work.policy, parameters
    if shape.experts:  # A batch reads every expert's weights, but a token is multiplied only by its own experts.
        active -= 3 * shape.layers * shape.width * shape.ffn_width * (shape.experts.count - shape.experts.active)
    reads, flops = _SHARE_OF_PEAK * work.device.bandwidth, _SHARE_OF_PEAK * work.device.peak_flops
    return Decoder(parameters * work.itemsize / tensor / reads, 2 * active / tensor / flops, each / reads, capacity)


def generation_seconds(work: Workload, responses: Responses, gpus: int, gpu_bytes: int) -> float:
    """Estimates a step's generation time on an average replica, including the long tail of the last responses."""
    rollout, groups, engine = work.config.rollout, work.config.train.prompts_per_step, decoder(work, gpu_bytes)
    keep = responses.keep_rate if rollout.dynamic_sampling else 1
    lengths, replicas = responses.lengths(1024).astype(float), max(1, gpus // rollout.vllm.tensor)
    count = groups / keep * rollout.group_size / replicas
    held = (lengths * (responses.prompt + lengths / 2)).mean()  # This sums KV tokens over decode steps.
    running = min(count, rollout.max_sequences, engine.capacity * responses.mean / held)
    seconds = count * (engine.prefill(responses.prompt) + engine.cached * held)
    full_step = engine.overhead + max(engine.weights, running * engine.token)
    if rollout.max_staleness:  # The batch never drains, but each weight sync empties the KV cache.
        prefills = running * engine.prefill(held / responses.mean)
        slowest = lengths[-1] * (engine.overhead + engine.weights) / (rollout.max_staleness + 1)
        return max(slowest, seconds + count * responses.mean / running * full_step + prefills)
    left = running * (1 - np.arange(len(lengths)) / len(lengths))
    draining = np.diff(lengths, prepend=0) @ (engine.overhead + np.maximum(engine.weights, left * engine.token))
    return seconds + (count - running) * responses.mean / running * full_step + float(draining)
