"""A new model family needs only one entry in `FAMILIES`."""

import pytest
from models.mcore.test_parity import UNTIED, examine
from support import oracle
from support.checkpoints import SHAPE

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.families import FAMILIES, ModelSpec, read_shape


@pytest.fixture(autouse=True)
def _mistral(monkeypatch):
    monkeypatch.setitem(FAMILIES, "mistral", ModelSpec("MistralForCausalLM", window_key="sliding_window"))


def test_a_new_family_trains_and_exports_as_transformers_computes_it(tmp_path):
    run = examine(tmp_path, [], UNTIED | {"family": "mistral", "sliding_window": None})
    oracle.assert_gradients(run.updates[0], run.expected[0])
    assert type(oracle.load(tmp_path / "run/hf")).__name__ == "MistralForCausalLM"


@pytest.mark.parametrize("window", [{}, {"sliding_window": 8}], ids=["by-default", "named"])
def test_a_new_family_with_a_sliding_window_is_refused(window):
    with pytest.raises(DgpoError, match="sliding window"):
        read_shape(SHAPE | {"model_type": "mistral"} | window)
