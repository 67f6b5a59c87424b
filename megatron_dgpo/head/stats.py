"""Log-probability, entropy and Hellinger distance for each token, from hidden states or from logits."""

import math
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from megatron_dgpo.head.passes import FromHidden, FromLogits, GradientSink, Options, Shard, require


@dataclass(frozen=True)
class TokenStats:
    """Each field is [tokens], fp32 (float64 for float64 inputs), and the same on every rank of the TP group."""

    logprob: Tensor
    """The log-probability log p(target). It is the only field that carries a gradient."""
    entropy: Tensor
    """The policy's entropy, in nats."""
    hellinger: Tensor
    """The Hellinger distance as the paper defines it, 1 - sum(sqrt(p q)), which lies in [0, 1]."""


@dataclass(frozen=True)
class HeadStats(TokenStats):
    """Adds the statistics that the trainer needs. Without a reference, the fields that depend on one are NaN."""

    ref_logprob: Tensor
    """The reference's log-probability log q(target)."""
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
    """Compares softmax(hidden @ weight.T / temperature) with the reference's, one tile of logits at a time.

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
    return TokenStats(
        *FromHidden.apply(hidden, weight, (ref_hidden, ref_weight), Options(torch.is_grad_enabled()), shard)[:3]
    )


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
    sink: GradientSink | None = None,
) -> HeadStats:
    """Extends `token_stats` for the trainer. With no reference it does half the work, and `logprob` is identical."""
    shard = _shard(targets, len(weight), vocab_size, temperature, group)
    return HeadStats(
        *FromHidden.apply(hidden, weight, reference, Options(torch.is_grad_enabled(), with_kl, sink), shard)
    )


def token_stats_from_logits(
    logits: Tensor,
    ref_logits: Tensor,
    targets: Tensor,
    *,
    vocab_size: int | None = None,
    temperature: float = 1.0,
    group: dist.ProcessGroup | None = None,
) -> TokenStats:
    """Computes `token_stats` from existing logits, [tokens, shard]. They may hold -inf, and are not changed."""
    if logits.ndim != 2 or ref_logits.shape != logits.shape or targets.shape != logits.shape[:1]:
        raise ValueError(
            "logits and ref_logits must be [tokens, shard] and targets [tokens], "
            f"not {list(logits.shape)}, {list(ref_logits.shape)} and {list(targets.shape)}"
        )
    shard = _shard(targets, logits.shape[1], vocab_size, temperature, group)
    return TokenStats(*FromLogits.apply(logits, ref_logits.detach(), shard)[:3])


def _shard(
    targets: Tensor, rows: int, vocab_size: int | None, temperature: float, group: dist.ProcessGroup | None
) -> Shard:
    rank, ranks = (0, 1) if group is None else (group.rank(), group.size())
    vocab_size = rows * ranks if vocab_size is None else vocab_size
    if not 0 < vocab_size <= rows * ranks:
        raise ValueError(f"vocab_size is {vocab_size}, but {ranks} shard(s) of {rows} rows hold {rows * ranks}")
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive, not {temperature}")
    if targets.is_floating_point():
        raise ValueError(f"targets must be integer token ids, not {targets.dtype}")
    targets = targets.long()
    require(((targets >= 0) & (targets < vocab_size)).all(), f"targets must lie in [0, {vocab_size})")
    real_rows = min(rows, max(0, vocab_size - rank * rows))
    return Shard((targets - rank * rows).contiguous(), rows, real_rows, temperature, group if ranks > 1 else None)


def _check_projection(hidden_name: str, hidden: Tensor, weight_name: str, weight: Tensor, targets: Tensor) -> None:
    if hidden.ndim != 2 or weight.shape[1:] != hidden.shape[1:] or targets.shape != hidden.shape[:1]:
        raise ValueError(
            f"{hidden_name} must be [tokens, width], {weight_name} [shard, width] and targets [tokens], "
            f"not {list(hidden.shape)}, {list(weight.shape)} and {list(targets.shape)}"
        )
    if hidden.dtype != weight.dtype:
        raise ValueError(f"{hidden_name} is {hidden.dtype} but {weight_name} is {weight.dtype}")
