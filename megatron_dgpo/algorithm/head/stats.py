"""Computes each token's log-probability, entropy and Hellinger distance, from hidden states or from logits."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from megatron_dgpo.algorithm.head.gradient import DIVERGENCES
from megatron_dgpo.algorithm.head.one_pass import OnePass
from megatron_dgpo.algorithm.head.passes import (
    FromHidden,
    FromLogits,
    GradientSink,
    Options,
    Projection,
    Shard,
    require,
)
from megatron_dgpo.algorithm.head.sweep import Results


@dataclass(frozen=True)
class TokenStats:
    """Holds token statistics. Each is [tokens], fp32 (float64 for float64 inputs), and the same on every TP rank."""

    logprob: Tensor
    """This is log p(target). By default it is the only field that carries a gradient."""
    entropy: Tensor
    """This is the policy's entropy, in nats."""
    hellinger: Tensor
    """This is the Hellinger distance as the paper defines it, 1 - sum(sqrt(p q)), which lies in [0, 1]."""


@dataclass(frozen=True)
class KlStats(TokenStats):
    """Adds the KL divergences. `forward_kl` is NaN unless it was asked for, and `reverse_kl` unless either was."""

    reverse_kl: Tensor
    """This is KL(p || q), where p is the policy and q the reference."""
    forward_kl: Tensor
    """This is KL(q || p)."""


@dataclass(frozen=True)
class HeadStats(KlStats):
    """Adds the statistics that the trainer needs. Without a reference, the fields that depend on one are NaN."""

    ref_logprob: Tensor
    """This is the reference's log-probability, log q(target)."""
    divergence: Tensor
    """DGPO's score uses this divergence. It is `reverse_kl` or `hellinger`, without a gradient."""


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
    differentiate: Collection[str] = (),
) -> TokenStats:
    """Compares softmax(hidden @ weight.T / temperature) with the reference's, one tile of logits at a time.

    hidden, ref_hidden: [tokens, width], the same on every rank; the two widths may differ.
    weight, ref_weight: [shard, width]; rank r holds vocabulary rows r * shard up to (r + 1) * shard.
    targets: [tokens], ids in the whole vocabulary.
    vocab_size: rows from this one on are padding and are ignored. By default there is none.
    group: the tensor-parallel group, or None for a whole vocabulary. The gradient of `hidden` is summed over it.
    differentiate: any of "entropy", "hellinger", "reverse_kl" and "forward_kl". These fields then carry a gradient too.
    """
    names = frozenset([differentiate] if isinstance(differentiate, str) else differentiate)
    if unknown := sorted(names - DIVERGENCES - {"logprob", "entropy"}):
        raise ValueError(f"differentiate takes entropy, {', '.join(sorted(DIVERGENCES))}, and not {unknown[0]!r}")
    _check_projection("hidden", hidden, "weight", weight, targets)
    _check_projection("ref_hidden", ref_hidden, "ref_weight", ref_weight, targets)
    if len(ref_weight) != len(weight):
        raise ValueError(f"weight has {len(weight)} vocabulary rows but ref_weight has {len(ref_weight)}")
    shard = _shard(targets, len(weight), vocab_size, temperature, group)
    results = FromHidden.apply(hidden, weight, (ref_hidden, ref_weight), _options(names), shard)
    return KlStats(*results[:5]) if names else TokenStats(*results[:3])


def head_stats(
    hidden: Tensor,
    weight: Tensor,
    reference: Projection | None,
    targets: Tensor,
    *,
    vocab_size: int | None = None,
    ref_vocab_size: int | None = None,
    temperature: float = 1.0,
    group: dist.ProcessGroup | None = None,
    with_kl: bool = False,
    sink: GradientSink | None = None,
    differentiate: Collection[str] = (),
    upstream: Mapping[str, Tensor] | None = None,
) -> HeadStats:
    """Extends `token_stats` for the trainer. With no reference it does half the work, and `logprob` is identical.

    ref_vocab_size: if the reference has fewer rows, the divergences compare the models over those rows alone.
    upstream: if it is known, the gradient of the loss with respect to each statistic that it uses, as [tokens].
    """
    options = _options(frozenset(upstream or differentiate), with_kl, sink)

    def sweep(theirs: Projection | None, ids: Tensor, size: int | None, names: Collection[str]) -> Results:
        shard = _shard(ids, len(weight), size, temperature, group)
        own = options._replace(differentiated=options.differentiated.intersection(names, upstream or names))
        if upstream and own.differentiated:
            known = {name: upstream[name] for name in own.differentiated}
            return Results(*OnePass.apply(hidden, weight, theirs, own, shard, known))
        return Results(*FromHidden.apply(hidden, weight, theirs, own, shard))

    if reference and ref_vocab_size and vocab_size and ref_vocab_size < vocab_size:
        # The policy samples from all of its rows, so its own statistics need a sweep of their own.
        alone = sweep(None, targets, vocab_size, ("logprob", "entropy"))
        shared = sweep(reference, targets.clamp(max=ref_vocab_size - 1), ref_vocab_size, DIVERGENCES)
        ref_logprob = torch.where(targets < ref_vocab_size, shared.ref_logprob, alone.logprob.detach())
        found = shared._replace(logprob=alone.logprob, entropy=alone.entropy, ref_logprob=ref_logprob)
    else:
        found = sweep(reference, targets, vocab_size, Results._fields)
    divergence = (found.reverse_kl if with_kl else found.hellinger).detach()
    return HeadStats(*found[:5], found.ref_logprob, divergence)


def _options(names: frozenset[str], with_kl: bool = False, sink: GradientSink | None = None) -> Options:
    kl_sums = 2 if "forward_kl" in names else int(with_kl or "reverse_kl" in names)
    return Options(names | {"logprob"} if torch.is_grad_enabled() else frozenset(), kl_sums, sink)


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
