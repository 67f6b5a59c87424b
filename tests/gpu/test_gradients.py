"""The float64 oracles on a GPU, for each objective and each kind of parallelism."""

import pytest
from models.mcore import test_parity as parity
from models.mcore.test_lora import ON_THE_BASE, check_against_peft
from models.mcore.test_parity import BF16, CP, DP, EP, MIXTURE, PP, RECOMPUTE, SHARED, TP, UNTIED, YARN
from support import adapters
from training.test_ppo import check_ppo
from training.test_whole_vocabulary import LOSSES, check_losses

pytestmark = pytest.mark.gpu
WIDE_HEADS = {"head_dim": 64, "num_hidden_layers": 2}  # the fused attention kernels need a realistic head size
# Qwen2.5-7B has heads of 128, seven of which share their keys.
QWEN_HEADS = WIDE_HEADS | {"hidden_size": 112, "head_dim": 128, "num_attention_heads": 7, "num_key_value_heads": 1}


def check_dgpo(folder, overrides, model, prepare=None):
    run = parity.examine(folder, overrides, model, prepare)
    parity.test_token_statistics(run)
    for update in (0, 1):
        parity.test_every_gradient(run, update, record_property=print)
    parity.test_metrics(run)
    parity.test_weights_follow_adamw_with_clipping(run)
    parity.test_export_is_the_final_policy(run)


def experts(overrides):
    """In bf16 each token takes every expert, so that rounding changes no route."""
    return MIXTURE | WIDE_HEADS | {"num_experts_per_tok": 6 if BF16 in overrides else 2}


def test_dgpo(tmp_path, torch_layers):
    check_dgpo(tmp_path, torch_layers, QWEN_HEADS)


def test_shared_prompts(tmp_path, torch_layers):
    check_dgpo(tmp_path, [*torch_layers, SHARED, RECOMPUTE], WIDE_HEADS | UNTIED)


def test_experts(tmp_path, torch_layers):
    check_dgpo(tmp_path, torch_layers, experts(torch_layers))


def test_lora(tmp_path, torch_layers):
    print("worst", check_against_peft(tmp_path, [*torch_layers, ON_THE_BASE, RECOMPUTE], {}, adapters.SEVEN))


def test_ppo(tmp_path, torch_layers):
    check_ppo(tmp_path, torch_layers, shared=True)


def test_distillation(tmp_path, torch_layers, dtype):
    """In bf16 the teacher's rounding adds to the policy's. A mixture of experts would also change its routes."""
    losses = [one for one in LOSSES if "sft" not in one[0] and (dtype == "float32" or one[1] == "larger")]
    check_losses(tmp_path, losses, torch_layers, 0.1 if dtype == "bfloat16" else 1e-4)


def test_sft(tmp_path, torch_layers, dtype):
    losses = [one for one in LOSSES if "sft" in one[0]]
    check_losses(tmp_path, losses, torch_layers, 0.06 if dtype == "bfloat16" else 1e-4)


def test_tp2_pp2(tmp_path, torch_layers):
    check_dgpo(tmp_path, [*torch_layers, TP, PP, RECOMPUTE], WIDE_HEADS)


def test_dp2(tmp_path, torch_layers):
    check_dgpo(tmp_path, [*torch_layers, DP], WIDE_HEADS)


def test_cp2(tmp_path, torch_layers):
    check_dgpo(tmp_path, [*torch_layers, CP], WIDE_HEADS | YARN)


def test_ep2(tmp_path, torch_layers):
    check_dgpo(tmp_path, [*torch_layers, EP], experts(torch_layers))


def test_combined_layouts(tmp_path_factory):
    overrides, folder = [BF16, "model.layer_spec=torch"], tmp_path_factory.mktemp
    check_dgpo(folder("experts"), [*overrides, EP, CP, TP], experts(overrides) | YARN)
    check_against_peft(folder("lora"), [*overrides, ON_THE_BASE, TP, PP, RECOMPUTE, SHARED], {}, adapters.SEVEN)
