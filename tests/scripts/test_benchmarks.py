"""The random models of the benchmarks have the published shapes."""

import json
import runpy

import pytest
from support import ROOT
from support.checkpoints import read_tensors
from transformers import AutoModelForCausalLM

from megatron_dgpo.models.files.folder import open_model


@pytest.fixture(scope="module")
def random_qwen():
    return runpy.run_path(str(ROOT / "benchmarks/random_qwen.py"))


@pytest.mark.parametrize("size", ["0.5B", "1.5B", "7B"])
def test_the_shapes_are_qwens(random_qwen, public_data, size):
    published = json.loads((public_data / f"models/Qwen2.5-{size}/config.json").read_text())
    assert random_qwen["shape_of"](size).items() <= published.items()


def test_transformers_and_we_load_a_model_whose_rows_all_differ(random_qwen, tmp_path):
    folder = random_qwen["write_model"](tmp_path, "tiny", mean_length=8)
    model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(report.values()) and len(set(model.generation_config.eos_token_id)) == 1024 // 8
    assert dict(open_model(str(folder)).weights()).keys() == read_tensors(folder).keys()
    assert len(model.lm_head.weight.float().unique(dim=0)) == 1024
