"""The layer spec: Transformer Engine's, or Megatron's torch-native one with the two modules that it lacks."""

from typing import Any, cast

import torch
import torch.nn.functional as F
from megatron.core.models.gpt import gpt_layer_specs
from megatron.core.packed_seq_params import PackedSeqParams
from megatron.core.transformer.transformer_block import TransformerBlockSubmodules
from megatron.core.transformer.transformer_config import TransformerConfig
from torch import Tensor, nn
from torch.nn.attention.varlen import varlen_attn

from megatron_dgpo.batching.microbatch import MicroBatch


class Packing(PackedSeqParams):
    """Megatron's description of packed sequences, plus their lengths on the host, where reading them costs no sync."""

    def __init__(self, batch: MicroBatch, frequencies: Tensor | None, dtype: torch.dtype) -> None:
        longest = max(batch.sequence_lengths)
        super().__init__(
            qkv_format="thd",
            cu_seqlens_q=batch.boundaries,
            cu_seqlens_kv=batch.boundaries,
            max_seqlen_q=longest,
            max_seqlen_kv=longest,
        )
        self.lengths = batch.sequence_lengths
        if frequencies is not None:  # once for all layers
            angles = batch.places[:, None, None] * frequencies
            self.cos, self.sin = (
                angles.cos().repeat(1, 1, 2).to(dtype),
                torch.cat([-angles.sin(), angles.sin()], -1).to(dtype),
            )

    def rotate(self, heads: Tensor) -> Tensor:
        """[tokens, heads, size]"""
        return heads * self.cos + heads.roll(heads.shape[-1] // 2, -1) * self.sin


class RMSNorm(nn.Module):
    """Megatron's torch norm refuses sequence parallelism. All it takes is to have the gradient summed over ranks."""

    def __init__(self, config: TransformerConfig, hidden_size: int, eps: float, **_: Any) -> None:
        super().__init__()
        device = "cuda" if torch.cuda.is_available() else None
        self.eps = eps
        self.weight = nn.Parameter(torch.ones(hidden_size, dtype=config.params_dtype, device=device))
        self.weight.sequence_parallel = config.sequence_parallel  # type: ignore[attr-defined]

    def forward(self, states: Tensor) -> Tensor:
        return F.rms_norm(states, self.weight.shape, self.weight, self.eps)


class PackedAttention(nn.Module):
    """The rotary embedding, and causal attention within each packed sequence, which Megatron's own refuses."""

    def __init__(self, *_: Any, **__: Any) -> None:
        super().__init__()

    def forward(
        self, query: Tensor, key: Tensor, value: Tensor, *_: Any, packed_seq_params: Packing, **__: Any
    ) -> Tensor:
        """query [tokens, heads, size], key and value [tokens, kv heads, size] -> [tokens, heads, size]."""
        packing = packed_seq_params
        query, key = packing.rotate(query), packing.rotate(key)
        if has_flash_attention(query):  # one call for all the sequences
            extents = packing.cu_seqlens_q, packing.cu_seqlens_q, packing.max_seqlen_q, packing.max_seqlen_q
            return cast(Tensor, varlen_attn(query, key, value, *extents, window_size=(-1, 0), enable_gqa=True))
        # With enable_gqa, fp32 on CUDA would fall back to the kernel whose memory is quadratic.
        key, value = (x.repeat_interleave(query.shape[1] // x.shape[1], dim=1) for x in (key, value))
        sequences = (x.transpose(0, 1)[None].split(packing.lengths, dim=2) for x in (query, key, value))
        outputs = [F.scaled_dot_product_attention(q, k, v, is_causal=True) for q, k, v in zip(*sequences, strict=True)]
        return torch.cat([output[0].transpose(0, 1) for output in outputs])


def has_flash_attention(query: Tensor) -> bool:
    suits = query.is_cuda and query.dtype == torch.bfloat16 and query.shape[-1] % 8 == 0 and query.shape[-1] <= 256
    return suits and torch.cuda.get_device_capability(query.device) >= (8, 0)


def layer_spec(config: TransformerConfig, layers: int) -> Any:
    """The spec for a stage of `layers` layers."""
    if config.transformer_impl == "transformer_engine":
        return gpt_layer_specs.get_gpt_layer_with_transformer_engine_spec(qk_layernorm=config.qk_layernorm)
    spec = gpt_layer_specs.get_gpt_layer_local_spec(qk_layernorm=config.qk_layernorm)
    layer, attention = spec.submodules, spec.submodules.self_attention.submodules
    layer.input_layernorm = layer.pre_mlp_layernorm = RMSNorm
    attention.core_attention = PackedAttention
    if config.qk_layernorm:
        attention.q_layernorm = attention.k_layernorm = RMSNorm
    return TransformerBlockSubmodules(layer_specs=[spec] * layers, layer_norm=RMSNorm)
