"""What happens when cuDNN refuses the attention, and whether `attention_kernel` tells. The oracles cover its assent."""

import os
from functools import partial

import pytest
import torch
from models.mcore.test_attention_kernel import tiny_config
from models.mcore.test_parity import examine
from support import oracle
from support.ranks import on_ranks
from support.runs import log_errors, train
from support.scenario import random_rollouts, replay_settings
from support.te import kernels
from support.te.watch import entered, watch

pytestmark = pytest.mark.te

TE = "model.layer_spec=transformer_engine"


def _cudnn_refuses():
    kernels.get_fused_attn_backend = lambda problem: (kernels.NVTE_Fused_Attn_Backend.NVTE_No_Backend, "refused")


def _watch_a_refusal(folder):
    _cudnn_refuses()
    watch(folder)


def test_the_fallback_is_correct_and_is_named_as_quadratic(tmp_path):
    run = examine(tmp_path, [TE], {}, partial(_watch_a_refusal, tmp_path))
    oracle.assert_gradients(run.updates[0], run.expected[0])
    (rank,) = entered(tmp_path)
    assert "UnfusedDotProductAttention" in rank["modules"] and "attention" not in rank["kernels"]
    assert rank["attention"] == ["Transformer Engine's unfused attention", True]


def _forbid_the_fallback_by_variable(job):
    log_errors(job)
    os.environ["NVTE_UNFUSED_ATTN"] = "0"


def _forbid_the_fallback_by_setting(job):
    from megatron.core.transformer.enums import AttnBackend

    from megatron_dgpo.models.mcore import gpt

    log_errors(job)
    _cudnn_refuses()
    gpt.TransformerConfig = partial(gpt.TransformerConfig, attention_backend=AttnBackend.fused)


@pytest.mark.parametrize(
    ("prepare", "error"),
    [
        (_forbid_the_fallback_by_variable, "NVTE_UNFUSED_ATTN is set to 0"),  # though cuDNN would have agreed
        (_forbid_the_fallback_by_setting, "No dot product attention backend is available"),
    ],
    ids=["megatron-refuses-the-variable", "its-own-setting-makes-a-refusal-an-error"],
)
def test_forbidding_the_fallback(tmp_path, prepare, error):
    assert train(replay_settings(tmp_path, random_rollouts()), TE, prepare=prepare) == 1
    assert error in (tmp_path / "errors").read_text()


def _ask_too_early_and_after_flash_attn(world):
    """flash-attn is CUDA alone, so Transformer Engine's selection is stood in for, and the call stops short."""
    from transformer_engine.pytorch import DotProductAttention
    from transformer_engine.pytorch.attention.dot_product_attention import utils

    from megatron_dgpo.models.mcore.attention_kernel import attention_kernel

    config = tiny_config("transformer_engine")
    with pytest.raises(RuntimeError, match="a forward pass comes first"):
        attention_kernel(config, world.device)
    utils.get_attention_backend = lambda problem: (True, utils.PkgVersion("2.8"), False, None, False, None)
    attention, heads = DotProductAttention(2, 32), torch.ones(4, 1, 2, 32)
    attention.flash_attention.forward = lambda query, *_, **__: query * 7
    assert torch.equal(attention(heads, heads, heads), heads * 7)
    return tuple(attention_kernel(config, world.device))


def test_flash_attn_is_named():
    assert on_ranks(1, _ask_too_early_and_after_flash_attn) == [("Transformer Engine's flash-attn", False)]


def _select_for_the_32b_recipe(world, deterministic, lengths):
    """A rank's 10 heads at TP4. The selection reads shapes alone, so the kernels are left out."""
    from transformer_engine.pytorch import DotProductAttention

    from megatron_dgpo.models.mcore.attention_kernel import attention_kernel

    torch.use_deterministic_algorithms(deterministic)
    attention = DotProductAttention(10, 128, num_gqa_groups=2, qkv_format="thd", attn_mask_type="padding_causal")
    attention.fused_attention.forward = attention.unfused_attention.forward = lambda *_, **__: None
    quadratic = []
    for length in lengths:
        heads = [torch.empty(length, count, 128, dtype=torch.bfloat16, requires_grad=True) for count in (10, 2, 2)]
        ends = torch.tensor([0, length], dtype=torch.int32)
        attention(*heads, cu_seqlens_q=ends, cu_seqlens_kv=ends, max_seqlen_q=length, max_seqlen_kv=length)
        quadratic.append(attention_kernel(tiny_config("transformer_engine"), world.device).quadratic)
    return quadratic


@pytest.mark.parametrize("deterministic", [False, True], ids=["default", "deterministic"])
def test_a_short_trial_does_not_vouch_for_full_length(deterministic):
    """Even where cuDNN agrees, deterministic training on sm90 leaves it at sequences x heads x length^2 = 2^30."""
    (quadratic,) = on_ranks(1, _select_for_the_32b_recipe, deterministic, [64, 10_362, 10_363, 22_528])
    assert quadratic == [False, False, deterministic, deterministic]
