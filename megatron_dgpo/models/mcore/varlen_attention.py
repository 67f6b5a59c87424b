"""Calls FlashAttention on packed sequences of variable length. On CUDA, all bf16 attention of ours goes through it.

torch's `varlen_attn` wraps the same operator, but its arguments and its choice of kernel change with each release.
torch's public functions also cannot differentiate a log-sum-exp, which shared prompts need.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

_aten = torch.ops.aten
_FEW_KEYS = 256  # Up to this many keys, the CPU's backward kernel is several times as fast in fp32 as in bf16.


class VarlenAttention(NamedTuple):
    """Describes one call of the attention kernel, in which the n-th run of queries attends to the n-th run of keys.

    Autograd can differentiate the output of `forward`. `backward` is for a caller that merges several outputs.
    """

    queries: list[int]
    keys: list[int]
    """`queries` and `keys` hold the length of each run."""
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
        if max(theirs) <= _FEW_KEYS:
            upstream, query, key, value, output = (x.to(lse.dtype) for x in (upstream, query, key, value, output))
        runs = self._runs((upstream, ours), (query, ours), (key, theirs), (value, theirs), (output, ours), (lse, ours))
        return _packed(kernel(*run, 0.0, self.causal, scale=scale) for run in runs)

    def _options(self) -> tuple[Any, ...]:
        # With a longest query of 1, FlashAttention would take its decoding path, which arranges the heads differently.
        return self.cu_seqlens_q, self.cu_seqlens_k, max(2, *self.queries), max(2, *self.keys), 0.0, self.causal

    @staticmethod
    def _runs(*tensors: tuple[Tensor, list[int]]) -> Iterator[tuple[Tensor, ...]]:
        """Splits the tensors for the CPU kernel, which takes one sequence at a time, as [1, heads, tokens, ...]."""
        return zip(*(x.transpose(0, 1)[None].split(lengths, dim=2) for x, lengths in tensors), strict=True)


def _packed(results: Iterator[tuple[Tensor, ...]]) -> list[Tensor]:
    return [torch.cat([run[0].transpose(0, 1) for run in runs]) for runs in zip(*results, strict=True)]
