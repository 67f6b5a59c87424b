"""Compares the real trainer, at every layout, with transformers in float64 and a dense softmax."""

from types import SimpleNamespace

import pytest
import torch
from support import gpu, oracle
from support.checkpoints import read_tensors
from support.marks import ON_THE_SECOND_PYTHON, repeat
from support.oracle import relative_error
from support.ranks import rows
from support.scenario import OBJECTIVE, SHARED, random_rollouts, replay_settings, with_long_prompts, with_masks
from support.spy import spy_on

TP, PP, DP, BF16 = "parallel.tensor=2", "parallel.pipeline=2", "parallel.data=2", "model.dtype=bfloat16"
RECOMPUTE = "train.recompute=full"
UNTIED = {"tie_word_embeddings": False, "shard": "100KB"}
QWEN3 = {"family": "qwen3", "head_dim": 16}
LLAMA3_ROPE = {"rope_type": "llama3", "rope_theta": 5e4, "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
LLAMA = UNTIED | {
    "family": "llama",
    "max_position_embeddings": 65536,
    "rope_parameters": LLAMA3_ROPE | {"original_max_position_embeddings": 8192},
}
MIXTURE = UNTIED | QWEN3 | {"family": "qwen3_moe", "num_experts": 6, "num_experts_per_tok": 2}
MIXTURE |= {"moe_intermediate_size": 40, "norm_topk_prob": True}
# The longest sequence has three times the original positions.
YARN = {
    "rope_parameters": {"rope_type": "yarn", "rope_theta": 300.0, "factor": 8.0, "original_max_position_embeddings": 8}
}
YARN |= {"max_position_embeddings": 64}
# At TP2, a rank has seven query heads and one key-value head, as Qwen2.5-7B has at TP4.
SEVEN_HEADS = {"hidden_size": 112, "num_attention_heads": 14, "num_key_value_heads": 2}
CP, EP = "parallel.context=2", "parallel.expert=2"

CASES = {
    "one-rank": ([], {}),
    "tp2": ([TP], {}),
    "pp2": ([PP], {}),
    "tp2-pp2-one-layer-recomputed": ([TP, PP, "train.recompute=1"], {"num_hidden_layers": 5}),
    "dp2": ([DP], {}),
    "tp2-pp2": ([TP, PP, RECOMPUTE], {}),
    "tp2-pp2-dp2": ([TP, PP, DP], {}),
    "untied-one-microbatch": (["train.max_tokens_per_microbatch=4096"], UNTIED),
    "untied-tp2-pp2-no-sequence-parallel": ([TP, PP, "parallel.sequence=false"], UNTIED),
    "tp4-rank-of-only-padding": (["parallel.tensor=4"], {"vocab_size": 67}),
    "pp3-five-layers": (["parallel.pipeline=3"], {"num_hidden_layers": 5}),
    "qwen3-tp2-pp2": ([TP, PP, RECOMPUTE], QWEN3),
    "qwen3-tp2-no-sequence-parallel": ([TP, "parallel.sequence=false"], QWEN3),
    "interleaved-tp2-pp2": ([TP, PP, RECOMPUTE, "parallel.chunks=2"], {"num_hidden_layers": 5}),
    "interleaved-untied-pp2-dp2": ([PP, DP, "parallel.chunks=2"], UNTIED | {"num_hidden_layers": 4}),
    "interleaved-pp3": (
        ["parallel={pipeline: 3, chunks: 2}", "train.max_tokens_per_microbatch=28"],
        {"num_hidden_layers": 6},
    ),
    "llama-tp2": ([TP], LLAMA),
    "cp2-yarn": ([CP], YARN),
    "cp2-tp2-pp2": ([CP, TP, PP, RECOMPUTE], SEVEN_HEADS),
    "cp3-dp2": (["parallel.context=3", DP], UNTIED),
    "ep2": ([EP, "train.recompute=2"], MIXTURE),
    "ep2-cp2": ([EP, CP], MIXTURE | {"norm_topk_prob": False, "tie_word_embeddings": True}),
    "ep2-tp2-pp2-dp2": ([EP, TP, PP, DP, RECOMPUTE], MIXTURE | {"num_experts": 24}),
    "ep3-interleaved-pp2": (["parallel={expert: 3, pipeline: 2, chunks: 2}"], MIXTURE | {"num_hidden_layers": 4}),
    "mixture-tp2": ([TP], MIXTURE),
    "shared-prompts-one-rank": ([SHARED], {}),
    "shared-prompts-tp2-pp2": ([SHARED, TP, PP, RECOMPUTE], SEVEN_HEADS | YARN),
    "shared-prompts-ep2-tp2-dp2": (
        [SHARED, EP, TP, DP, "train={recompute: 1, max_tokens_per_microbatch: 99}"],
        MIXTURE,
    ),
    "bf16-one-rank": ([BF16], UNTIED),
    "bf16-tp2-pp2-dp2": ([BF16, TP, PP, DP, RECOMPUTE], {}),
}


# Each of these is part of a larger case, or runs in CI with the other megatron-core.
PARTS = {"tp2", "pp2", "dp2", "tp2-pp2", "pp3-five-layers", "ep2", "ep2-cp2", "mixture-tp2", "qwen3-tp2-pp2"}
PARTS |= {"interleaved-pp3", "interleaved-untied-pp2-dp2", "ep2-tp2-pp2-dp2", "cp2-tp2-pp2"}
PARTS |= {"bf16-tp2-pp2-dp2", "shared-prompts-tp2-pp2"}
# The other megatron-core gets one case for each kind of parallelism.
SECOND_CASES = {"one-rank", "cp2-tp2-pp2", "ep2-tp2-pp2-dp2", "interleaved-untied-pp2-dp2", "bf16-tp2-pp2-dp2"}
SECOND_CASES |= {"shared-prompts-tp2-pp2"}
ON_CPUS = [repeat(name, when=name not in SECOND_CASES if ON_THE_SECOND_PYTHON else name in PARTS) for name in CASES]


@pytest.fixture(scope="module", params=ON_CPUS)
def run(request, tmp_path_factory):
    return examine(tmp_path_factory.mktemp("parity"), *CASES[request.param])


def examine(folder, overrides, model, prepare=None):
    """One step of two updates, and the oracle's view of each. `prepare()` runs on each rank first."""
    bf16 = BF16 in overrides
    rollouts = random_rollouts(vocab_size=model.get("vocab_size", 101))
    if SHARED in overrides:
        rollouts = with_masks(with_long_prompts(rollouts))
    updates = spy_on(replay_settings(folder, rollouts, **model), overrides, prepare)
    old, reference = oracle.load(folder / "policy"), oracle.load(folder / "reference")
    # Adam turns rounding noise in a near-zero gradient into a full step, so the oracle's second update starts from
    # the trainer's weights. That those weights are right is a test of its own.
    moved = oracle.load(folder / "policy", updates[0]["weights"])
    expected = [
        oracle.update(policy, old, reference, part, **OBJECTIVE, rounded=bf16 and update["tokens"])
        for policy, part, update in zip((old, moved), (rollouts[:6], rollouts[6:]), updates, strict=True)
    ]
    (metrics,) = rows(folder / "run" / "metrics.jsonl")
    can_share = bf16 or not gpu.RANKS_SEE_CUDA  # a GPU has no fp32 kernel for it, and must fall back
    assert (metrics["perf/shared_prompt_saving"] > 0.1) == (SHARED in overrides and can_share)
    return SimpleNamespace(
        folder=folder, updates=updates, expected=expected, metrics=metrics, bf16=bf16, tolerance=2e-2 if bf16 else 1e-4
    )


def column(update, name, order):
    return torch.cat([update["tokens"][response][name] for response in order["tokens"]])


def test_token_statistics(run):
    for actual, expected in zip(run.updates, run.expected, strict=True):
        assert actual["tokens"].keys() == expected["tokens"].keys()
        assert column(expected, "hellinger", expected).mean() > 0.1
        for name in ("logprob", "entropy", "hellinger"):
            assert relative_error(column(actual, name, expected), column(expected, name, expected)) < run.tolerance


@pytest.mark.parametrize("update", [0, 1], ids=["first-update", "clipped-update"])
def test_every_gradient(run, update, record_property):
    actual, expected = run.updates[update], run.expected[update]
    assert (column(expected, "clipped", expected).float().mean() > 0.1) == bool(update)
    assert actual["gradients"].keys() == expected["gradients"].keys()
    errors = {name: relative_error(actual["gradients"][name], value) for name, value in expected["gradients"].items()}
    record_property("worst", max(errors.values()))
    tolerance = (0.06, 0.12)[update] if run.bf16 else run.tolerance
    assert max(errors.values()) < tolerance, errors
    norm = torch.cat([value.flatten() for value in expected["gradients"].values()]).norm().item()
    assert actual["grad_norm"] == pytest.approx(norm, rel=tolerance)


def test_metrics(run):
    def both(name):
        return torch.cat([column(update, name, update) for update in run.expected]).double()

    expected = {
        "loss": sum(update["loss"] for update in run.expected) / 2,
        "grad_norm": sum(update["grad_norm"] for update in run.updates) / 2,
        "hellinger/mean": both("hellinger").mean(),
        "entropy/mean": both("entropy").mean(),
        "weight/min": both("weight").min(),
        "weight/max": both("weight").max(),
        "weight/std": both("weight").std(correction=0),
        "weight/ess": both("weight").mean() ** 2 / both("weight").square().mean(),
        "clip/fraction": both("clipped").mean(),
    }
    assert expected["weight/max"] > 2
    tolerance = 0.15 if run.bf16 else run.tolerance
    for name, value in expected.items():
        # The loss is a sum of terms near 1 that can all but cancel, which leaves their rounding.
        assert run.metrics[name] == pytest.approx(float(value), rel=tolerance, abs=1e-6), name


def test_weights_follow_adamw_with_clipping(run):
    weights = {name: value.double().requires_grad_() for name, value in read_tensors(run.folder / "policy").items()}
    decayed, plain = ([value for value in weights.values() if value.ndim == ndim] for ndim in (2, 1))
    adam = torch.optim.AdamW([{"params": decayed}, {"params": plain, "weight_decay": 0}], lr=3e-3, weight_decay=0.1)
    for update in run.updates:
        for name, value in weights.items():
            value.grad = update["gradients"][name].double()
        assert torch.nn.utils.clip_grad_norm_(weights.values(), 1.0) > 1
        adam.step()
        for name, value in weights.items():
            actual = update["weights"][name].double()
            torch.testing.assert_close(actual, value.detach(), rtol=2**-8 if run.bf16 else 0, atol=1e-6)


def test_export_is_the_final_policy(run):
    exported = oracle.file_names(oracle.load(run.folder / "run" / "hf").named_parameters())
    assert exported.keys() == run.updates[-1]["weights"].keys() == read_tensors(run.folder / "run" / "hf").keys()
    for name, value in run.updates[-1]["weights"].items():
        assert torch.equal(exported[name], value.double()), name
