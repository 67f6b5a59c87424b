"""Runs the head in one pass if the loss's gradient for each statistic is known in advance, as in distillation and SFT.

It takes a range of tokens whose logits fit in memory, and computes their gradient immediately. So no logit is
projected twice, which saves two of six matrix products in distillation. Each range of tokens has its own all-reduces.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from megatron_dgpo.algorithm.head.gradient import Coefficients
from megatron_dgpo.algorithm.head.passes import (
    Options,
    Projection,
    Shard,
    as_outputs,
    by_name,
    project,
    project_back,
    require,
    summed_over_shards,
)
from megatron_dgpo.algorithm.head.sweep import Results
from megatron_dgpo.algorithm.head.tiles import KEPT_BYTES, cut, device_kind, sum_dtype


class OnePass(torch.autograd.Function):
    """Computes statistics and gradients in the forward pass. The weight must be frozen or have a `GradientSink`."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        reference: Projection | None,
        options: Options,
        shard: Shard,
        upstream: Mapping[str, Tensor],
    ) -> tuple[Tensor, ...]:
        assert options.sink or not ctx.needs_input_grad[1]
        hidden_grad, parts = torch.zeros_like(hidden, dtype=sum_dtype(hidden)), []
        most = max(1, KEPT_BYTES[device_kind(hidden.device)] // (hidden_grad.itemsize * shard.rows))
        ranges = -(-len(hidden) // most)
        token_slices = cut(len(hidden), -(-len(hidden) // ranges)) if ranges else [slice(0, 0)]
        for tokens in token_slices:
            models = [(states[tokens], matrix) for states, matrix in filter(None, [(hidden, weight), reference])]
            own = shard._replace(targets=shard.targets[tokens])
            results, kept = project(models, options, own, keeps=True)
            coefficients = Coefficients.of({name: x[tokens] for name, x in upstream.items()}, results, own.temperature)
            project_back(
                models, coefficients, own, kept, hidden_grad[tokens], options.sink.buffer if options.sink else None
            )
            parts.append(results)
        ctx.hidden_grad, ctx.upstream, ctx.shard, ctx.sink = hidden_grad, upstream, shard, options.sink
        return as_outputs(ctx, Results(*map(torch.cat, zip(*parts, strict=True))), frozenset(upstream))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        found = by_name(upstream)
        message = "the loss has another gradient than the one that the head was given"
        for name, expected in ctx.upstream.items():
            require(torch.isclose(found.get(name, 0 * expected).to(expected.dtype), expected, atol=0).all(), message)
        hidden_grad, ctx.hidden_grad = ctx.hidden_grad, None
        weight_grad = ctx.sink.stand_in() if ctx.sink else None
        return summed_over_shards(hidden_grad, ctx.shard), weight_grad, None, None, None, None
