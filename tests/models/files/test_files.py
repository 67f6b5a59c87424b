import json
import math
import os
import re
import shutil

import pytest
import torch
from safetensors.torch import save_file
from support.checkpoints import edit_config, make_checkpoint, read_tensors
from support.oracle import file_names
from transformers import AutoConfig, AutoModelForCausalLM

from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.models.files.export import write_folder
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.models.files.shape import Experts
from megatron_dgpo.models.files.weight_map import hf_shapes


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model, tmp_path / "model")


@pytest.mark.parametrize(
    "name", ["Qwen2.5-0.5B", "Qwen2.5-1.5B", "Qwen2.5-7B", "Qwen2.5-32B", "Qwen3-0.6B", "Qwen3-30B-A3B"]
)
def test_the_map_covers_the_real_architectures(public_data, name):
    path = public_data / "models" / name
    config = AutoConfig.from_pretrained(path)
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    shape = read_shape(json.loads((path / "config.json").read_text()))
    assert hf_shapes(shape) == {key: tuple(value.shape) for key, value in file_names(model.named_parameters()).items()}
    assert (shape.rope_theta, shape.norm_epsilon) == (config.rope_parameters["rope_theta"], config.rms_norm_eps)


@pytest.mark.parametrize(
    ("family", "kv_heads", "head_size", "positions", "ffn_width", "experts"),
    [
        ("qwen2", 8, 16, 32768, 96, None),
        ("qwen3", 8, 128, 32768, 96, None),
        ("qwen3_moe", 4, 16, 32768, 768, Experts(128, 8, False)),
        ("llama", 8, 16, 2048, 96, None),
    ],
)
def test_keys_that_are_left_out_keep_their_defaults(family, kv_heads, head_size, positions, ffn_width, experts):
    """Checkpoints record the shape, so a release of transformers must not change it."""
    sizes = {"hidden_size": 128, "intermediate_size": 96, "num_attention_heads": 8, "num_hidden_layers": 2}
    shape = read_shape(sizes | {"model_type": family, "vocab_size": 10})
    assert (shape.kv_heads, shape.head_size, shape.max_positions) == (kv_heads, head_size, positions)
    assert (shape.ffn_width, shape.experts) == (ffn_width, experts)
    assert (shape.norm_epsilon, shape.rope_theta, shape.tied) == (1e-6, 10000, False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model_type": "qwen2_moe"}, "model_type 'qwen2_moe' is not supported"),
        ({"architectures": ["Qwen2ForSequenceClassification"]}, "architecture"),
        ({"use_sliding_window": True}, "sliding window"),
        ({"layer_types": ["full_attention", "sliding_attention"]}, "sliding window"),
        ({"rope_scaling": {"type": "yarn", "factor": 4, "mscale": 1}}, "YaRN with mscale is not supported"),
        ({"rope_scaling": {"type": "yarn"}}, "YaRN's factor must be a number from 1"),
        ({"rope_parameters": {"rope_type": "linear", "factor": 2}}, "rope scaling"),
        ({"hidden_act": "gelu"}, "hidden_act"),
        ({"quantization_config": {"bits": 4}}, "quantised"),
        ({"vocab_size": None}, "vocab_size must be a positive integer"),
        ({"tie_word_embeddings": False}, "the weights lack lm_head.weight"),
        ({"num_hidden_layers": 1}, "holds model.layers.1"),
        ({"intermediate_size": 64}, "has shape [64, 96], but config.json implies [64, 64]"),
    ],
)
def test_unsupported_or_inconsistent_models_are_refused(folder, change, message):
    edit_config(folder, **change)
    with pytest.raises(DgpoError, match=re.escape(message)):
        open_model(str(folder))


def test_a_tied_model_may_carry_its_head_only_if_it_is_the_embedding(folder):
    tensors = read_tensors(folder)
    table = tensors["model.embed_tokens.weight"].clone()
    save_file(tensors | {"lm_head.weight": table}, folder / "both")
    save_file(tensors | {"lm_head.weight": -table}, folder / "other")
    (folder / "both").replace(folder / "model.safetensors")
    assert open_model(str(folder)).shape.tied
    (folder / "other").replace(folder / "model.safetensors")
    with pytest.raises(DgpoError, match="differs from the embedding"):
        open_model(str(folder))


def test_a_cut_or_missing_shard_is_named(tmp_path):
    shard = sorted(make_checkpoint(tmp_path, shard="100KB").glob("*.safetensors"))[1]
    for damage in (lambda: shard.write_bytes(shard.read_bytes()[:-9]), shard.unlink):
        damage()
        with pytest.raises(DgpoError, match=shard.name):
            open_model(str(tmp_path))


def test_a_hub_id_is_resolved_through_the_hub_cache(tiny_model, tmp_path, monkeypatch):
    repository, revision = tmp_path / "models--org--tiny", "0" * 40
    shutil.copytree(tiny_model, repository / "snapshots" / revision)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(revision)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    assert open_model("org/tiny").path == repository / "snapshots" / revision
    with pytest.raises(DgpoError, match="model org/absent: there is no such folder, and the Hugging Face hub"):
        open_model("org/absent")


def test_a_sharded_export_loads_in_transformers(folder, tmp_path):
    source, tensors = open_model(str(folder), settings=ModelConfig(path="-", max_positions=999)), read_tensors(folder)
    ordered = [(name, tensors[name]) for name in hf_shapes(source.shape)]
    write_folder(ordered, source, tmp_path / "hf", "bfloat16", shard_bytes=50_000)
    assert len(list((tmp_path / "hf").glob("*.safetensors"))) >= math.ceil(sum(x.numel() for _, x in ordered) / 25_000)
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "hf")
    assert (model.dtype, model.config.max_position_embeddings) == (torch.bfloat16, 999)
    assert all(torch.equal(value.float(), tensors[name]) for name, value in model.named_parameters())
    assert (tmp_path / "hf" / "tokenizer.json").read_bytes() == (folder / "tokenizer.json").read_bytes()


def test_a_failed_export_leaves_no_folder_that_looks_whole(folder, tmp_path):
    def failing():
        yield "model.embed_tokens.weight", torch.zeros(326, 64)
        raise OSError("disk full")

    with pytest.raises(DgpoError, match=r"cannot write .*hf: disk full"):
        write_folder(failing(), open_model(str(folder)), tmp_path / "hf")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize("kind", ["export", "conversion"])
def test_a_folder_is_synced_before_it_gets_its_name_and_its_parent_afterwards(folder, tmp_path, monkeypatch, kind):
    source, target, synced = open_model(str(folder)), tmp_path / "new", set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add((os.fstat(descriptor).st_ino, target.exists())))
    if kind == "export":
        write_folder(source.weights(), source, target, shard_bytes=50_000, texts={"best.json": "{}"})
    else:
        convert(str(folder), target)
    before = {(path.stat().st_ino, False) for path in (target, *target.iterdir())}
    assert synced == before | {(tmp_path.stat().st_ino, True)}
