"""A model folder that was edited by hand or by another trainer loads correctly, or its error names the remedy."""

import json
import re
import shutil

import pytest
import torch
from models.mcore.test_parity import LLAMA3_ROPE, MIXTURE
from safetensors.torch import save_file
from support import oracle
from support.checkpoints import SHAPE, edit_config, make_checkpoint, read_tensors
from support.ranks import rows, write_rows
from support.runs import train
from transformers import AutoConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from megatron_dgpo.cli import main
from megatron_dgpo.config.loading import make_config
from megatron_dgpo.config.schema import ModelConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.models.files.families import read_shape
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.rollout.engines.vllm.settings import engine_options
from megatron_dgpo.training.evaluation.standalone import prepare_evaluation
from megatron_dgpo.training.job import check_job

YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
LLAMA3 = {key: value for key, value in LLAMA3_ROPE.items() if key != "rope_theta"}
LLAMA3 |= {"original_max_position_embeddings": 8192}


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model, tmp_path / "model")


def job(model, tmp_path):
    data = str(write_rows(tmp_path / "d.jsonl", [{"prompt": "1+" * 10, "answer": "0"}]))
    return {
        "output_dir": str(tmp_path / "run"),
        "model": {"path": str(model), "dtype": "float32"},
        "data": {"train": data},
        "reward": {"workers": 1},
        "rollout": {"group_size": 2, "max_response_tokens": 12, "stop_token_ids": [], "record": True},
        "train": {"steps": 1, "prompts_per_step": 1, "lr": 0},
    }


@pytest.mark.parametrize(
    ("scaling", "yarn"), [(YARN, None), (YARN, {"factor": 2}), (LLAMA3, None), ({"type": "default"}, None)]
)
def test_an_added_rope_scaling_keeps_theta_for_the_trainer_vllm_and_transformers(folder, tmp_path, scaling, yarn):
    edit_config(folder, rope_scaling=scaling)
    model = open_model(str(folder), settings=ModelConfig(path="-", yarn=yarn))
    for_vllm = engine_options(model, make_config(job(folder, tmp_path)), 8)["hf_overrides"]["rope_parameters"]
    for rope in (for_vllm, AutoConfig.for_model(**model.config).rope_parameters):
        assert rope["rope_theta"] == model.shape.rope_theta == 300
        assert rope.get("factor") == (yarn or scaling).get("factor")


def test_two_values_of_theta_are_refused_where_the_libraries_would_switch_between_them():
    config = SHAPE | {"model_type": "qwen2", "rope_theta": 50.0}
    assert read_shape(config).rope_theta == AutoConfig.for_model(**config).rope_parameters["rope_theta"] == 300
    with pytest.raises(DgpoError, match="write the value that the model was trained with in both places"):
        read_shape(config | {"rope_scaling": YARN})


def test_a_fine_tuned_mixture_with_fused_experts_and_added_yarn_is_what_transformers_computes(tmp_path):
    shape = MIXTURE | {"vocab_size": 326, "rope_parameters": YARN | {"rope_theta": 300.0}}
    meant = oracle.load(make_checkpoint(tmp_path / "meant", tokenizer=True, **shape))
    model = shutil.copytree(tmp_path / "meant", tmp_path / "model", ignore=shutil.ignore_patterns("model*"))
    save_file({name: value.float() for name, value in meant.state_dict().items()}, model / "model.safetensors")
    assert "model.layers.0.mlp.experts.gate_up_proj" in read_tensors(model)
    left = {"output_router_logits": True, "return_dict": False, "attn_implementation": "flash_attention_2"}
    edit_config(model, rope_parameters=SHAPE["rope_parameters"], rope_scaling=YARN, **left)

    assert train(job(model, tmp_path), "parallel.expert=2") == 0
    assert rows(tmp_path / "run/metrics.jsonl")[0]["rollout/logprob_gap"] < 1e-5
    row = rows(tmp_path / "run/rollouts.jsonl")[0]
    expected = oracle.response_logits(meant, row).log_softmax(-1)[range(12), row["response_ids"]]
    assert (expected - torch.tensor(row["logprobs"])).abs().max() < 1e-4
    assert AutoConfig.from_pretrained(tmp_path / "run/hf").rope_parameters == meant.config.rope_parameters

    convert(str(model), tmp_path / "converted")
    for found in (read_tensors(tmp_path / "run/hf"), dict(open_model(str(tmp_path / "converted")).weights())):
        torch.testing.assert_close(found, read_tensors(tmp_path / "meant"), rtol=0, atol=0)
    name = "model.layers.1.mlp.experts.4.up_proj.weight"
    assert open_model(str(model)).read(name)[3:9, 5:].equal(found[name][3:9, 5:])
    save_file(read_tensors(model) | {name: found[name]}, model / "both")
    (model / "both").replace(model / "model.safetensors")
    with pytest.raises(DgpoError, match="in one form only"):
        open_model(str(model))


@pytest.mark.parametrize("file", ["adapter_config.json", "lora_adapter/adapter_model.bin", "a/b/adapter_config.json"])
def test_an_adapter_is_refused_in_every_role(tiny_model, folder, tmp_path, capsys, file):
    (folder / file).parent.mkdir(parents=True, exist_ok=True)
    (folder / file).write_text("{}")
    settings, message = job(tiny_model, tmp_path), rf"holds an adapter \({file}\).*merge_and_unload"
    for role in ("model.path", "model.reference_path", "critic.path"):
        with pytest.raises(DgpoError, match=message):
            check_job(make_config(settings, [f"{role}={folder}", "algorithm={name: ppo, kl_coef: 0.1}"]))
    with pytest.raises(DgpoError, match=message):
        prepare_evaluation(make_config(settings, [f"data.eval.x={tmp_path}/d.jsonl"]), None, str(folder), None)
    for name in ("config.json", "model.safetensors"):  # the adapter is now alone
        (folder / name).unlink()
    assert main(["convert", str(folder), str(tmp_path / "out")]) == 1 and re.search(message, capsys.readouterr().err)


def test_an_adapter_among_the_weights_is_refused(folder):
    adapter = {"model.layers.0.self_attn.v_proj.lora_A.default.weight": torch.ones(2, 64)}
    save_file(read_tensors(folder) | adapter, folder / "both")
    (folder / "both").replace(folder / "model.safetensors")
    with pytest.raises(DgpoError, match="unmerged adapter"):
        open_model(str(folder))


@pytest.mark.parametrize(
    "change",
    [
        {"architectures": ["Qwen3MoeModel"]},
        {"use_sliding_window": True, "layer_types": ["sliding_attention"] * 3},
        {"layer_types": 3},
        {"hidden_act": "swish"},
        {"attention_bias": True},
        {"mlp_bias": True},
        {"mlp_only_layers": [0], "decoder_sparse_step": 2},
        {"partial_rotary_factor": 0.5},
        {"quantization_config": {"quant_method": "fp8"}},
        {"rope_scaling": {"type": "dynamic", "factor": 2}},
        {"rope_parameters": {"rope_type": "linear", "factor": 2, "rope_theta": 300.0}},
    ],
    ids=str,
)
def test_writing_what_a_refusal_says_gives_the_plain_model(change):
    plain = SHAPE | {"model_type": "qwen3_moe"}
    with pytest.raises(DgpoError) as error:
        read_shape(plain | change)
    entries = json.loads("{" + re.search(r"write (.*) in config\.json", str(error.value))[1] + "}")
    assert read_shape(plain | change | entries) == read_shape(plain)


def test_the_attention_factor_that_replaces_mscale_is_that_of_transformers():
    config = SHAPE | {"model_type": "qwen2", "rope_scaling": YARN | {"mscale": 1.0, "mscale_all_dim": 0.7}}
    with pytest.raises(DgpoError, match="remove mscale and mscale_all_dim") as error:
        read_shape(config)
    advised = float(re.search(r'"attention_factor": ([\d.]+)', str(error.value))[1])
    assert advised == pytest.approx(ROPE_INIT_FUNCTIONS["yarn"](AutoConfig.for_model(**config))[1])


@pytest.mark.parametrize(
    "change",
    [
        {"model_type": ["qwen2"]},
        {"rope_scaling": "yarn"},
        {"rope_scaling": LLAMA3 | {"low_freq_factor": 2}},
        {"rope_parameters": {"rope_theta": "large"}},
        {"rms_norm_eps": [1]},
        {"num_key_value_heads": 3},
        {"vocab_size": 300},
        {"tie_word_embeddings": False},
    ],
    ids=str,
)
def test_a_wrong_value_comes_with_what_to_write(folder, change):
    edit_config(folder, **change)
    with pytest.raises(DgpoError, match="write "):
        open_model(str(folder))
