"""Computes the gradient of the statistics with respect to a tile of the policy's logits z (over the temperature).

    d log p(t) / dz = onehot(t) - p                 d KL(p||q) / dz = p (log p - log q - KL(p||q))
    d H / dz        = -p (log p + H)                d KL(q||p) / dz = p - q
    d d / dz        = (p (1 - d) - sqrt(p q)) / 2

So any loss of the statistics has this gradient, where the forward pass gives the six coefficients of each token:

    c_target onehot(t) + p (c_p + c_log_p log p + c_log_q log q) + c_q q + c_root sqrt(p q)

A rank therefore needs nothing from the other vocabulary shards.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.sweep import LOWEST_EXPONENT, Results, locate
from megatron_dgpo.algorithm.head.tiles import strips, triton_kernels

DIVERGENCES = frozenset({"hellinger", "reverse_kl", "forward_kl"})
_LOWEST_LOGPROB = 1.5 * LOWEST_EXPONENT


class Coefficients(NamedTuple):
    names: frozenset[str]
    """These statistics have a gradient."""
    values: Tensor
    """[8, tokens]: both log partitions, then c_target, c_p, c_log_p, c_log_q, c_q and c_root. If only `logprob` has a
    gradient, it is [2, tokens]: the policy's log partition and c_target."""

    @classmethod
    def of(cls, upstream: Mapping[str, Tensor], results: Results, temperature: float) -> "Coefficients":
        """Builds the coefficients from `upstream`, the loss's gradient for each statistic that it uses, as [tokens]."""
        g = {name: gradient / temperature for name, gradient in upstream.items()}
        if g.keys() == {"logprob"}:
            return cls(frozenset(g), torch.stack([results.log_partition, g["logprob"]]))
        zero = torch.zeros_like(results.logprob)
        target, entropy, root, reverse, forward = (g.get(name, zero) for name in Results._fields[:5])
        c_p = forward - target - entropy * results.entropy
        if "reverse_kl" in g:
            c_p = c_p - reverse * results.reverse_kl
        if "hellinger" in g:
            c_p = c_p + root * (1 - results.hellinger) / 2
        partitions = results.log_partition, results.ref_log_partition
        return cls(
            frozenset(g), torch.stack([*partitions, target, c_p, reverse - entropy, -reverse, -forward, -root / 2])
        )

    @property
    def reads_reference(self) -> bool:
        return bool(self.names & DIVERGENCES)

    def of_tokens(self, tokens: slice | Tensor) -> "Coefficients":
        return self._replace(values=self.values[:, tokens])

    def is_live(self) -> Tensor:
        """Returns whether each token has a gradient."""
        return self.values[1 if len(self.values) == 2 else 2 :].any(0)


def logit_gradient(
    tiles: list[Tensor], out: Tensor, rows: slice, targets: Tensor, coefficients: Coefficients, scale: float
) -> None:
    """Writes the gradient of a [tokens, rows] tile. `out` may alias the policy's tile.

    `tiles` has the policy's logits, then the reference's if they are needed. `scale` is 1 / temperature.
    """
    logits, values = tiles[0], coefficients.values
    if kernels := triton_kernels(logits):
        with torch.cuda.device_of(logits):
            kernels.write_gradient(tiles, out, targets, values, rows.start, scale)
        return
    column, inside = locate(targets, rows)
    if len(values) == 2:
        shift, hit, factor = -values[0, :, None], -inside.to(values.dtype), -values[1, :, None]
        for strip in strips(logits):
            probability = torch.add(shift[strip], logits[strip], alpha=scale).clamp_(min=_LOWEST_LOGPROB).exp_()
            torch.mul(probability.scatter_add_(1, column[strip], hit[strip]), factor[strip], out=out[strip])
        return
    for strip in strips(logits):
        log_z, ref_log_z, c_target, c_p, c_log_p, c_log_q, c_q, c_root = values[:, strip, None]
        log_p = torch.add(-log_z, logits[strip], alpha=scale)
        factor = torch.addcmul(c_p, log_p, c_log_p)
        if len(tiles) > 1:
            log_q = torch.add(-ref_log_z, tiles[1][strip], alpha=scale)
            factor.addcmul_(log_q, c_log_q)
        root = torch.lerp(log_p, log_q, 0.5) if "hellinger" in coefficients.names else None
        gradient = log_p.clamp_(min=_LOWEST_LOGPROB).exp_().mul_(factor)
        if root is not None:
            gradient.addcmul_(root.clamp_(min=_LOWEST_LOGPROB).exp_(), c_root)
        if "forward_kl" in coefficients.names:
            gradient.addcmul_(log_q.clamp_(min=_LOWEST_LOGPROB).exp_(), c_q)
        out[strip] = gradient.scatter_add_(1, column[strip], c_target * inside[strip])
