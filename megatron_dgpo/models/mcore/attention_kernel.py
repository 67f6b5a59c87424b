"""Reports the attention kernel, because Transformer Engine and torch can silently fall back to a quadratic one."""

from typing import NamedTuple

import torch
from megatron.core.transformer.transformer_config import TransformerConfig
from torch.nn.attention import SDPBackend

from megatron_dgpo.models.mcore.layers import has_flash_attention


class AttentionKernel(NamedTuple):
    name: str
    quadratic: bool
    """If true, it stores a [length, length] matrix for each head, which is too large for long responses."""


_TRANSFORMER_ENGINE_KERNELS = {
    "use_flash_attention": AttentionKernel("Transformer Engine's flash-attn", False),
    "use_fused_attention": AttentionKernel("Transformer Engine's cuDNN fused attention", False),
    "use_unfused_attention": AttentionKernel("Transformer Engine's unfused attention", True),
}


def attention_kernel(config: TransformerConfig, device: torch.device) -> AttentionKernel:
    """Returns the kernel of this process's latest forward pass.

    Call it after a full-length update, because Transformer Engine's choice depends on the shape and on training mode.
    """
    if config.transformer_impl == "transformer_engine":
        from transformer_engine.pytorch.attention.dot_product_attention import _attention_backends as selected

        for flag, kernel in _TRANSFORMER_ENGINE_KERNELS.items():
            if selected[flag]:
                return kernel
        raise RuntimeError("Transformer Engine has selected no attention kernel: a forward pass comes first")

    # torch keeps no record, so its dispatcher is asked about heads like those that PackedAttention gives it.
    heads = torch.empty(1, 2, 64, config.kv_channels, dtype=config.params_dtype, device=device, requires_grad=True)
    if has_flash_attention(heads):
        return AttentionKernel("torch's variable-length flash attention", False)
    backend = SDPBackend(torch._fused_sdp_choice(heads, heads, heads, is_causal=True))
    name = backend.name.lower().removesuffix("_attention")
    return AttentionKernel(f"torch's {name} attention, one sequence at a time", backend == SDPBackend.MATH)
