"""Builds a Megatron GPTModel of a given shape, whose forward pass returns the last hidden states."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import torch
import torch.nn.functional as F
from megatron.core.extensions.transformer_engine import HAVE_TE
from megatron.core.models.common.embeddings import RotaryEmbedding
from megatron.core.models.gpt import GPTModel
from megatron.core.tensor_parallel import layers as parallel_layers
from megatron.core.transformer.transformer_config import TransformerConfig
from torch import Tensor, nn

from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.batching.sizing import Sizing
from megatron_dgpo.models.files.families import megatron_settings
from megatron_dgpo.models.files.shape import CriticShape, ModelShape
from megatron_dgpo.models.mcore.layers import Packing, layer_spec
from megatron_dgpo.models.mcore.lora import add_adapters
from megatron_dgpo.models.mcore.process_groups import ProcessGroups
from megatron_dgpo.models.mcore.router import Router


@contextmanager
def _without_the_apex_check() -> Iterator[None]:
    """Turns off the check by which Megatron's output layer refuses fused gradient accumulation without Apex.

    That layer never runs here, and Transformer Engine's layers accumulate with kernels of their own.
    """
    available, parallel_layers._grad_accum_fusion_available = parallel_layers._grad_accum_fusion_available, True
    try:
        yield
    finally:
        parallel_layers._grad_accum_fusion_available = available


class HiddenStateModel(GPTModel):
    frequencies: Tensor
    """These are the rotary frequencies, for the micro-batches in which `PackedAttention` applies the embedding."""
    sizing: Sizing | None = None
    """This is set only if the activations of some layers are recomputed."""

    def forward(self, batch: MicroBatch) -> Tensor:
        if self.sizing:  # Megatron reads recompute_num_layers in each forward pass.
            kept = self.sizing.kept_layers(batch.size)
            self.config.recompute_num_layers = max(0, len(self.decoder.layers) - kept)
        # Megatron's rotary embedding starts every segment at position 0, which a response to a shared prompt does not.
        fused = self.config.transformer_impl == "transformer_engine" and not batch.shared_prompts
        self.position_embedding_type = "rope" if fused else "none"
        packing = Packing(batch, None if fused else self.frequencies, self.config.params_dtype, self.pg_collection.cp)
        return super().forward(batch.input_ids[None], None, None, packed_seq_params=packing)

    def _postprocess(self, hidden_states: Tensor, *_: Any, **__: Any) -> Tensor:
        """Skips the output layer, because the tiled head computes the logits from that layer's weight."""
        return hidden_states


class ValueHead(nn.Linear):
    def forward(self, states: Tensor) -> Tensor:
        return F.linear(states.float(), self.weight.float(), self.bias.float()).squeeze(1)


class ModelChunks(nn.ModuleList):
    """Holds this rank's model chunks in order, one for each virtual pipeline stage."""

    @property
    def config(self) -> TransformerConfig:
        return self[0].config

    @property
    def value_head(self) -> ValueHead:
        """Returns a critic's value head, which only the last stage has."""
        last: Any = self[-1]
        return last.value_head

    @property
    def head_weight(self) -> Tensor:
        """Returns the output layer's weight, [vocabulary shard, width], which only the last stage has."""
        last: Any = self[-1]
        tied = last.share_embeddings_and_output_weights
        return last.shared_embedding_or_output_weight() if tied else last.output_layer.weight


@_without_the_apex_check()
def build_model(
    shape: ModelShape, settings: ModelConfig, pg: ProcessGroups, sizing: Sizing | None = None, rows: int | None = None
) -> ModelChunks:
    """Builds this rank's part of the model, with uninitialised weights. `rows` replaces its padded vocabulary size."""
    recompute = sizing is not None and sizing.kept < sizing.layers
    config = transformer_config(shape, settings, pg, recompute)
    use_te = config.transformer_impl == "transformer_engine"
    rotary: dict[str, Any] = {
        "rotary_base": shape.rope_theta,
        "rope_scaling": shape.llama3_rope_factor is not None,
        "rope_scaling_factor": shape.llama3_rope_factor or 1.0,
    }
    model = ModelChunks()
    for number, stage in enumerate(range(pg.pipeline.rank(), pg.stages, pg.pipeline.size())):
        chunk = HiddenStateModel(
            config=config,
            transformer_layer_spec=layer_spec(config, shape.stage_layers(pg.stages)[stage]),
            vocab_size=rows or shape.padded_vocab_size(pg.tensor.size()),
            max_sequence_length=shape.max_positions,
            pre_process=stage == 0,
            post_process=stage == pg.stages - 1,
            share_embeddings_and_output_weights=shape.tied,
            # Megatron's unfused rotary embedding would copy the sequence lengths to the host in every layer.
            position_embedding_type="rope" if use_te else "none",
            vp_stage=number if pg.chunks > 1 else None,
            **rotary,
        )
        if isinstance(shape, CriticShape) and stage == pg.stages - 1:
            del chunk.output_layer
            chunk.value_head = ValueHead(shape.width, 1, dtype=config.params_dtype)
        rotation = chunk.rotary_pos_emb if use_te else RotaryEmbedding(shape.head_size, 1.0, **rotary)
        if shape.yarn:
            rotation.inv_freq = shape.yarn.stretch(rotation.inv_freq, shape.rope_theta)
        chunk.frequencies = rotation.inv_freq
        if shape.experts:
            for layer in chunk.decoder.layers:
                layer.mlp.router = Router(layer, shape, pg)
                # Otherwise, without expert parallelism, Megatron would not sum these gradients over the tensor ranks.
                for parameter in layer.mlp.experts.parameters():
                    parameter.allreduce = False
        if shape.lora:
            add_adapters(chunk, shape, pg)
        chunk.sizing = sizing if recompute else None
        model.append(chunk)
    # Megatron makes some parameters on the host, such as a router's, and would move them only when they are used.
    return model.to(pg.device)


def uses_transformer_engine(settings: ModelConfig, device: torch.device) -> bool:
    """Returns whether to use Transformer Engine. `auto` needs its fused attention, to avoid quadratic memory."""
    if settings.layer_spec == "auto":
        usable = HAVE_TE and device.type == "cuda" and settings.dtype == "bfloat16"
        return usable and (torch.cuda.get_device_capability(device) >= (9, 0) or find_spec("flash_attn") is not None)
    return settings.layer_spec == "transformer_engine"


def transformer_config(
    shape: ModelShape, settings: ModelConfig, pg: ProcessGroups, recompute: bool
) -> TransformerConfig:
    dtype, stages = getattr(torch, settings.dtype), pg.stages
    use_te = uses_transformer_engine(settings, pg.device)
    layout = [["decoder"] * count for count in shape.stage_layers(stages)]
    layout[0].insert(0, "embedding")
    layout[-1].append("loss")
    moe: dict[str, Any] = {}
    if shape.experts:
        moe = {
            "num_moe_experts": shape.experts.count,
            "moe_router_topk": shape.experts.active,
            "moe_router_pre_softmax": True,  # This is unused, but Megatron refuses the default with top-1.
            "moe_router_dtype": "fp32",
            "moe_router_load_balancing_type": "none",
            "moe_ffn_hidden_size": shape.ffn_width,
            "moe_grouped_gemm": use_te,
            # Without the fusion, atomic bf16 adds sum a token's experts in a different order in every pass.
            "moe_permute_fusion": use_te and pg.device.type == "cuda",
            "expert_model_parallel_size": pg.expert.size(),
            "expert_tensor_parallel_size": 1,
        }
    return TransformerConfig(
        **megatron_settings(shape),
        # Megatron's default of 0.1 would make the policy differ from the one that sampled.
        hidden_dropout=0.0,
        attention_dropout=0.0,
        params_dtype=dtype,
        pipeline_dtype=dtype,
        bf16=dtype == torch.bfloat16,
        # perform_initialization=False would also skip marking the tensor-parallel weights, and spoil the gradient norm.
        init_method=_leave_unset,
        embedding_init_method=_leave_unset,
        output_layer_init_method=_leave_unset,
        tensor_model_parallel_size=pg.tensor.size(),
        sequence_parallel=pg.sequence_parallel,
        context_parallel_size=pg.context.size(),
        pipeline_model_parallel_size=pg.pipeline.size(),
        virtual_pipeline_model_parallel_size=pg.chunks if pg.chunks > 1 else None,
        overlap_p2p_comm=pg.chunks > 1,  # With batched P2P, two ranks would confuse the two directions.
        batch_p2p_comm=pg.chunks == 1,
        batch_p2p_sync=False,
        pipeline_model_parallel_layout=layout if stages > 1 else None,
        deallocate_pipeline_outputs=pg.chunks == 1,  # Megatron 0.16 would free an output that is being sent.
        variable_seq_lengths=True,
        moe_token_dispatcher_type="alltoall",  # Megatron refuses the default with variable sequence lengths.
        calculate_per_token_loss=True,  # Megatron then only sums gradients, and the loss does the dividing.
        recompute_granularity="full" if recompute else None,
        recompute_method="block" if recompute else None,
        recompute_num_layers=1 if recompute else None,
        transformer_impl="transformer_engine" if use_te else "local",
        apply_rope_fusion=use_te,
        bias_activation_fusion=use_te,
        gradient_accumulation_fusion=use_te and not shape.lora,
        **moe,
    )


def _leave_unset(weight: Tensor) -> Tensor:
    return weight
