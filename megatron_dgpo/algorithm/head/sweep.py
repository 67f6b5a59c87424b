"""Turns tiles of logits into per-token statistics, with running maxima and sums as in an online softmax.

With policy logits z and reference logits y (both over the temperature), and their maxima Z and Y so far, let
a = exp((z - Z) / 2) and b = exp((y - Y) / 2). Then

    log p(t) = z_t - Z - log sum(a a)
    H        = log sum(a a) - sum(a a (z - Z)) / sum(a a)
    d        = 1 - sum(a b) / sqrt(sum(a a) sum(b b))
    KL(p||q) = (sum(a a (z - Z)) - sum(a a (y - Y))) / sum(a a) - log sum(a a) + log sum(b b)
    KL(q||p) = sum(b b ((y - Y) - (z - Z))) / sum(b b) + log sum(a a) - log sum(b b)

which costs two exponentials for each entry. When a maximum rises, the sums are rescaled.
"""

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from megatron_dgpo.algorithm.head.tiles import strips, triton_kernels

# exp(-40) is far below fp32's resolution of a sum that is at least 1. Stopping there keeps a logit of -inf from
# giving 0 * inf, and keeps denormal numbers, which CPUs multiply slowly, out of the tiles.
LOWEST_EXPONENT = -40.0
# This is the initial maximum. It is finite, so that the difference of two such maxima is not NaN.
_NO_MAXIMUM = -1e30

_AA, _AAZ, _TARGET, _BB, _AB, _REF_TARGET, _AAY, _BBD = range(8)


class Results(NamedTuple):
    """Holds a sweep's statistics, each [tokens]. A field is NaN if the sweep lacked the reference or its KL sum."""

    logprob: Tensor
    entropy: Tensor
    hellinger: Tensor
    reverse_kl: Tensor
    forward_kl: Tensor
    ref_logprob: Tensor
    log_partition: Tensor
    ref_log_partition: Tensor


class Sweep:
    """Holds the state of one pass over a vocabulary shard, in terms of half logits: logits / (2 * temperature)."""

    def __init__(
        self, targets: Tensor, dtype: torch.dtype, temperature: float, *, with_reference: bool, kl_sums: int = 0
    ) -> None:
        """Starts an empty sweep. `targets` [tokens] are token ids minus this shard's first row, and may lie outside.

        With `kl_sums` at 1 the sweep also computes KL(p||q), and at 2 it computes both directions.
        """
        self.targets, self.half = targets, 0.5 / temperature
        self.with_reference = with_reference
        self.kl_sums = kl_sums if with_reference else 0
        self.maxima = targets.new_full((2 if with_reference else 1, len(targets)), _NO_MAXIMUM, dtype=dtype)
        self.sums = targets.new_zeros((6 + kl_sums if with_reference else 3, len(targets)), dtype=dtype)

    def add(self, tokens: slice, rows: slice, policy: Tensor, reference: Tensor | None = None) -> None:
        """Accumulates one [tokens, rows] tile of each model's logits. The tiles are not changed."""
        if kernels := triton_kernels(policy):
            state = self.targets[tokens], self.maxima[:, tokens], self.sums[:, tokens]
            with torch.cuda.device_of(policy):
                kernels.add_tile(policy, reference, *state, rows.start, self.half, LOWEST_EXPONENT)
            return
        tiles = [policy] if reference is None else [policy, reference]
        wide = self.sums.dtype
        column, inside = locate(self.targets[tokens], rows)
        for tile, place in zip(tiles, (_TARGET, _REF_TARGET), strict=False):
            self.sums[place, tokens] += torch.where(inside, tile.gather(1, column).to(wide) * self.half, 0).squeeze(1)

        tops = torch.stack([tile.amax(1).to(wide) for tile in tiles]) * self.half
        maxima = torch.maximum(self.maxima[:, tokens], tops)
        self._raise_maxima(tokens, maxima)
        for strip in strips(policy):
            self._add_sums(self.sums[:, tokens][:, strip], -maxima[:, strip, None], *(tile[strip] for tile in tiles))

    def _add_sums(self, sums: Tensor, shifts: Tensor, policy: Tensor, reference: Tensor | None = None) -> None:
        z = torch.add(shifts[0], policy, alpha=self.half)
        unclamped = z.clone() if self.kl_sums > 1 else z  # KL is meant to be unbounded
        a = z.clamp_(min=LOWEST_EXPONENT).exp()
        # The three sums of squares share one order of operations, so equal models give a distance of exactly 0.
        aa = a * a
        sums[_AA] += aa.sum(1)
        sums[_AAZ] += z.mul_(aa).sum(1)
        if reference is not None:
            y = torch.add(shifts[1], reference, alpha=self.half, out=z)
            if self.kl_sums:
                sums[_AAY] += aa.mul_(y).sum(1)
            if self.kl_sums > 1:
                unclamped.sub_(y)
            b = y.clamp_(min=LOWEST_EXPONENT).exp_()
            sums[_AB] += a.mul_(b).sum(1)
            sums[_BB] += b.mul_(b).sum(1)
            if self.kl_sums > 1:
                sums[_BBD] -= b.mul_(unclamped).sum(1)

    def _raise_maxima(self, tokens: slice, maxima: Tensor) -> None:
        shift = self.maxima[:, tokens] - maxima
        scale = shift.exp()
        sums = self.sums[:, tokens]
        if self.kl_sums:
            sums[_AAY] = (sums[_AAY] + sums[_AA] * shift[1]) * (scale[0] * scale[0])
        if self.kl_sums > 1:
            sums[_BBD] = (sums[_BBD] + sums[_BB] * (shift[1] - shift[0])) * (scale[1] * scale[1])
        sums[_AAZ] += sums[_AA] * shift[0]
        sums[_AA : _AAZ + 1] *= scale[0] * scale[0]
        if self.with_reference:
            sums[_BB] *= scale[1] * scale[1]
            sums[_AB] *= scale[0] * scale[1]
        self.maxima[:, tokens] = maxima

    def merge(self, group: dist.ProcessGroup, shard_rows: int) -> Tensor:
        """Combines every rank's shard in two all-reduces. Returns whether all shards have `shard_rows` rows."""
        sizes = [self.maxima.new_full((1,), size) for size in (shard_rows, -shard_rows)]
        largest = torch.cat([self.maxima.flatten(), *sizes])
        dist.all_reduce(largest, op=dist.ReduceOp.MAX, group=group)
        self._raise_maxima(slice(None), largest[:-2].view_as(self.maxima))
        dist.all_reduce(self.sums, group=group)
        return largest[-2] == -largest[-1]

    def results(self) -> Results:
        sums, maxima = self.sums, self.maxima
        log_sum = sums[_AA].log()
        found = {
            "logprob": 2 * (sums[_TARGET] - maxima[0]) - log_sum,
            "entropy": (log_sum - 2 * sums[_AAZ] / sums[_AA]).clamp_(min=0),
            "log_partition": 2 * maxima[0] + log_sum,
        }
        if self.with_reference:
            ref_log_sum = sums[_BB].log()
            found["hellinger"] = (1 - sums[_AB] / (sums[_AA] * sums[_BB]).sqrt()).clamp_(0, 1)
            found["ref_logprob"] = 2 * (sums[_REF_TARGET] - maxima[1]) - ref_log_sum
            found["ref_log_partition"] = 2 * maxima[1] + ref_log_sum
        if self.kl_sums:
            found["reverse_kl"] = (2 * (sums[_AAZ] - sums[_AAY]) / sums[_AA] + (ref_log_sum - log_sum)).clamp_(min=0)
        if self.kl_sums > 1:
            found["forward_kl"] = (2 * sums[_BBD] / sums[_BB] + (log_sum - ref_log_sum)).clamp_(min=0)
        return Results(*(found[x] if x in found else torch.full_like(log_sum, torch.nan) for x in Results._fields))


def locate(targets: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
    """Returns each target's column and whether it is in the tile, both [tokens, 1], with no host synchronisation."""
    offset = targets[:, None] - rows.start
    column = offset.clamp(0, rows.stop - rows.start - 1)
    return column, column == offset
