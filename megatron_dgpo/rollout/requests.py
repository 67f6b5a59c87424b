"""Makes the seeded requests for a prompt, for training and for evaluation."""

import numpy as np

from megatron_dgpo.config.schema import Config, EvalConfig, RolloutConfig
from megatron_dgpo.data.prompts import Prompt
from megatron_dgpo.rollout.engines.interface import Request

# A key names the random stream of one prompt's responses, so that no two responses of a run share a seed, and so that
# evaluation takes nothing from training's streams.
Key = tuple[int, ...]
TRAINING, EVALUATION, PROBE, AUDIT = range(4)


def make_requests(
    config: Config, key: Key, prompt: Prompt, count: int, sampling: RolloutConfig | EvalConfig
) -> list[Request]:
    state = np.random.SeedSequence(config.seed, spawn_key=key).generate_state(count, np.uint64)
    seeds = (state >> np.uint64(2)).tolist()  # engines take signed 64-bit seeds
    limit = sampling.max_response_tokens or config.rollout.max_response_tokens
    top_k = sampling.top_k or 0
    return [Request(prompt.ids, seed, sampling.temperature, sampling.top_p, limit, top_k=top_k) for seed in seeds]
