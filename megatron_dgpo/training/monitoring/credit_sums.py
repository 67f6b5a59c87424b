"""Sums the credit of all of a step's trained tokens by position and by token, for each sign of the advantage.

A token's credit is the size of its factor in the loss: |A| times its credit weight times its loss weight.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import TokenIds
from megatron_dgpo.training.monitoring.text_samples import as_text

_PARTS = 10  # a position is one of this many equal parts of a response
_TOKENS_KEPT = 12  # for each of the two rankings
_SIGNS, _SUMS = ("positive", "negative"), ("count", "credit", "uniform")


class CreditSums:
    """Accumulates credit in a table of shape [position bins + vocabulary, signs, sums]: 7 MB for 152,000 token ids."""

    def __init__(self, vocab_size: int) -> None:
        self.table = torch.zeros(_PARTS + vocab_size, len(_SIGNS), len(_SUMS), dtype=torch.float64, device="cpu")
        self.pending: Tensor | None = None  # this stays on the device until the update ends

    def add(self, batch: MicroBatch, weight: Tensor) -> None:
        """Adds a micro-batch's credit to this update's sums. It uses no data-dependent shapes, to avoid a GPU sync."""
        if self.pending is None:
            self.pending = weight.new_zeros(self.table.shape, dtype=torch.float64)
        uniform = batch.advantage.abs().double() * batch.loss_weight
        sums = torch.stack([(uniform > 0).double(), uniform * weight, uniform], dim=1)
        parts = [torch.arange(length, device=weight.device) * _PARTS // length for length in batch.response_lengths]
        for row in (torch.cat(parts), _PARTS + batch.targets):
            self.pending.view(-1, len(_SUMS)).index_add_(0, len(_SIGNS) * row + (batch.advantage < 0), sums)

    def end_update(self, applied: bool) -> None:
        if applied and self.pending is not None:
            self.table += self.pending.cpu()
        self.pending = None

    def rows(self, world: World, decode: Callable[[TokenIds], str] | None) -> list[dict[str, Any]]:
        """Returns the step's row on rank 0, unless no token got any credit. Every rank must call it, once."""
        if world.size > 1:
            dist.reduce(self.table, dst=0, group=world.host_group)
        table = self.table.numpy()
        if world.rank or not table.any() or not np.isfinite(table).all():
            return []
        count, credit, uniform = table[_PARTS:].sum(axis=1).T
        seen = np.flatnonzero(count)
        rankings = (seen[np.argsort(-key[seen], kind="stable")[:_TOKENS_KEPT]] for key in (credit, credit - uniform))
        tokens = [
            {"id": n, "text": as_text(np.array([n], np.int32), decode)} | _named(table[_PARTS + n])
            for n in np.union1d(*rankings).tolist()
        ]
        return [{"positions": list(map(_named, table[:_PARTS])), "tokens": tokens}]


def _named(row: np.ndarray) -> dict[str, Any]:
    return {sign: dict(zip(_SUMS, sums, strict=True)) for sign, sums in zip(_SIGNS, row.tolist(), strict=True)}
