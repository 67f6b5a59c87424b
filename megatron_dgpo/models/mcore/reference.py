"""Runs the frozen reference model."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.weight_map import full_map
from megatron_dgpo.models.mcore.gpt import build_model
from megatron_dgpo.models.mcore.lora import LoraLayer
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.models.mcore.router import Router
from megatron_dgpo.models.mcore.schedule import response_states, run_pipeline
from megatron_dgpo.models.mcore.trainable import TrainableModel
from megatron_dgpo.models.mcore.weights import load_weights, locate


class Reference:
    def __init__(
        self,
        source: "ModelFolder | TrainableModel | Reference",
        settings: ModelConfig,
        pg: ProcessGroups,
        policy: ModelShape,
    ) -> None:
        """Loads the weights from a folder, or copies them from a model of the same layout and any `settings`.

        The vocabulary is cut or padded to the policy's, so that each rank holds the same rows of both heads.
        """
        self.pg, rows = pg, policy.padded_vocab_size(pg.tensor.size())
        self.shape: ModelShape = replace(source.shape, vocab_size=min(source.shape.vocab_size, policy.vocab_size))
        self.model = build_model(self.shape, settings, pg, rows=rows).requires_grad_(False).eval()
        self.reference_adapter: dict[Tensor, Tensor] = {}
        """This maps each of the policy's LoRA matrices to the reference's. Only a moving `SharedReference` has any."""
        if not isinstance(source, TrainableModel | Reference):
            load_weights(self.model, source if source.shape == self.shape else replace(source, shape=self.shape), pg)
            return
        places = (locate(one.model, self.shape, pg, full_map(self.shape)) for one in (self, source))
        reference_adapter = source.reference_adapter if isinstance(source, Reference) else {}
        for (*_, ours), (*_, theirs) in zip(*places, strict=True):
            if ours is not None and theirs is not None:
                ours.copy_(reference_adapter.get(theirs, theirs).detach())

    def own_tensors(self) -> list[Tensor]:
        """Returns the reference's weights that the policy does not share, ordered like the policy's trained ones."""
        return list(self.model.parameters())

    def forward(self, batches: Sequence[MicroBatch]) -> None:
        """Stores the last hidden states in each batch. With sequence parallelism, a rank keeps only its part."""

        def keep(batch: MicroBatch, hidden: Tensor) -> None:
            batch.ref_hidden = hidden

        run_pipeline(list(self.model), batches, keep, self.pg, backward=False)

    def take_projection(self, batch: MicroBatch) -> tuple[Tensor, Tensor]:
        """Removes and returns the batch's hidden states [local tokens, width], with the head weight [shard, width]."""
        assert batch.ref_hidden is not None, "call forward() first"
        hidden, batch.ref_hidden = batch.ref_hidden, None
        return response_states(hidden, batch, self.pg), self.model.head_weight


class SharedReference(Reference):
    """Uses a LoRA policy's model as the reference, with the adapter off. A moving reference has a second adapter."""

    def __init__(self, policy: TrainableModel, moves: bool) -> None:
        self.model, self.pg = policy.model, policy.pg
        self.shape = policy.shape if moves else policy.shape.base
        self.reference_adapter = {
            matrix: torch.zeros_like(matrix) if name.endswith("_B") else matrix.detach().clone()
            for name, matrix in policy.model.named_parameters()
            if moves and matrix.requires_grad
        }
        self.layers = [module for module in self.model.modules() if isinstance(module, LoraLayer)]
        self.routers = [module for module in self.model.modules() if isinstance(module, Router)]

    def own_tensors(self) -> list[Tensor]:
        return list(self.reference_adapter.values())

    def forward(self, batches: Sequence[MicroBatch]) -> None:
        """Runs with the reference's adapter. Router replay is off, so that the policy's routes are not used or lost."""
        modes = [(router.records, router.replays) for router in self.routers]
        for router in self.routers:
            router.records = router.replays = False
        for layer in self.layers:
            layer.reference_adapter = self.reference_adapter
        try:
            super().forward(batches)
        finally:
            for layer in self.layers:
                layer.reference_adapter = None
            for router, (records, replays) in zip(self.routers, modes, strict=True):
                router.records, router.replays = records, replays
