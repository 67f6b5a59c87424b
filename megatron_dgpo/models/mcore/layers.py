"""Provides the layer spec: Transformer Engine's, or Megatron's torch-native one with our norm and attention."""

from functools import partial
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from megatron.core.models.gpt import gpt_layer_specs
from megatron.core.packed_seq_params import PackedSeqParams
from megatron.core.tensor_parallel import gather_from_sequence_parallel_region
from megatron.core.transformer.transformer_block import TransformerBlockSubmodules
from megatron.core.transformer.transformer_config import TransformerConfig
from torch import Tensor, nn
from torch.nn.attention.bias import causal_lower_right

from megatron_dgpo.models.batching.context import parts_of, visible_keys
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.mcore.shared_attention import SharedPromptAttention, attention_calls
from megatron_dgpo.models.mcore.varlen_attention import VarlenAttention


class Packing(PackedSeqParams):
    """Extends Megatron's `PackedSeqParams` with what our modules need, which is computed once for all layers."""

    def __init__(
        self, batch: MicroBatch, frequencies: Tensor | None, dtype: torch.dtype, context: dist.ProcessGroup
    ) -> None:
        longest = max(batch.sequence_lengths)
        super().__init__(
            qkv_format="thd",
            cu_seqlens_q=batch.cu_seqlens,
            cu_seqlens_kv=batch.cu_seqlens,
            max_seqlen_q=longest,
            max_seqlen_kv=longest,
        )
        self.batch, self.context = batch, context
        self.shared = attention_calls(batch) if batch.shared_prompts else None
        if frequencies is None:  # Transformer Engine does its own rotary embedding and context parallelism.
            return
        angles = batch.position_ids[:, None, None] * frequencies
        self.cos = angles.cos().repeat(1, 1, 2).to(dtype)
        self.sin = torch.cat([-angles.sin(), angles.sin()], -1).to(dtype)
        # Each query chunk attends to its sequence so far. The lengths stay on the host, to avoid a device sync.
        place = batch.sequence_lengths, context.rank(), context.size()
        queries = [part.stop - part.start for part in parts_of(*place)]
        keys = [part.stop - part.sequence for part in parts_of(*place)]
        cu_seqlens_q = cu_seqlens_k = batch.cu_seqlens
        if context.size() > 1:
            self.visible = _to_device(visible_keys(*place), batch.input_ids)
            cu_seqlens_q, cu_seqlens_k = (_to_device([0, *accumulate(x)], batch.cu_seqlens) for x in (queries, keys))
        self.varlen = VarlenAttention(queries, keys, cu_seqlens_q, cu_seqlens_k, causal=True)

    def rotate(self, heads: Tensor) -> Tensor:
        """Applies the rotary embedding to `heads`, which is [tokens, heads, size]."""
        return heads * self.cos + heads.roll(heads.shape[-1] // 2, -1) * self.sin


def _to_device(values: Any, like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, pin_memory=like.is_cuda).to(like.device, non_blocking=True)


class RMSNorm(nn.Module):
    """Replaces Megatron's torch norm, which refuses sequence parallelism. Megatron sums this weight's gradient."""

    def __init__(self, config: TransformerConfig, hidden_size: int, eps: float, **_: Any) -> None:
        super().__init__()
        self.eps = eps
        self.weight = nn.Parameter(torch.ones(hidden_size, dtype=config.params_dtype))
        self.weight.sequence_parallel = config.sequence_parallel  # type: ignore[attr-defined]

    def forward(self, states: Tensor) -> Tensor:
        return F.rms_norm(states, self.weight.shape, self.weight, self.eps)


class PackedAttention(nn.Module):
    """Applies the rotary embedding and causal attention to packed sequences, which Megatron's own module refuses.

    Context-parallel ranks exchange keys and values instead of heads, so any number of them works with any model.
    """

    def __init__(self, config: TransformerConfig, *_: Any, **__: Any) -> None:
        super().__init__()
        self.scale = config.softmax_scale

    def forward(
        self, query: Tensor, key: Tensor, value: Tensor, *_: Any, packed_seq_params: Packing, **__: Any
    ) -> Tensor:
        """Takes query [tokens, heads, size], and key and value [tokens, kv heads, size]. Returns query's shape."""
        packing = packed_seq_params
        query, key = packing.rotate(query), packing.rotate(key)
        if packing.shared:
            return SharedPromptAttention.apply(query, key, value, *packing.shared, self.scale)
        if packing.context.size() > 1:
            gathered = gather_from_sequence_parallel_region(torch.stack([key, value], 1), group=packing.context)
            key, value = (x.index_select(0, packing.visible) for x in gathered.unbind(1))
        if has_flash_attention(query):  # One call covers all chunks. Its causal mask is aligned to the last key.
            return packing.varlen.forward(query, key, value, self.scale)[0]
        if query.is_cuda:  # With grouped queries, fp32 would fall back to the kernel that needs quadratic memory.
            key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], dim=1) for x in (key, value))
        sizes = (query, packing.varlen.queries), (key, packing.varlen.keys), (value, packing.varlen.keys)
        parts = zip(*(x.transpose(0, 1)[None].split(lengths, dim=2) for x, lengths in sizes), strict=True)
        return torch.cat([_attend(q, k, v, self.scale)[0].transpose(0, 1) for q, k, v in parts])


def _with_shared_prompts(fused: Any) -> type:
    """Extends Transformer Engine's attention, which cannot give a log-sum-exp, to micro-batches with shared prompts."""

    class Attention(fused):
        def __init__(self, config: TransformerConfig, *args: Any, **options: Any) -> None:
            super().__init__(config, *args, **options)
            self.native = PackedAttention(config)

        def forward(self, *args: Any, packed_seq_params: Packing, **options: Any) -> Tensor:
            attention = self.native if packed_seq_params.shared else super().forward
            return attention(*args, packed_seq_params=packed_seq_params, **options)

    return Attention


def _attend(query: Tensor, key: Tensor, value: Tensor, scale: float) -> Tensor:
    """Computes causal attention on [1, heads, tokens, size]. The last query is aligned with the last key."""
    queries, keys = query.shape[2], key.shape[2]
    attention = partial(F.scaled_dot_product_attention, scale=scale, enable_gqa=query.shape[1] > key.shape[1])
    if queries == keys:
        return attention(query, key, value, is_causal=True)
    if query.is_cuda:
        bias = causal_lower_right(0, 0)  # This is a tensor, so the real sizes would allocate queries x keys.
        bias.seq_len_q, bias.seq_len_kv = queries, keys
        return attention(query, key, value, bias)
    # The CPU kernel needs a mask. With the queries reversed, it depends only on row + column, so a vector holds it.
    mask = F.pad(query.new_zeros(keys), (0, queries), value=-torch.inf).as_strided((queries, keys), (1, 1))
    return attention(query.flip(2), key, value, mask).flip(2)


def has_flash_attention(query: Tensor) -> bool:
    suits = query.is_cuda and query.dtype == torch.bfloat16 and query.shape[-1] % 8 == 0 and query.shape[-1] <= 256
    return suits and torch.cuda.get_device_capability(query.device) >= (8, 0)


def can_share_prompts(config: TransformerConfig, device: torch.device) -> bool:
    """Returns whether a model can share prompts. That needs FlashAttention on a GPU, and no context parallelism."""
    heads = torch.empty(0, config.kv_channels, dtype=config.params_dtype, device=device)
    return config.context_parallel_size == 1 and (not heads.is_cuda or has_flash_attention(heads))


def layer_spec(config: TransformerConfig, layers: int) -> Any:
    """Returns the spec for a pipeline stage that has `layers` layers."""
    options = {
        "qk_layernorm": config.qk_layernorm,
        "num_experts": config.num_moe_experts,
        "moe_grouped_gemm": config.moe_grouped_gemm,
    }
    if config.transformer_impl == "transformer_engine":
        spec = gpt_layer_specs.get_gpt_layer_with_transformer_engine_spec(**options)
        attention = spec.submodules.self_attention.submodules
        attention.core_attention = _with_shared_prompts(attention.core_attention)
        return spec
    spec = gpt_layer_specs.get_gpt_layer_local_spec(**options)
    layer, attention = spec.submodules, spec.submodules.self_attention.submodules
    layer.input_layernorm = layer.pre_mlp_layernorm = RMSNorm
    attention.core_attention = PackedAttention
    if config.qk_layernorm:
        attention.q_layernorm = attention.k_layernorm = RMSNorm
    return TransformerBlockSubmodules(layer_specs=[spec] * layers, layer_norm=RMSNorm)
