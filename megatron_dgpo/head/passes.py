"""The forward and backward passes over a vocabulary shard, tile by tile."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from megatron_dgpo.head.sweep import Sweep, logit_gradient
from megatron_dgpo.head.tiles import KEPT_BYTES, add_product, device_kind, operand, product, sum_dtype, tile_slices


class GradientSink(NamedTuple):
    """Receives the weight's gradient directly, because autograd would allocate a copy of it for each call."""

    buffer: Tensor
    """[shard, width], fp32. The gradient is added to it."""
    stand_in: Callable[[], Tensor | None]
    """Returns the placeholder gradient that autograd gets instead."""


class Options(NamedTuple):
    differentiated: bool
    with_kl: bool = False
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


def _finish(ctx: Any, sweep: Sweep, shard: Shard, *inputs: Tensor) -> tuple[Tensor, ...]:
    if shard.group is not None:
        require(sweep.merge(shard.group, shard.rows), "every rank must hold equally many vocabulary rows: pad them")
    log_partition, logprob, *detached = sweep.results()
    ctx.shard = shard
    ctx.save_for_backward(*inputs, log_partition)
    ctx.mark_non_differentiable(*detached)
    return logprob, *detached


class FromHidden(torch.autograd.Function):
    """Projects hidden states. It keeps a bounded number of tiles, and the backward pass recomputes the others."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        reference: tuple[Tensor, Tensor] | None,
        options: Options,
        shard: Shard,
    ) -> tuple[Tensor, ...]:
        sweep = Sweep(
            shard.targets, sum_dtype(hidden), shard.temperature, with_reference=bool(reference), with_kl=options.with_kl
        )
        token_slices, row_slices = shard.slices()
        models = [(operand(hidden), weight)]
        if reference:
            models.append((operand(reference[0]), reference[1]))
        ctx.kept, ctx.sink = {}, options.sink
        room = KEPT_BYTES[device_kind(hidden.device)] if options.differentiated and any(ctx.needs_input_grad) else 0
        with torch.autocast(device_kind(hidden.device), enabled=False):
            for rows in row_slices:
                pairs = [(states, operand(matrix[rows]).T) for states, matrix in models]
                for tokens in token_slices:
                    tiles = [product(states[tokens], block) for states, block in pairs]
                    sweep.add(tokens, rows, *tiles)
                    if (room := room - tiles[0].nbytes) >= 0:
                        ctx.kept[tokens.start, rows.start] = tiles[0]
                    del tiles  # free them before the next tiles are allocated
        return _finish(ctx, sweep, shard, hidden, weight)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        hidden, weight, log_partition = ctx.saved_tensors
        shard: Shard = ctx.shard
        sink: GradientSink | None = ctx.sink
        wide, upstream = sum_dtype(hidden), (upstream / shard.temperature).contiguous()
        hidden_grad = torch.zeros_like(hidden, dtype=wide) if ctx.needs_input_grad[0] else None
        weight_grad = torch.zeros_like(weight) if ctx.needs_input_grad[1] and not sink else None
        token_slices, row_slices = shard.slices()
        columns = operand(hidden), shard.targets, log_partition, upstream
        parts = [part for tokens in token_slices if len((part := _live(tokens, columns, hidden_grad)).states)]
        with torch.autocast(device_kind(hidden.device), enabled=False):
            for rows in row_slices:
                block, block_grad = operand(weight[rows]), sink.buffer[rows] if sink else None
                if weight_grad is not None:
                    block_grad = torch.zeros_like(block, dtype=wide)
                for part in parts:
                    kept = ctx.kept.pop((part.tokens.start, rows.start), None)
                    tile = product(part.states, block.T) if kept is None else kept[part.chosen]
                    gradient = tile if tile.dtype == block.dtype else torch.empty_like(tile, dtype=block.dtype)
                    state = part.targets, part.log_partition, part.upstream
                    logit_gradient(tile, gradient, rows, *state, 1 / shard.temperature)
                    if part.gradient is not None:
                        add_product(part.gradient, gradient, block)
                    if block_grad is not None:
                        add_product(block_grad, gradient.T, part.states)
                if weight_grad is not None and block_grad is not None:
                    weight_grad[rows] = block_grad
        for part in parts:
            if hidden_grad is not None and part.gradient is not None and isinstance(part.chosen, Tensor):
                hidden_grad[part.tokens][part.chosen] = part.gradient  # it is a copy then, not a view
        if hidden_grad is not None and shard.group is not None:
            hidden_grad = hidden_grad.contiguous()
            dist.all_reduce(hidden_grad, group=shard.group)
        # Autograd narrows hidden_grad to the input's type.
        return hidden_grad, sink.stand_in() if sink else weight_grad, None, None, None


class _Live(NamedTuple):
    """The tokens of one range that have a gradient."""

    tokens: slice
    chosen: Tensor | slice
    gradient: Tensor | None
    states: Tensor
    targets: Tensor
    log_partition: Tensor
    upstream: Tensor


def _live(tokens: slice, columns: tuple[Tensor, ...], hidden_grad: Tensor | None) -> _Live:
    """Selects the tokens whose gradient is not zero. On a GPU it keeps all, since selecting would stall the stream."""
    upstream = columns[-1][tokens]
    chosen = upstream.nonzero().squeeze(1) if upstream.is_cpu and not upstream.all() else slice(None)
    gradient = None if hidden_grad is None else hidden_grad[tokens][chosen]
    return _Live(tokens, chosen, gradient, *(column[tokens][chosen] for column in columns))


class FromLogits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, ref_logits: Tensor, shard: Shard) -> tuple[Tensor, ...]:
        sweep = Sweep(shard.targets, sum_dtype(logits), shard.temperature, with_reference=True)
        token_slices, row_slices = shard.slices()
        for rows in row_slices:
            for tokens in token_slices:
                sweep.add(tokens, rows, logits[tokens, rows], ref_logits[tokens, rows])
        return _finish(ctx, sweep, shard, logits)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        logits, log_partition = ctx.saved_tensors
        shard: Shard = ctx.shard
        grad, upstream = torch.zeros_like(logits), (upstream / shard.temperature).contiguous()
        token_slices, row_slices = shard.slices()
        for rows in row_slices:
            for tokens in token_slices:
                columns = shard.targets[tokens], log_partition[tokens], upstream[tokens]
                logit_gradient(logits[tokens, rows], grad[tokens, rows], rows, *columns, 1 / shard.temperature)
        return grad, None, None
