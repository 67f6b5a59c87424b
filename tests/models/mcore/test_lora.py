"""Compares the real trainer's LoRA gradients with PEFT's in float64, from an adapter that is not zero."""

from dataclasses import replace

import pytest
import torch
from models.mcore.test_parity import BF16, CP, DP, EP, MIXTURE, PP, QWEN3, RECOMPUTE, SEVEN_HEADS, TP, UNTIED
from support import adapters, oracle
from support.checkpoints import read_tensors
from support.marks import ON_THE_SECOND_PYTHON, repeat
from support.ranks import on_ranks
from support.scenario import OBJECTIVE, SHARED, random_rollouts, replay_settings, with_long_prompts, with_masks
from support.spy import spy_on

from megatron_dgpo.config.schema import ParallelConfig
from megatron_dgpo.models.files.families import adapted_parameters, read_shape
from megatron_dgpo.models.files.shape import Lora

ON_THE_BASE = "model.reference_path=null"
# The settings, the model and the targets.
CASES = {
    "one-rank": ([ON_THE_BASE, RECOMPUTE], {}, adapters.SEVEN),
    "tp2-pp2-shared-prompts": ([ON_THE_BASE, TP, PP, RECOMPUTE, SHARED], SEVEN_HEADS, adapters.SEVEN),
    "cp2-another-reference": ([CP], UNTIED, adapters.SEVEN),
    "dp2-tp2-no-sequence-parallel": ([ON_THE_BASE, DP, TP, "parallel.sequence=false"], QWEN3, adapters.SEVEN),
    "some-targets-interleaved": (
        [ON_THE_BASE, PP, "parallel.chunks=2"],
        {"num_hidden_layers": 4},
        ["q_proj", "v_proj", "up_proj"],
    ),
    "mixture-ep2-tp2": ([ON_THE_BASE, EP, TP], MIXTURE, adapters.ATTENTION),
    "bf16-tp2-dp2": ([ON_THE_BASE, BF16, TP, DP], {}, adapters.SEVEN),
}


def check_against_peft(folder, overrides, model, targets, prepare=None):
    """Runs a step of two updates, and returns the worst relative error of a gradient."""
    rollouts, bf16 = random_rollouts(), BF16 in overrides
    if SHARED in overrides:
        rollouts = with_masks(with_long_prompts(rollouts))
    settings, base = replay_settings(folder, rollouts, **model), folder / "policy"
    start = adapters.make_adapter(folder / "start", base, targets)
    updates = spy_on(settings, [*overrides, f"lora.path={start}"], prepare)

    reference = oracle.load(base if ON_THE_BASE in overrides else folder / "reference")
    old, moved, worst = adapters.load(base, start), adapters.load(base, start, updates[0]["adapter"]), 0
    for policy, part, update in zip((old, moved), (rollouts[:6], rollouts[6:]), updates, strict=True):
        expected = oracle.update(policy, old, reference, part, **OBJECTIVE, rounded=bf16 and update["tokens"])
        assert torch.cat([one["hellinger"] for one in expected["tokens"].values()]).mean() > 0.02
        assert update["gradients"].keys() == expected["gradients"].keys() == adapters.read_adapter(start).keys()
        errors = [oracle.relative_error(update["gradients"][name], x) for name, x in expected["gradients"].items()]
        worst = max(worst, *errors)
        norm = torch.cat([x.flatten() for x in expected["gradients"].values()]).norm().item()
        assert update["grad_norm"] == pytest.approx(norm, rel=0.1 if bf16 else 1e-4)
    assert worst < (0.12 if bf16 else 1e-4)

    torch.testing.assert_close(adapters.read_adapter(folder / "run/adapter"), updates[1]["adapter"], rtol=0, atol=0)
    merged, frozen = read_tensors(folder / "run/hf"), read_tensors(base)
    assert {name.split(".")[-2] for name, x in merged.items() if not x.float().equal(frozen[name])} == set(targets)
    if not bf16:
        models = adapters.load(base, folder / "run/adapter"), oracle.load(folder / "run/hf")
        torch.testing.assert_close(*(oracle.response_logits(one, rollouts[0]) for one in models), rtol=0, atol=1e-4)
    return worst


# Python 3.12 has another megatron-core, on which CI runs one case here and four through Transformer Engine's layers.
ON_THE_OTHER_LAYERS = {"dp2-tp2-no-sequence-parallel"}


@pytest.mark.parametrize(
    "name",
    [repeat(name, when="pp2" not in name if ON_THE_SECOND_PYTHON else name in ON_THE_OTHER_LAYERS) for name in CASES],
)
def test_every_gradient_and_both_exports(tmp_path, name, record_property):
    record_property("worst", check_against_peft(tmp_path, *CASES[name]))


def _share_of_the_change(world, size):
    from megatron_dgpo.models.mcore.lora import LoraLayer
    from megatron_dgpo.models.mcore.process_groups import init_process_groups

    sizes = {"hidden_size": 64, "intermediate_size": 4096, "num_attention_heads": 2, "num_hidden_layers": 1}
    shape = replace(read_shape(sizes | {"model_type": "qwen2", "vocab_size": 8}), lora=Lora(4, 4.0, ("up_proj",)))
    with init_process_groups(ParallelConfig(), world.device, 0) as pg, torch.no_grad():
        layer = LoraLayer(next(adapted_parameters(shape))[0], 1, shape, torch.bfloat16, pg)
        layer.up_proj_A.normal_(std=1 / 8), layer.up_proj_B.normal_(std=size)
        states, output = torch.randn(64, 1, 64).bfloat16(), torch.randn(64, 1, 8192).bfloat16()
        moved = (layer(states, output).double() - output).chunk(2, -1)
        change = states.double() @ layer.up_proj_A.double().T @ layer.up_proj_B.double().T
    return moved[0].abs().max().item(), ((moved[1] * change).sum() / change.square().sum()).item()


def test_in_bfloat16_a_change_far_below_one_step_still_reaches_the_output():
    ((of_the_gate, share),) = on_ranks(1, _share_of_the_change, 1e-4)
    assert of_the_gate == 0 and share == pytest.approx(1, abs=0.15)
