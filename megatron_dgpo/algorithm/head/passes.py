"""Runs the head's forward and backward passes over a vocabulary shard, tile by tile."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from megatron_dgpo.algorithm.head.gradient import DIVERGENCES, Coefficients, logit_gradient
from megatron_dgpo.algorithm.head.sweep import Results, Sweep
from megatron_dgpo.algorithm.head.tiles import (
    KEPT_BYTES,
    add_product,
    device_kind,
    operand,
    product,
    sum_dtype,
    tile_slices,
)

Projection = tuple[Tensor, Tensor]
"""This pairs a model's final hidden states, [tokens, width], with its head weight, [shard, width]."""
Kept = dict[tuple[int, int], list[Tensor]]
"""The backward pass need not compute these tiles of logits again. A key is a tile's first token and first row."""


class GradientSink(NamedTuple):
    """Receives the weight's gradient directly, because autograd would allocate a copy of it for each call."""

    buffer: Tensor
    """[shard, width], fp32. The gradient is added to it."""
    stand_in: Callable[[], Tensor | None]
    """Returns the placeholder gradient that autograd gets instead."""


class Options(NamedTuple):
    differentiated: frozenset[str]
    """These statistics get a gradient. It is empty if autograd is off."""
    kl_sums: int = 0
    sink: GradientSink | None = None


class Shard(NamedTuple):
    targets: Tensor  # counted from this rank's first row
    rows: int
    real_rows: int  # without padding
    temperature: float
    group: dist.ProcessGroup | None  # None when one rank holds the whole vocabulary

    def slices(self) -> tuple[list[slice], list[slice]]:
        return tile_slices(len(self.targets), self.real_rows, self.targets.device)


def require(condition: Tensor, message: str) -> None:
    if not condition.is_cpu:
        torch._assert_async(condition, message)  # reading the value here would stall the stream
    elif not condition:
        raise ValueError(message)


def _merged(sweep: Sweep, shard: Shard) -> Results:
    if shard.group is not None:
        require(sweep.merge(shard.group, shard.rows), "every rank must hold equally many vocabulary rows: pad them")
    return sweep.results()


def project(models: Sequence[Projection], options: Options, shard: Shard, keeps: bool) -> tuple[Results, Kept]:
    """Computes the logits tile by tile, and returns token statistics. With `keeps`, it also returns tiles to reuse."""
    hidden = models[0][0]
    device, kept = device_kind(hidden.device), {}
    sweep = Sweep(
        shard.targets, sum_dtype(hidden), shard.temperature, with_reference=len(models) > 1, kl_sums=options.kl_sums
    )
    token_slices, row_slices = shard.slices()
    operands = [(operand(states), matrix) for states, matrix in models]
    room = KEPT_BYTES[device] if keeps else 0
    read_again = 2 if options.differentiated & DIVERGENCES else 1
    with torch.autocast(device, enabled=False):
        for rows in row_slices:
            pairs = [(states, operand(matrix[rows]).T) for states, matrix in operands]
            for tokens in token_slices:
                tiles = [product(states[tokens], block) for states, block in pairs]
                sweep.add(tokens, rows, *tiles)
                room -= tiles[0].nbytes
                if room >= 0:
                    kept[tokens.start, rows.start] = tiles[:read_again]
                del tiles  # free them before the next tiles are allocated
    return _merged(sweep, shard), kept


def project_back(
    models: Sequence[Projection],
    coefficients: Coefficients,
    shard: Shard,
    kept: Kept,
    hidden_grad: Tensor | None,
    weight_grad: Tensor | None,
) -> None:
    """Adds this shard's part of the gradients to `hidden_grad`, which is in `sum_dtype`, and to `weight_grad`."""
    models = models[:2] if coefficients.reads_reference else models[:1]
    states, wide = [operand(hidden) for hidden, _ in models], sum_dtype(models[0][0])
    token_slices, row_slices = shard.slices()
    parts = [_live(tokens, states, shard.targets, coefficients, hidden_grad) for tokens in token_slices]
    parts = [part for part in parts if len(part.targets)]
    with torch.autocast(device_kind(shard.targets.device), enabled=False):
        for rows in row_slices:
            block = operand(models[0][1][rows])
            total = None if weight_grad is None else weight_grad[rows]
            block_grad = None if total is None else total.to(wide)  # this is `total` itself if that is wide already
            blocks: list[Tensor] = []
            for part in parts:
                tiles = [tile[part.chosen] for tile in kept.pop((part.tokens.start, rows.start), [])][: len(models)]
                if not tiles:
                    blocks = blocks or [block, *(operand(matrix[rows]) for _, matrix in models[1:])]
                    tiles = [product(one, matrix.T) for one, matrix in zip(part.states, blocks, strict=True)]
                gradient = tiles[0] if tiles[0].dtype == block.dtype else torch.empty_like(tiles[0], dtype=block.dtype)
                logit_gradient(tiles, gradient, rows, part.targets, part.coefficients, 1 / shard.temperature)
                if part.gradient is not None:
                    add_product(part.gradient, gradient, block)
                if block_grad is not None:
                    add_product(block_grad, gradient.T, part.states[0])
            if total is not None and block_grad is not None and total.dtype != wide:
                total.copy_(block_grad)
    for part in parts:
        if hidden_grad is not None and part.gradient is not None and isinstance(part.chosen, Tensor):
            hidden_grad[part.tokens][part.chosen] = part.gradient  # it is a copy then, not a view


class _Live(NamedTuple):
    """Holds those tokens of one range that have a gradient."""

    tokens: slice
    chosen: Tensor | slice
    gradient: Tensor | None
    states: list[Tensor]
    targets: Tensor
    coefficients: Coefficients


def _live(
    tokens: slice, states: list[Tensor], targets: Tensor, coefficients: Coefficients, hidden_grad: Tensor | None
) -> _Live:
    """Selects the tokens whose gradient is not zero. On a GPU it keeps all, since selecting would stall the stream."""
    coefficients, chosen = coefficients.of_tokens(tokens), cast(Tensor | slice, slice(None))
    if targets.is_cpu and not (live := coefficients.is_live()).all():
        chosen = live.nonzero().squeeze(1)
        coefficients = coefficients._replace(values=coefficients.values[:, chosen].contiguous())
    gradient = None if hidden_grad is None else hidden_grad[tokens][chosen]
    return _Live(
        tokens, chosen, gradient, [one[tokens][chosen] for one in states], targets[tokens][chosen], coefficients
    )


def summed_over_shards(hidden_grad: Tensor | None, shard: Shard) -> Tensor | None:
    """Sums the gradient over the vocabulary shards. Autograd then casts it to the dtype of the hidden states."""
    if hidden_grad is not None and shard.group is not None:
        hidden_grad = hidden_grad.contiguous()
        dist.all_reduce(hidden_grad, group=shard.group)
    return hidden_grad


def as_outputs(ctx: Any, results: Results, differentiated: frozenset[str]) -> tuple[Tensor, ...]:
    """Returns the results as autograd outputs, of which only those in `differentiated` can get a gradient."""
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(*(one for name, one in results._asdict().items() if name not in differentiated))
    return tuple(results)


def by_name(upstream: Sequence[Tensor | None]) -> dict[str, Tensor]:
    return {name: one for name, one in zip(Results._fields, upstream, strict=True) if one is not None}


class FromHidden(torch.autograd.Function):
    """Computes token statistics from hidden states. The backward pass recomputes the logits that were not kept."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, reference: Projection | None, options: Options, shard: Shard
    ) -> tuple[Tensor, ...]:
        models = [(hidden, weight), reference] if reference else [(hidden, weight)]
        keeps = bool(options.differentiated) and any(ctx.needs_input_grad)
        results, ctx.kept = project(models, options, shard, keeps)
        ctx.shard, ctx.sink = shard, options.sink
        theirs = reference if reference and options.differentiated & DIVERGENCES else ()
        ctx.save_for_backward(*results, hidden, weight, *theirs)
        return as_outputs(ctx, results, options.differentiated)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(Results._fields)
        models = list(zip(saved[count::2], saved[count + 1 :: 2], strict=True))
        (hidden, weight), shard, sink = models[0], ctx.shard, ctx.sink
        hidden_grad = torch.zeros_like(hidden, dtype=sum_dtype(hidden)) if ctx.needs_input_grad[0] else None
        weight_grad = sink.buffer if sink else None
        if not sink and ctx.needs_input_grad[1]:
            weight_grad = torch.zeros_like(weight)
        coefficients = Coefficients.of(by_name(upstream), Results(*saved[:count]), shard.temperature)
        project_back(models, coefficients, shard, ctx.kept, hidden_grad, weight_grad)
        return summed_over_shards(hidden_grad, shard), sink.stand_in() if sink else weight_grad, None, None, None


class FromLogits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, ref_logits: Tensor, shard: Shard) -> tuple[Tensor, ...]:
        sweep = Sweep(shard.targets, sum_dtype(logits), shard.temperature, with_reference=True)
        token_slices, row_slices = shard.slices()
        for rows in row_slices:
            for tokens in token_slices:
                sweep.add(tokens, rows, logits[tokens, rows], ref_logits[tokens, rows])
        results, ctx.shard = _merged(sweep, shard), shard
        ctx.save_for_backward(logits, *results)
        return as_outputs(ctx, results, frozenset({"logprob"}))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        logits, *results = ctx.saved_tensors
        shard = ctx.shard
        grad = torch.zeros_like(logits)
        coefficients = Coefficients.of(by_name(upstream), Results(*results), shard.temperature)
        token_slices, row_slices = shard.slices()
        for rows in row_slices:
            for tokens in token_slices:
                own = shard.targets[tokens], coefficients.of_tokens(tokens), 1 / shard.temperature
                logit_gradient([logits[tokens, rows]], grad[tokens, rows], rows, *own)
        return grad, None, None
