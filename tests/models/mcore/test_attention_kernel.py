"""`attention_kernel` for the torch-native layers. te_suite/ has it for Transformer Engine's."""

from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist
from support.ranks import on_ranks
from torch.nn.attention import SDPBackend, sdpa_kernel


def tiny_config(layers):
    from megatron.core.transformer.transformer_config import TransformerConfig

    return TransformerConfig(num_layers=1, hidden_size=64, num_attention_heads=2, transformer_impl=layers)


def _run_torchs_attention(world, allowed):
    from megatron_dgpo.models.mcore.attention_kernel import attention_kernel
    from megatron_dgpo.models.mcore.layers import PackedAttention

    heads, config = torch.ones(9, 2, 32), tiny_config("local")
    varlen = SimpleNamespace(queries=[4, 5], keys=[4, 5])
    packing = SimpleNamespace(rotate=lambda heads: heads, varlen=varlen, context=dist.group.WORLD, shared=None)
    with sdpa_kernel([getattr(SDPBackend, name) for name in allowed]), torch.profiler.profile() as profile:
        PackedAttention(config)(heads, heads, heads, packed_seq_params=packing)
        kernel = attention_kernel(config, world.device)
    return tuple(kernel), {event.name for event in profile.events()}


@pytest.mark.parametrize(
    ("allowed", "name", "operator"),
    [
        (["FLASH_ATTENTION", "MATH"], "flash", "aten::_scaled_dot_product_flash_attention_for_cpu"),
        (["MATH"], "math", "aten::_scaled_dot_product_attention_math"),
    ],
    ids=["flash", "math"],
)
def test_torchs_kernel_is_the_one_that_the_profiler_sees(allowed, name, operator):
    ((kernel, operators),) = on_ranks(1, _run_torchs_attention, allowed)
    assert operator in operators
    assert kernel == (f"torch's {name} attention, one sequence at a time", name == "math")
