"""The parity oracle, through Transformer Engine's layers and optimizer."""

from functools import partial

import pytest
from models.mcore.test_parity import (  # noqa: F401  pytest collects the tests here too, with this module's `run`
    BF16,
    CP,
    DP,
    EP,
    MIXTURE,
    PP,
    QWEN3,
    RECOMPUTE,
    SEVEN_HEADS,
    SHARED,
    TP,
    UNTIED,
    YARN,
    examine,
    test_every_gradient,
    test_export_is_the_final_policy,
    test_metrics,
    test_token_statistics,
    test_weights_follow_adamw_with_clipping,
)
from support.marks import repeat
from support.te.watch import assert_fused, entered, watch

pytestmark = pytest.mark.te

# The settings and the model.
CASES = {
    "tp2-pp2": ([TP, PP, RECOMPUTE], {}),
    "dp2": ([DP], {}),
    "qwen3-untied-tp2-pp2-one-layer-recomputed": (
        [TP, PP, "train.recompute=1"],
        QWEN3 | UNTIED | {"num_hidden_layers": 5},
    ),
    "qwen3-tp2-no-sequence-parallel": ([TP, "parallel.sequence=false"], QWEN3),
    "cp2-tp2-pp2-yarn": ([CP, TP, PP, RECOMPUTE], SEVEN_HEADS | YARN),
    "ep2-cp2": ([EP, CP], MIXTURE),
    "ep2-tp2-pp2": ([EP, TP, PP, RECOMPUTE], MIXTURE | {"num_experts": 24}),
    "mixture-tp2": ([TP], MIXTURE),
    "shared-prompts-tp2-pp2-yarn": ([SHARED, TP, PP, RECOMPUTE], SEVEN_HEADS | YARN),
    "bf16-untied-dp2": ([BF16, DP], UNTIED),
    "bf16-tp2-pp2": ([BF16, TP, PP, RECOMPUTE], {}),
}
PARTS = {"tp2-pp2", "dp2", "mixture-tp2", "ep2-cp2"}  # each is part of a larger case


@pytest.fixture(scope="module", params=[repeat(name, when=name in PARTS) for name in CASES])
def run(request, tmp_path_factory):
    overrides, model = CASES[request.param]
    folder = tmp_path_factory.mktemp("parity")
    run = examine(folder, [*overrides, "model.layer_spec=transformer_engine"], model, partial(watch, folder))
    run.qk_norms = model.get("family", "").startswith("qwen3")
    run.more = ["ring"] * (CP in overrides) + ["grouped gemm"] * ("num_experts" in model)
    return run


def test_every_rank_went_through_transformer_engine(run):
    ranks = entered(run.folder)
    assert len(ranks) == len(run.updates[0]["tied_copies"])
    assert_fused(ranks, run.more)
    # Besides the final norm, only those of queries and keys are modules of their own.
    last = ranks[-1]["modules"]
    assert (last["RMSNorm"] > 2 * last["DotProductAttention"]) == run.qk_norms
