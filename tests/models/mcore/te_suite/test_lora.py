"""LoRA's gradients against PEFT's, through Transformer Engine's layers, whose norms are fused into them."""

from functools import partial

import pytest
from models.mcore.test_lora import CASES, check_against_peft
from support.marks import repeat
from support.te.watch import entered, watch

pytestmark = pytest.mark.te
REPEATS = {"some-targets-interleaved", "mixture-ep2-tp2", "bf16-tp2-dp2"}


@pytest.mark.parametrize("name", [repeat(name, when=name in REPEATS) for name in CASES])
def test_every_gradient_and_both_exports(tmp_path, name, record_property):
    overrides, model, targets = CASES[name]
    overrides = [*overrides, "model.layer_spec=transformer_engine"]
    record_property("worst", check_against_peft(tmp_path, overrides, model, targets, partial(watch, tmp_path)))
    assert all(rank["modules"]["LayerNormLinear"] for rank in entered(tmp_path))
