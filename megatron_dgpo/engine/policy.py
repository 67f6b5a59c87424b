"""The policy: a trained model under the tiled head."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from megatron_dgpo.batching.batches import make_batches
from megatron_dgpo.batching.microbatch import MicroBatch
from megatron_dgpo.config.schema import Config
from megatron_dgpo.engine.groups import Groups
from megatron_dgpo.engine.reference import Reference
from megatron_dgpo.engine.schedule import response_states, run_pipeline
from megatron_dgpo.engine.trained import Trained
from megatron_dgpo.head.passes import GradientSink
from megatron_dgpo.head.stats import HeadStats, head_stats
from megatron_dgpo.model_files.folder import ModelFolder
from megatron_dgpo.samples import WeightedSample


class Policy(Trained):
    def __init__(self, folder: ModelFolder, config: Config, groups: Groups) -> None:
        super().__init__(folder, config, groups)
        self.reverse_kl = config.algorithm.divergence == "reverse_kl"
        self.head_options: dict[str, Any] = {
            "vocab_size": folder.shape.vocab_size,
            "temperature": config.rollout.temperature,
            "group": groups.tensor,
        }

    def _head_weight(self) -> Any:
        """Megatron awaits a parameter's gather when its module runs, and the output layer never does."""
        weight = self.model.head_weight
        if self.overlap:
            self.ddp[-1].param_to_bucket_group[weight].finish_param_sync()
        return weight

    def _sink(self, weight: Any) -> GradientSink:
        def stand_in() -> Tensor | None:
            if self.shape.tied and self.groups.stages == 1:  # the embedding's own gradient is still to be added
                return None
            weight.grad_added_to_main_grad = True
            return torch.empty_like(weight)  # never read; with overlap, Megatron insists on one

        return GradientSink(weight.main_grad, stand_in)

    def pack(self, members: Sequence[WeightedSample]) -> list[MicroBatch]:
        """This rank's share."""
        return make_batches(members, self.shape, self.sizing, self.groups.split)

    def keep_old_logprobs(self, batches: Sequence[MicroBatch]) -> None:
        def keep(batch: MicroBatch, hidden: Tensor) -> None:
            states = response_states(hidden, batch, self.groups)
            batch.old_logprob = head_stats(
                states, self._head_weight(), None, batch.targets, **self.head_options
            ).logprob

        run_pipeline(self.ddp, batches, keep, self.groups, backward=False)

    def backward(
        self,
        batches: Sequence[MicroBatch],
        reference: Reference | None,
        loss: Callable[[MicroBatch, HeadStats], Tensor],
    ) -> None:
        """Leave in the buffers the gradient of `loss`, summed over the batches of every data-parallel rank."""

        def head(batch: MicroBatch, hidden: Tensor) -> Tensor:
            states, weight = response_states(hidden, batch, self.groups), self._head_weight()
            theirs = reference.take_projection(batch) if reference else None
            options: dict[str, Any] = {
                "with_kl": self.reverse_kl and bool(reference),
                "sink": self._sink(weight),
            } | self.head_options
            return loss(batch, head_stats(states, weight, theirs, batch.targets, **options))

        self.accumulate(batches, head)
