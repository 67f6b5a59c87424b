"""PEFT's files as the start of a run, and the merging of an adapter into bf16 weights."""

import json
import shutil

import pytest
import torch
from models.mcore.test_parity import MIXTURE
from support import adapters, oracle
from support.checkpoints import make_checkpoint
from support.scenario import random_rollouts, replay_settings

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.merging import Adapter
from megatron_dgpo.models.files.shape import Lora
from megatron_dgpo.training.job import prepare_job


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lora")
    settings = replay_settings(folder, random_rollouts())
    return settings | {"lora": {"path": str(adapters.make_adapter(folder / "start", folder / "policy"))}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"use_dora": True}, r"use_dora: true \(DoRA\) is not supported"),
        ({"rank_pattern": {"q_proj": 2}}, "rank_pattern"),
        ({"modules_to_save": ["norm"]}, "modules_to_save"),
        ({"bias": "all"}, 'bias: "all"'),
        ({"layers_to_transform": [0]}, "layers_to_transform"),
        ({"target_modules": ["q_proj", "embed_tokens"]}, "it holds model.embed_tokens"),
        ({"target_modules": r".*\.[01]\.self_attn\.q_proj"}, "it lacks model.layers.2.self_attn.q_proj"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_an_adapter_that_is_not_plain_lora_is_refused_by_name(settings, tmp_path, options, message):
    adapters.make_adapter(tmp_path, settings["model"]["path"], **options)
    with pytest.raises(DgpoError, match=f"lora.path {tmp_path}: {message}"):
        prepare_job(make_config(settings, [f"lora.path={tmp_path}"]))


@pytest.mark.parametrize("change", [{"init_lora_weights": "pissa"}, {"peft_type": "IA3"}, {"use_a_future_variant": 1}])
def test_so_is_one_that_changed_its_base_or_is_unknown(settings, tmp_path, change):
    config = shutil.copytree(settings["lora"]["path"], tmp_path / "copy") / "adapter_config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | change))
    with pytest.raises(DgpoError, match=f"{next(iter(change))}: .* is not supported"):
        prepare_job(make_config(settings, [f"lora.path={config.parent}"]))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("lora.rank=8", "it has rank 4 and alpha 6 on q_proj.* contradict"),
        ("lora.targets=q_proj", "contradict"),
        ("lora.path=/absent", "no such folder"),
        ("lora={path: null, alpha: 16}", "need lora.rank or lora.path"),
        ("lora.targets=[qkv_proj]", "lora.targets.0 is 'qkv_proj'"),
        ("algorithm.reference_decay=0.5", "unset model.reference_path"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, override, message):
    with pytest.raises(DgpoError, match=message):
        prepare_job(make_config(settings, [override]))


def test_an_adapter_of_another_model_is_refused(settings, tmp_path):
    adapters.make_adapter(tmp_path / "wide", make_checkpoint(tmp_path / "model", intermediate_size=128))
    with pytest.raises(DgpoError, match="give the adapter's own base"):
        prepare_job(make_config(settings, [f"lora.path={tmp_path}/wide"]))


def test_rank_stabilised_lora_keeps_its_scale(settings, tmp_path):
    base = settings["model"]["path"]
    adapters.make_adapter(tmp_path, base, use_rslora=True)
    policy, row = prepare_job(make_config(settings, [f"lora.path={tmp_path}"])).policy, random_rollouts()[0]
    models = oracle.load(base, dict(policy.adapter.merged(policy.weights()))), adapters.load(base, tmp_path)
    torch.testing.assert_close(*(oracle.response_logits(one, row) for one in models), rtol=0, atol=1e-4)


def test_a_mixture_is_adapted_on_its_attention_and_says_so(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(), **MIXTURE)
    job = prepare_job(make_config(settings, ["lora.rank=2"]))
    assert list(job.policy.shape.lora.targets) == adapters.ATTENTION and "only on its attention" in " ".join(job.notes)
    with pytest.raises(DgpoError, match="only on its attention"):
        prepare_job(make_config(settings, ["lora={rank: 2, targets: up_proj}"]))


@pytest.mark.parametrize("size", [0, 1e-6, 1e-3])
def test_merging_into_bfloat16_keeps_an_adapter_that_rounding_would_lose(size):
    generator = torch.Generator().manual_seed(0)
    weight, a, b = (torch.randn(shape, generator=generator) for shape in ((5000, 256), (4, 256), (5000, 4)))
    weight, a, b = (0.03 * weight).bfloat16(), a.bfloat16(), (size * b).bfloat16()
    adapter = Adapter(Lora(4, 2.0, ("q_proj",)), {"q_proj.lora_A.weight": a, "q_proj.lora_B.weight": b})
    merged, change = adapter.merge("q_proj.weight", weight), b.double() @ a.double() / 2
    assert merged.equal(adapter.merge("q_proj.weight", weight)) and merged.equal(weight) == (size == 0)
    assert ((merged.double() - weight - change).abs() <= (weight + change).abs() / 2**7).all()

    def kept(result):
        return ((result.double() - weight) * change).sum().item() / change.square().sum().item()

    if size:
        assert kept(merged) == pytest.approx(1, abs=0.05)
        assert (kept((weight + change).bfloat16()) < 0.2) == (size == 1e-6)
