"""The parity oracle, through Transformer Engine's layers and optimizer."""

from functools import partial

import pytest
from engine.test_parity import (  # noqa: F401  pytest collects the tests here too, with this module's `run`
    BF16,
    CP,
    DP,
    EP,
    MIXTURE,
    PP,
    QWEN3,
    RECOMPUTE,
    SEVEN_HEADS,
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
from support.te.watch import assert_fused, entered, watch

pytestmark = pytest.mark.te

# The settings, the model, and whether Apex is there for fused gradient accumulation.
CASES = {
    "tp2-pp2": ([TP, PP, RECOMPUTE], {}, False),
    "dp2-fused-accumulation": ([DP], {}, True),
    "qwen3-untied-tp2-pp2-one-layer-recomputed-fused-accumulation": (
        [TP, PP, "train.recompute=1"],
        QWEN3 | UNTIED | {"num_hidden_layers": 5},
        True,
    ),
    "qwen3-tp2-no-sequence-parallel": ([TP, "parallel.sequence=false"], QWEN3, False),
    "cp2-tp2-pp2-yarn": ([CP, TP, PP, RECOMPUTE], SEVEN_HEADS | YARN, False),
    "ep2-cp2-fused-accumulation": ([EP, CP], MIXTURE, True),
    "ep2-tp2-pp2": ([EP, TP, PP, RECOMPUTE], MIXTURE | {"num_experts": 24}, False),
    "mixture-tp2": ([TP], MIXTURE, False),
    "bf16-untied-dp2": ([BF16, DP], UNTIED, False),
    "bf16-tp2-pp2-fused-accumulation": ([BF16, TP, PP, RECOMPUTE], {}, True),
}


@pytest.fixture(scope="module", params=CASES)
def run(request, tmp_path_factory):
    overrides, model, apex = CASES[request.param]
    folder = tmp_path_factory.mktemp("parity")
    run = examine(folder, [*overrides, "model.layer_spec=transformer_engine"], model, partial(watch, folder, apex=apex))
    run.apex, run.qk_norms = apex, model.get("family", "").startswith("qwen3")
    run.more = ["ring"] * (CP in overrides) + ["grouped gemm"] * ("num_experts" in model)
    return run


def test_every_rank_went_through_transformer_engine(run):
    ranks = entered(run.folder)
    assert len(ranks) == len(run.updates[0]["tied_copies"])
    assert_fused(ranks, run.apex, run.more)
    # Besides the final norm, only those of queries and keys are modules of their own.
    last = ranks[-1]["modules"]
    assert (last["RMSNorm"] > 2 * last["DotProductAttention"]) == run.qk_norms
