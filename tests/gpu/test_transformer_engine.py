"""The float64 oracles through Transformer Engine's kernels, where it is installed."""

from importlib.util import find_spec

import pytest
from gpu.test_gradients import WIDE_HEADS, check_dgpo, experts
from models.mcore.test_lora import ON_THE_BASE, check_against_peft
from models.mcore.test_parity import BF16, CP, DP, EP, PP, RECOMPUTE, SHARED, TP, UNTIED, YARN
from support import adapters, cuda, gpu, te

_USABLE = find_spec("transformer_engine") if gpu.IS_REAL else cuda.is_wanted() and te.on_path()
pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not _USABLE, reason="needs Transformer Engine")]

CASES = {
    "tp2-pp2": ([TP, PP], WIDE_HEADS),
    "tp2-shared-prompts": ([TP, SHARED], WIDE_HEADS),
    "interleaved-pp2-dp2": ([PP, DP, "parallel.chunks=2"], WIDE_HEADS | UNTIED | {"num_hidden_layers": 4}),
    "ep2-cp2-tp2": ([EP, CP, TP], experts([BF16]) | YARN),
}


def _insist_on_transformer_engine():
    """The tests leave `model.layer_spec` at `auto`, since only the ranks see the pretended GPU."""
    from megatron_dgpo.models.mcore import gpt

    gpt.uses_transformer_engine = lambda settings, device: True


@pytest.mark.parametrize("name", CASES)
def test_dgpo(tmp_path, name):
    overrides, model = CASES[name]
    check_dgpo(tmp_path, [BF16, *overrides], model, _insist_on_transformer_engine)


def test_lora(tmp_path):
    overrides = [BF16, ON_THE_BASE, TP, PP, RECOMPUTE]
    check_against_peft(tmp_path, overrides, {}, adapters.SEVEN, _insist_on_transformer_engine)
