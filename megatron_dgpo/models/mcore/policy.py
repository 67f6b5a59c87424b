"""The policy is a trainable model whose log-probabilities come from the tiled, vocabulary-parallel head."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from megatron_dgpo.algorithm.head.passes import GradientSink
from megatron_dgpo.algorithm.head.stats import HeadStats, head_stats
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.batches import make_batches
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.batching.shared_prompts import LEAST_SAVING
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.mcore.layers import can_share_prompts
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.models.mcore.reference import Reference
from megatron_dgpo.models.mcore.router import Router
from megatron_dgpo.models.mcore.schedule import response_states, run_pipeline, whole_responses
from megatron_dgpo.models.mcore.trainable import TrainableModel
from megatron_dgpo.samples import WeightedSample


class HeadGradients(NamedTuple):
    """Says which token statistics a loss differentiates, and their coefficients if the loss is linear in them."""

    names: frozenset[str] = frozenset()
    """These statistics get a gradient, beside `logprob`."""
    linear: Mapping[str, float] | None = None
    """If each token's loss is a sum of statistics times constants, these are the constants. The head is then faster."""


_ONLY_LOGPROB = HeadGradients()


class Policy(TrainableModel):
    def __init__(self, folder: ModelFolder, config: Config, pg: ProcessGroups) -> None:
        super().__init__(folder, config, pg)
        self.reverse_kl = config.algorithm.divergence == "reverse_kl"
        self.head_options: dict[str, Any] = {
            "vocab_size": folder.shape.vocab_size,
            "temperature": config.rollout.temperature,
            "group": pg.tensor,
        }
        shares = config.train.share_prompts and can_share_prompts(self.model.config, pg.device)
        self.least_saving = LEAST_SAVING if shares else None
        self.routers = [module for module in self.model.modules() if isinstance(module, Router)]
        for router in self.routers:
            router.records, router.replays = True, config.train.router_replay

    def _head_weight(self) -> Any:
        """Returns the head's weight once its all-gather is done. Megatron's output layer would wait, but never runs."""
        weight = self.model.head_weight
        if self.overlap and weight.requires_grad:
            self.ddp[-1].param_to_bucket_group[weight].finish_param_sync()
        return weight

    def _sink(self, weight: Any) -> GradientSink:
        def stand_in() -> Tensor | None:
            if self.shape.tied and self.pg.stages == 1:  # the embedding's own gradient is still to be added
                return None
            weight.grad_added_to_main_grad = True
            return torch.empty_like(weight)  # Megatron needs a gradient with overlap, but never reads it

        return GradientSink(weight.main_grad, stand_in)

    def stats(self, batch: MicroBatch, states: Tensor, weight: Tensor, theirs: Any, **options: Any) -> HeadStats:
        """Returns statistics for whole responses. Context-parallel ranks exchange these, and never the logits."""
        stats = head_stats(states, weight, theirs, batch.targets[batch.own], **options | self.head_options)
        if self.pg.context.size() == 1:
            return stats
        return HeadStats(*whole_responses([*vars(stats).values()], batch, self.pg))

    def expert_load(self, batches: Sequence[MicroBatch]) -> dict[str, float]:
        """Returns the expert load metrics of batches that have been trained on. Every rank must call it."""
        if not self.shape.experts:
            return {}
        load = torch.zeros(self.shape.layers, self.shape.experts.count, dtype=torch.int64, device=self.pg.device)
        for router in self.routers:
            load[router.layer] = sum(map(router.load, batches))
        torch.distributed.all_reduce(load)
        return {
            "experts/load_max": (load.amax(1) / load.double().mean(1)).max().item(),
            "experts/unused": (load == 0).double().mean().item(),
        }

    def pack(self, members: Sequence[WeightedSample]) -> list[MicroBatch]:
        """Packs this rank's share of the samples into micro-batches."""
        return make_batches(members, self.shape, self.sizing, self.pg.batch_layout, self.least_saving)

    def keep_old_logprobs(self, batches: Sequence[MicroBatch]) -> None:
        def keep(batch: MicroBatch, stats: HeadStats) -> None:
            batch.old_logprob = stats.logprob

        self.forward(batches, None, keep)

    def forward(
        self, batches: Sequence[MicroBatch], reference: Reference | None, keep: Callable[[MicroBatch, HeadStats], None]
    ) -> None:
        """Runs a forward pass without gradients. The last stage calls `keep` with each batch's statistics."""

        def head(batch: MicroBatch, hidden: Tensor) -> None:
            keep(batch, self._project(batch, hidden, reference))

        run_pipeline(self.ddp, batches, head, self.pg, backward=False)

    def backward(
        self,
        batches: Sequence[MicroBatch],
        reference: Reference | None,
        loss: Callable[[MicroBatch, HeadStats], Tensor],
        wanted: HeadGradients = _ONLY_LOGPROB,
    ) -> None:
        """Accumulates the gradient of `loss`, summed over the batches of every data-parallel rank."""
        self.accumulate(batches, lambda batch, hidden: loss(batch, self._project(batch, hidden, reference, wanted)))

    def _project(
        self, batch: MicroBatch, hidden: Tensor, reference: Reference | None, wanted: HeadGradients = _ONLY_LOGPROB
    ) -> HeadStats:
        states, weight = response_states(hidden, batch, self.pg), self._head_weight()
        theirs = reference.take_projection(batch) if reference else None
        sink = self._sink(weight) if torch.is_grad_enabled() and weight.requires_grad else None
        options: dict[str, Any] = {"sink": sink, "differentiate": wanted.names}
        if reference:
            options |= {"with_kl": self.reverse_kl, "ref_vocab_size": reference.shape.vocab_size}
        if wanted.linear:
            options["upstream"] = {name: batch.loss_weight[batch.own] * x for name, x in wanted.linear.items()}
        return self.stats(batch, states, weight, theirs, **options)
