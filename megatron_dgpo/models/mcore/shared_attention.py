"""Computes attention for a micro-batch in which several responses share one copy of their prompt.

Each segment, which is a shared prompt or a response, attends causally to itself. All the responses to a prompt then
attend to that prompt in a second call with no mask. As in ring attention, the two results are merged by their
log-sum-exps, and both backward calls get the merged output. So no key is copied, and no mask is built.

torch's public attention functions cannot differentiate a log-sum-exp, so this calls the operators beneath them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from megatron_dgpo.models.batching.microbatch import MicroBatch

_aten = torch.ops.aten
_SHORT = 256  # Up to this many keys, the CPU's backward kernel is several times as fast in fp32 as in bf16.


class Call(NamedTuple):
    """Describes one call of the attention kernel, in which the n-th run of queries attends to the n-th run of keys.

    On CUDA, micro-batches without shared prompts use it too, and autograd differentiates the output of `forward`.
    torch's `varlen_attn` wraps the same operator, but its arguments and its choice of kernel change with each release.
    """

    queries: list[int]
    keys: list[int]
    cu_seqlens_q: Tensor
    cu_seqlens_k: Tensor
    causal: bool

    def forward(self, query: Tensor, key: Tensor, value: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """Takes [tokens, heads, size]. Returns the output in that shape, and the fp32 log-sum-exp, [tokens, heads]."""
        if query.is_cuda:
            output, lse, *_ = _aten._flash_attention_forward(query, key, value, *self._options(), False, scale=scale)
            return output, lse.T
        kernel = _aten._scaled_dot_product_flash_attention_for_cpu
        runs = self._runs((query, self.queries), (key, self.keys), (value, self.keys))
        output, lse = _packed(kernel(*run, 0.0, self.causal, scale=scale) for run in runs)
        return output, lse

    def backward(
        self, upstream: Tensor, query: Tensor, key: Tensor, value: Tensor, output: Tensor, lse: Tensor, scale: float
    ) -> list[Tensor]:
        """Returns the gradients of query, key and value. `output` and `lse` are those over all of a query's keys."""
        if query.is_cuda:
            tensors = upstream, query, key, value, output, lse.T.contiguous()
            # The kernel demands a random generator's state, though it reads none without dropout.
            unused = query.new_zeros(2, dtype=torch.uint64), query.new_empty(0)
            return list(_aten._flash_attention_backward(*tensors, *self._options(), *unused, scale=scale))
        kernel, ours, theirs = _aten._scaled_dot_product_flash_attention_for_cpu_backward, self.queries, self.keys
        if max(theirs) <= _SHORT:
            upstream, query, key, value, output = (x.to(lse.dtype) for x in (upstream, query, key, value, output))
        runs = self._runs((upstream, ours), (query, ours), (key, theirs), (value, theirs), (output, ours), (lse, ours))
        return _packed(kernel(*run, 0.0, self.causal, scale=scale) for run in runs)

    def _options(self) -> tuple[Any, ...]:
        # With a longest query of 1, FlashAttention would take its decoding path, which arranges the heads differently.
        return self.cu_seqlens_q, self.cu_seqlens_k, max(2, *self.queries), max(2, *self.keys), 0.0, self.causal

    @staticmethod
    def _runs(*tensors: tuple[Tensor, list[int]]) -> Iterator[tuple[Tensor, ...]]:
        """The CPU kernel takes one sequence at a time, as [1, heads, tokens, ...]."""
        return zip(*(x.transpose(0, 1)[None].split(lengths, dim=2) for x, lengths in tensors), strict=True)


def _packed(results: Iterator[tuple[Tensor, ...]]) -> list[Tensor]:
    return [torch.cat([run[0].transpose(0, 1) for run in runs]) for runs in zip(*results, strict=True)]


def calls_for(batch: MicroBatch) -> tuple[Call, Call]:
    """Returns the call in which each segment attends to itself, and the one in which responses attend to prompts."""
    prompts, lengths, count = batch.shared_prompts, batch.sequence_lengths, len(batch.shared_prompts)
    assert batch.cu_responses is not None
    return Call(lengths, lengths, batch.cu_seqlens, batch.cu_seqlens, True), Call(
        [one.response_tokens for one in prompts],
        lengths[:count],
        batch.cu_responses,
        batch.cu_seqlens[: count + 1],
        False,
    )


class SharedPromptAttention(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, query: Tensor, key: Tensor, value: Tensor, own: Call, across: Call, scale: float) -> Tensor:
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


def _regions(across: Call) -> tuple[slice, slice]:
    """A micro-batch holds all its shared prompts first, and then all their responses."""
    prompt_tokens = sum(across.keys)
    return slice(prompt_tokens), slice(prompt_tokens, prompt_tokens + sum(across.queries))
