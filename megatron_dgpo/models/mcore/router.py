"""Implements an fp32 MoE router with router replay, which sends each token to the experts that it used before.

Rounding, or one update, is enough to change a token's experts, and with them its probability. So the ratio of the new
probability to the old is meaningful only if both passes use the same experts. The experts' weights still come from
the current router, which therefore learns. The routes travel in the micro-batch, so no schedule can mix them up.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.mcore.process_groups import ProcessGroups


class Router(nn.Module):
    """Replaces Megatron's router, and takes over its weight."""

    def __init__(self, layer: Any, shape: ModelShape, pg: ProcessGroups) -> None:
        super().__init__()
        assert shape.experts
        self.weight, self.layer = layer.mlp.router.weight, layer.layer_number - 1
        self.experts, self.layers, self.pg = shape.experts, shape.layers, pg
        self.records = self.replays = False  # The policy turns these on for its routers.
        layer.register_forward_pre_hook(self._note_batch, with_kwargs=True)

    def _note_batch(self, _layer: nn.Module, _arguments: Any, options: dict[str, Any]) -> None:
        """Remembers the micro-batch. Megatron passes the same `packed_seq_params` when it recomputes a layer."""
        self.batch: MicroBatch = options["packed_seq_params"].batch

    def forward(self, states: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        """Takes [tokens, 1, width]. Returns each expert's weight and whether it was chosen, both [tokens, experts]."""
        logits = F.linear(states.flatten(0, 1).float(), self.weight.float())
        routes = self._routes(logits.detach()).long()
        normalised = self.experts.normalised
        weights = logits.gather(1, routes).softmax(1) if normalised else logits.softmax(1).gather(1, routes)
        chosen = torch.zeros_like(logits, dtype=torch.bool).scatter_(1, routes, True)
        return torch.zeros_like(logits).scatter(1, routes, weights), chosen

    def _routes(self, logits: Tensor) -> Tensor:
        """Returns the indices of each token's experts, [tokens, active]."""
        batch = self.batch
        if self.replays and self.layer in batch.routes:
            return batch.routes[self.layer]
        routes = logits.topk(self.experts.active).indices.to(torch.uint8 if self.experts.count <= 256 else torch.int16)
        if self.replays and any(sample.routes is not None for sample in batch.samples):
            sampled = torch.from_numpy(self._sampled(batch)).to(logits.device)
            routes = torch.where(sampled < 0, routes, sampled).to(routes.dtype)
        if self.records:
            batch.routes[self.layer] = routes
        return routes

    def _sampled(self, batch: MicroBatch) -> np.ndarray:
        """Returns the rollout engine's routes for this rank's tokens, with -1 where it reported none."""
        active = self.experts.active
        known = [
            np.full((one.input_length, active), -1, np.int16)
            if one.routes is None
            else one.routes.reshape(-1, self.layers, active)[:, self.layer]
            for one in batch.samples
        ]
        return np.concatenate([*known, np.full((1, active), -1, np.int16)])[self._local(batch.sources)]

    def _local(self, values: np.ndarray) -> np.ndarray:
        return np.split(values, self.pg.sequence_parts)[self.pg.tensor.rank()]

    def load(self, batch: MicroBatch) -> Tensor:
        """Counts this rank's tokens for each expert, as [experts]. A shared prompt counts once for each response."""
        repeats = self._local(batch.repeats)
        real = torch.from_numpy(np.arange(len(repeats)).repeat(repeats)).to(self.pg.device)
        return batch.routes[self.layer][real].flatten().bincount(minlength=self.experts.count)
