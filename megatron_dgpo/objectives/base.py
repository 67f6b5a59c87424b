"""Each token's loss, from the parts that a run has chosen."""

from torch import Tensor

from megatron_dgpo.algorithm.future_kl import stable_responses
from megatron_dgpo.algorithm.objective import SURROGATES, Clip, importance_weights, kl_penalty
from megatron_dgpo.batching.microbatch import MicroBatch
from megatron_dgpo.config.objective import AlgorithmConfig
from megatron_dgpo.head.stats import HeadStats


def token_losses(
    settings: AlgorithmConfig, batch: MicroBatch, stats: HeadStats, old: Tensor, advantage: Tensor
) -> tuple[Tensor, Tensor]:
    """The surrogate, times its corrections, plus the penalty; and whether it was clipped. `advantage` is A * w_t."""
    parts, lengths = settings.parts, batch.response_lengths
    clip = Clip(parts.clip_low, parts.clip_high, parts.clip_dual)
    loss, clipped = SURROGATES[parts.surrogate](stats.logprob, old, advantage, lengths, clip)
    if parts.credit == "future_kl" and settings.fipo.drop_unstable:
        loss = loss * stable_responses(stats.logprob - old, batch.advantage, lengths, clip.dual)
    if settings.importance_cap and batch.sampled_logprob is not None:
        loss = loss * importance_weights(
            old - batch.sampled_logprob,
            lengths,
            level=settings.importance_level,
            mode=settings.importance_mode,
            floor=settings.importance_floor,
            cap=settings.importance_cap,
        )
    if parts.kl_coef:
        loss = loss + parts.kl_coef * kl_penalty(stats.logprob, stats.ref_logprob)
    return loss, clipped
