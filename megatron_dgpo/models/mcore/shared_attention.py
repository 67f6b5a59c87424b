"""Computes attention for a micro-batch in which several responses share one copy of their prompt.

Each segment, which is a shared prompt or a response, attends causally to itself. All the responses to a prompt then
attend to that prompt in a second call with no mask. As in ring attention, the two results are merged by their
log-sum-exps, and both backward calls get the merged output. So no key is copied, and no mask is built.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.varlen_attention import VarlenAttention


def attention_calls(batch: MicroBatch) -> tuple[VarlenAttention, VarlenAttention]:
    """Returns the call in which each segment attends to itself, and the one in which responses attend to prompts."""
    prompts, lengths, count = batch.shared_prompts, batch.sequence_lengths, len(batch.shared_prompts)
    assert batch.cu_responses is not None
    responses = [one.response_tokens for one in prompts]
    return (
        VarlenAttention(lengths, lengths, batch.cu_seqlens, batch.cu_seqlens, causal=True),
        VarlenAttention(responses, lengths[:count], batch.cu_responses, batch.cu_seqlens[: count + 1], causal=False),
    )


class SharedPromptAttention(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, query: Tensor, key: Tensor, value: Tensor, own: VarlenAttention, across: VarlenAttention, scale: float
    ) -> Tensor:
        prompts, responses = _regions(across)
        output, lse = own.forward(query, key, value, scale)
        other, other_lse = across.forward(query[responses], key[prompts], value[prompts], scale)
        weight = (other_lse - lse[responses]).sigmoid()[..., None]
        output[responses] = output[responses].to(weight.dtype).lerp(other.to(weight.dtype), weight)
        lse[responses] = lse[responses].logaddexp(other_lse)
        ctx.save_for_backward(query, key, value, output, lse)
        ctx.settings = own, across, scale
        return output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        query, key, value, output, lse = ctx.saved_tensors
        own, across, scale = ctx.settings
        prompts, responses = _regions(across)
        upstream = upstream.contiguous()
        gradients = own.backward(upstream, query, key, value, output, lse, scale)
        inputs = upstream[responses], query[responses], key[prompts], value[prompts], output[responses], lse[responses]
        more = across.backward(*inputs, scale)
        for gradient, region, added in zip(gradients, (responses, prompts, prompts), more, strict=True):
            gradient[region] += added
        return *gradients, None, None, None


def _regions(across: VarlenAttention) -> tuple[slice, slice]:
    """Returns the token ranges of the shared prompts, which come first in a micro-batch, and of their responses."""
    prompt_tokens = sum(across.keys)
    return slice(prompt_tokens), slice(prompt_tokens, prompt_tokens + sum(across.queries))
