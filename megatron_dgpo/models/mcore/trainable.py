"""Trains a model with Megatron's DDP and distributed optimizer."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from megatron.core.distributed import DistributedDataParallel, DistributedDataParallelConfig, finalize_model_grads
from megatron.core.optimizer import OptimizerConfig, get_megatron_optimizer
from torch import Tensor

from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.batching.sizing import sizing_for
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.models.files.merging import Adapter
from megatron_dgpo.models.files.weight_map import adapter_map, trained_map, weight_map
from megatron_dgpo.models.mcore.dither import dither
from megatron_dgpo.models.mcore.gpt import build_model
from megatron_dgpo.models.mcore.pieces import pieces
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.models.mcore.schedule import run_pipeline
from megatron_dgpo.models.mcore.weights import load_weights, locate, read_shards, stream_weights

_MOMENTS = ("exp_avg", "exp_avg_sq")


class TrainableModel:
    """Holds a model with its optimizer. Every rank must call each method, because they run collectives."""

    prefix = ""
    """The names of its tensors in a checkpoint begin with this."""

    def __init__(self, folder: ModelFolder, config: Config, pg: ProcessGroups) -> None:
        train = config.train
        self.folder, self.pg, self.shape, self.grad_clip = folder, pg, folder.shape, train.grad_clip
        layers = max(folder.shape.stage_layers(pg.stages))
        self.sizing = sizing_for(train.max_tokens_per_microbatch, layers, train.recompute, pg.layout)
        self.model = build_model(folder.shape, config.model, pg, self.sizing)
        load_weights(self.model, folder, pg)  # This must happen before the optimizer copies them to fp32.
        self.overlap = config.parallel.overlap and pg.layout.copies() > 1
        self.param_sync_pending = False
        overlap = dict.fromkeys(("overlap_grad_reduce", "overlap_param_gather"), self.overlap)
        sharding = DistributedDataParallelConfig(use_distributed_optimizer=True, grad_reduce_in_fp32=True, **overlap)
        self.ddp = [
            DistributedDataParallel(self.model.config, sharding, chunk, disable_bucketing=number > 0)
            for number, chunk in enumerate(self.model)
        ]
        self.model.config.finalize_model_grads_func = _sum_gradients
        settings = OptimizerConfig(
            optimizer="adam",
            lr=train.lr,
            weight_decay=train.weight_decay,
            adam_beta1=train.betas[0],
            adam_beta2=train.betas[1],
            bf16=self.model.config.bf16,
            params_dtype=self.model.config.params_dtype,
            use_distributed_optimizer=True,
        )
        self.optimizer = get_megatron_optimizer(settings, self.ddp, use_gloo_process_groups=False)
        for group in self.optimizer.param_groups:  # Megatron gives norms and biases a wd_mult of 0.
            group["weight_decay"] = train.weight_decay * (1 if train.decay_norms_and_biases else group["wd_mult"])
        self.optimizers = self.optimizer.chained_optimizers  # The experts have their own, over other ranks.
        self.adams = [one.optimizer for one in self.optimizers]
        for adam in self.adams:
            if isinstance(adam, torch.optim.AdamW):  # This is Megatron's fallback. Unfused, it makes several passes.
                for group in adam.param_groups:
                    group["fused"] = True
        self.main_params = [master for one in self.optimizers for master in one.get_parameters()]
        for one in self.optimizers:
            for master in one.get_parameters():  # The moments must exist before a checkpoint is loaded.
                one.optimizer.state[master].update({name: torch.zeros_like(master) for name in _MOMENTS})
        self._set_update_count(0)
        if self.model.config.bf16 and (self.shape.lora or not folder.in_bfloat16):
            # Main parameters copied from bf16 would lose the checkpoint's precision, and would all have to move
            # half a bf16 step before any weight moved.
            for parameter, exact in read_shards(self.model, folder, pg, trained_map(self.shape)):
                if owned := self.owned_state(parameter):
                    start, master = owned[0], owned[1]["master"].detach()
                    master.copy_(exact.flatten()[start : start + len(master)])
        elif self.model.config.bf16 and train.dither_masters:
            self._dither(config.seed)

    @torch.no_grad()
    def _dither(self, seed: int) -> None:
        for entry, _, parameter in locate(self.model, self.shape, self.pg):
            if parameter is not None and (owned := self.owned_state(parameter)):
                master = owned[1]["master"].detach()
                for box, data in pieces(entry, parameter.shape, master, owned[0], self.shape, self.pg):
                    dither(data, box.corner, box.whole, f"{seed} {self.prefix}{box.key}")

    def owned_state(self, parameter: Tensor) -> tuple[int, dict[str, Tensor]] | None:
        """Returns this rank's optimizer shard of `parameter`: its flat offset, and its fp32 weights and moments."""
        for sharded, adam in zip(self.optimizers, self.adams, strict=True):
            if parameter in sharded.model_param_group_index_map:
                group, order = sharded.model_param_group_index_map[parameter]
                master = adam.param_groups[group]["params"][order]
                moments = {name: adam.state[master][name] for name in _MOMENTS}
                return sharded._get_model_param_range_map(parameter)["param"].start, {"master": master} | moments
        return None

    @torch.no_grad()
    def adopt_loaded_state(self, updates: int) -> None:
        """Updates the model's weights and Adam's step count after the tensors of `owned_state` were overwritten."""
        self._set_update_count(updates)
        for sharded in self.optimizers:
            sharded._copy_main_params_to_model_params()
        self._sync_params()

    def _sync_params(self) -> None:
        for chunk in self.ddp:
            chunk.start_param_sync(force_sync=True)
        self.param_sync_pending = False

    def _set_update_count(self, updates: int) -> None:
        """Sets Adam's step count: for each parameter in torch, and for each group in Transformer Engine and Apex."""
        self.updates = updates
        for adam in self.adams:
            for group in adam.param_groups:
                if isinstance(adam, torch.optim.AdamW):
                    for master in group["params"]:
                        adam.state[master]["step"] = master.new_tensor(float(updates))
                else:
                    group["step"] = updates

    def optimizer_tensors(self) -> list[Tensor]:
        """Returns Adam's moments and, in bf16, the main parameters. In fp32 those are the model's own weights."""
        moments = [state[name] for adam in self.adams for state in adam.state.values() for name in _MOMENTS]
        return moments + self.main_params if self.model.config.bf16 else moments

    def resting_parameters(self) -> Iterator[Tensor]:
        """Finishes any all-gather of updated weights, and returns the parameters."""
        if self.param_sync_pending:  # With overlap, the all-gather waits for the next forward pass.
            self._sync_params()
        return self.model.parameters()

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        """Yields the whole model under Hugging Face names, with any adapter merged into it."""
        self.resting_parameters()
        base = stream_weights(self.model, self.shape, self.pg, entries=weight_map(self.shape))
        return self._merged(base) if self.shape.lora else base

    def _merged(self, base: Iterator[tuple[str, Tensor]]) -> Iterator[tuple[str, Tensor]]:
        yield from self.adapter().merged(base)  # Like the base, the adapter is gathered only on the ranks that read.

    def adapter(self) -> Adapter:
        """Gathers the whole adapter. Call `weights` or `resting_parameters` first."""
        assert self.folder.adapter
        tensors = stream_weights(self.model, self.shape, self.pg, entries=adapter_map(self.shape))
        return replace(self.folder.adapter, tensors=dict(tensors))

    def gradients(self) -> Iterator[tuple[str, Tensor]]:
        """Yields whole gradients under Hugging Face names, for checks. Call it between `backward` and `step`."""

        def whole(parameter: Any) -> Tensor:
            # After the reduce-scatter, a rank holds the true sum only for the part that it optimises.
            gradient = torch.zeros_like(parameter.main_grad)
            if owned := self.owned_state(parameter):
                part = slice(owned[0], owned[0] + len(owned[1]["master"]))
                gradient.view(-1)[part] = parameter.main_grad.view(-1)[part]
            torch.distributed.all_reduce(gradient, group=self.pg.copies(parameter))
            return gradient

        return stream_weights(self.model, self.shape, self.pg, whole, trained_map(self.shape))

    def accumulate(self, batches: Sequence[MicroBatch], loss: Callable[[MicroBatch, Tensor], Tensor]) -> None:
        """Fills the gradient buffers with the gradient of `loss(batch, hidden)`, summed over all ranks' batches."""
        for chunk in self.ddp:
            chunk.zero_grad_buffer()
        self.optimizer.zero_grad()
        # With overlap, this delays the reduction until the last micro-batch. It is set only for this pass, because a
        # forward-only schedule never exits the context, and collecting it could start a later reduction early.
        holds = [chunk.no_sync for chunk in self.ddp]
        self.model.config.no_sync_func = holds if len(holds) > 1 else holds[0]
        run_pipeline(self.ddp, batches, loss, self.pg, backward=True)
        self.model.config.no_sync_func = None

    @torch.no_grad()
    def step(self, lr: float) -> float:
        """Clips and applies the gradient, and returns its norm before clipping. A non-finite norm skips the update.

        Megatron's own `step` checks for overflow only under fp16 loss scaling, so this calls its parts one by one.
        """
        self.optimizer.prepare_grads()
        norm = float(self.optimizer.get_grad_norm())  # All ranks get the same norm, so they decide alike.
        if math.isfinite(norm):
            for group in self.optimizer.param_groups:
                group["lr"] = lr
            if (factor := self.grad_clip / (norm + 1e-6)) < 1 and self.main_params:
                torch._foreach_mul_([master.grad for master in self.main_params], factor)
            self.optimizer.step_with_ready_grads()
            self.updates += 1
            self.param_sync_pending = self.overlap
        return norm


def _sum_gradients(model: list[Any], _token_count: Tensor, **options: Any) -> None:
    """Sums the gradients over the ranks. Megatron would also divide them if it were given the token count."""
    finalize_model_grads(model, None, **options)
