"""Log-probability, entropy and Hellinger distance for each token, from hidden states or from logits."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from megatron_dgpo.head.sweep import Sweep, logit_gradient
from megatron_dgpo.head.tiles import add_product, operand, product, sum_dtype, tile_slices


@dataclass(frozen=True)
class TokenStats:
    """Each field is [tokens], fp32 (float64 for float64 inputs), and the same on every rank of the group."""

    logprob: Tensor
    """log p(target). The only field that carries a gradient."""
    entropy: Tensor
    """The policy's entropy, in nats."""
    hellinger: Tensor
    """1 - sum(sqrt(p q)), in [0, 1]."""


@dataclass(frozen=True)
class HeadStats(TokenStats):
    """With no reference, all that depends on one is NaN."""

    ref_logprob: Tensor
    """log q(target)."""
    divergence: Tensor
    """KL(p || q) if that was asked for, and otherwise the Hellinger distance."""


def token_stats(
    hidden: Tensor,
    weight: Tensor,
    ref_hidden: Tensor,
    ref_weight: Tensor,
    targets: Tensor,
    *,
    vocab_size: int | None = None,
    temperature: float = 1.0,
    group: dist.ProcessGroup | None = None,
) -> TokenStats:
    """Statistics of softmax(hidden @ weight.T / temperature) against the reference's, one tile of logits at a time.

    hidden, ref_hidden: [tokens, width], the same on every rank; the two widths may differ.
    weight, ref_weight: [shard, width]; rank r holds vocabulary rows r * shard up to (r + 1) * shard.
    targets: [tokens], ids in the whole vocabulary.
    vocab_size: rows from this one on are padding and are ignored. By default there is none.
    group: the tensor-parallel group, or None for a whole vocabulary. The gradient of `hidden` is summed over it.
    """
    _check_projection("hidden", hidden, "weight", weight, targets)
    _check_projection("ref_hidden", ref_hidden, "ref_weight", ref_weight, targets)
    if len(ref_weight) != len(weight):
        raise ValueError(f"weight has {len(weight)} vocabulary rows but ref_weight has {len(ref_weight)}")
    shard = _shard(targets, len(weight), vocab_size, temperature, group)
    return TokenStats(*_FromHidden.apply(hidden, weight, (ref_hidden, ref_weight), False, shard)[:3])


def head_stats(
    hidden: Tensor,
    weight: Tensor,
    reference: tuple[Tensor, Tensor] | None,
    targets: Tensor,
    *,
    vocab_size: int | None = None,
    temperature: float = 1.0,
    group: dist.ProcessGroup | None = None,
    with_kl: bool = False,
) -> HeadStats:
    """The trainer's `token_stats`. Without a reference it does half the work, and gives the same `logprob` bits."""
    shard = _shard(targets, len(weight), vocab_size, temperature, group)
    return HeadStats(*_FromHidden.apply(hidden, weight, reference, with_kl, shard))


def token_stats_from_logits(
    logits: Tensor,
    ref_logits: Tensor,
    targets: Tensor,
    *,
    vocab_size: int | None = None,
    temperature: float = 1.0,
    group: dist.ProcessGroup | None = None,
) -> TokenStats:
    """`token_stats` for a trainer that already has logits, [tokens, shard]. They may hold -inf, and are not changed."""
    if logits.ndim != 2 or ref_logits.shape != logits.shape or targets.shape != logits.shape[:1]:
        raise ValueError(
            "logits and ref_logits must be [tokens, shard] and targets [tokens], "
            f"not {list(logits.shape)}, {list(ref_logits.shape)} and {list(targets.shape)}"
        )
    shard = _shard(targets, logits.shape[1], vocab_size, temperature, group)
    return TokenStats(*_FromLogits.apply(logits, ref_logits.detach(), shard)[:3])


class _Shard(NamedTuple):
    targets: Tensor  # counted from this rank's first row
    rows: int
    real_rows: int  # without padding
    temperature: float
    group: dist.ProcessGroup | None  # None when one rank holds the whole vocabulary

    def slices(self) -> tuple[list[slice], list[slice]]:
        return tile_slices(len(self.targets), self.real_rows, self.targets.device)


def _shard(
    targets: Tensor, rows: int, vocab_size: int | None, temperature: float, group: dist.ProcessGroup | None
) -> _Shard:
    rank, ranks = (0, 1) if group is None else (group.rank(), group.size())
    vocab_size = rows * ranks if vocab_size is None else vocab_size
    if not 0 < vocab_size <= rows * ranks:
        raise ValueError(f"vocab_size is {vocab_size}, but {ranks} shard(s) of {rows} rows hold {rows * ranks}")
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive, not {temperature}")
    if targets.is_floating_point():
        raise ValueError(f"targets must be integer token ids, not {targets.dtype}")
    targets = targets.long()
    _require(((targets >= 0) & (targets < vocab_size)).all(), f"targets must lie in [0, {vocab_size})")
    real_rows = min(rows, max(0, vocab_size - rank * rows))
    return _Shard(targets - rank * rows, rows, real_rows, temperature, group if ranks > 1 else None)


def _check_projection(hidden_name: str, hidden: Tensor, weight_name: str, weight: Tensor, targets: Tensor) -> None:
    if hidden.ndim != 2 or weight.shape[1:] != hidden.shape[1:] or targets.shape != hidden.shape[:1]:
        raise ValueError(
            f"{hidden_name} must be [tokens, width], {weight_name} [shard, width] and targets [tokens], "
            f"not {list(hidden.shape)}, {list(weight.shape)} and {list(targets.shape)}"
        )
    if hidden.dtype != weight.dtype:
        raise ValueError(f"{hidden_name} is {hidden.dtype} but {weight_name} is {weight.dtype}")


def _require(condition: Tensor, message: str) -> None:
    if condition.is_cuda:
        torch._assert_async(condition, message)  # reading the value here would stall the stream
    elif not condition:
        raise ValueError(message)


def _finish(ctx: Any, sweep: Sweep, shard: _Shard, *inputs: Tensor) -> tuple[Tensor, ...]:
    if shard.group is not None:
        _require(sweep.merge(shard.group, shard.rows), "every rank must hold equally many vocabulary rows: pad them")
    log_partition, logprob, *detached = sweep.results()
    ctx.shard = shard
    ctx.save_for_backward(*inputs, log_partition)
    ctx.mark_non_differentiable(*detached)
    return logprob, *detached


class _FromHidden(torch.autograd.Function):
    """Keeps one number a token for the backward pass, which projects each tile again."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, reference: tuple[Tensor, Tensor] | None, with_kl: bool, shard: _Shard
    ) -> tuple[Tensor, ...]:
        half = 0.5 / shard.temperature
        sweep = Sweep(shard.targets, sum_dtype(hidden), with_reference=bool(reference), with_kl=with_kl)
        token_slices, row_slices = shard.slices()
        models = [(operand(hidden), weight)]
        if reference:
            models.append((operand(reference[0]), reference[1]))
        with torch.autocast(hidden.device.type, enabled=False):
            for rows in row_slices:
                pairs = [(states, operand(matrix[rows]).T) for states, matrix in models]
                for tokens in token_slices:
                    sweep.add(tokens, rows, *(product(states[tokens], block).mul_(half) for states, block in pairs))
        return _finish(ctx, sweep, shard, hidden, weight)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        hidden, weight, log_partition = ctx.saved_tensors
        shard: _Shard = ctx.shard
        wide, states, upstream = sum_dtype(hidden), operand(hidden), upstream / shard.temperature
        hidden_grad = torch.zeros_like(hidden, dtype=wide) if ctx.needs_input_grad[0] else None
        weight_grad = torch.zeros_like(weight) if ctx.needs_input_grad[1] else None
        token_slices, row_slices = shard.slices()
        with torch.autocast(hidden.device.type, enabled=False):
            for rows in row_slices:
                block = operand(weight[rows])
                block_grad = torch.zeros_like(block, dtype=wide)
                for tokens in token_slices:
                    tile = product(states[tokens], block.T).mul_(1 / shard.temperature)
                    tile = logit_gradient(tile, rows, shard.targets[tokens], log_partition[tokens], upstream[tokens])
                    tile = tile.to(block.dtype)
                    if hidden_grad is not None:
                        add_product(hidden_grad[tokens], tile, block)
                    if weight_grad is not None:
                        add_product(block_grad, tile.T, states[tokens])
                if weight_grad is not None:
                    weight_grad[rows] = block_grad
        if hidden_grad is not None and shard.group is not None:
            hidden_grad = hidden_grad.contiguous()
            dist.all_reduce(hidden_grad, group=shard.group)
        return hidden_grad, weight_grad, None, None, None  # autograd narrows hidden_grad to the input's type


class _FromLogits(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, ref_logits: Tensor, shard: _Shard) -> tuple[Tensor, ...]:
        wide, half = sum_dtype(logits), 0.5 / shard.temperature
        sweep = Sweep(shard.targets, wide, with_reference=True)
        token_slices, row_slices = shard.slices()
        for rows in row_slices:
            for tokens in token_slices:
                sweep.add(tokens, rows, logits[tokens, rows].to(wide) * half, ref_logits[tokens, rows].to(wide) * half)
        return _finish(ctx, sweep, shard, logits)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        logits, log_partition = ctx.saved_tensors
        shard: _Shard = ctx.shard
        upstream = upstream / shard.temperature
        grad = torch.zeros_like(logits)
        token_slices, row_slices = shard.slices()
        for rows in row_slices:
            for tokens in token_slices:
                tile = logits[tokens, rows].to(sum_dtype(logits)) * (1 / shard.temperature)
                grad[tokens, rows] = logit_gradient(
                    tile, rows, shard.targets[tokens], log_partition[tokens], upstream[tokens]
                )
        return grad, None, None
