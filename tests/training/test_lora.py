"""Whole runs with LoRA: resuming, the other models, and what reads the results."""

import json
import shutil

import pytest
import torch
from commands.audit.test_audit import audit
from safetensors.torch import save_file
from support import adapters, oracle
from support.checkpoints import make_checkpoint, read_tensors
from support.ranks import on_ranks, rows, run_ranks, write_rows
from support.runs import log_errors, train, untimed
from support.scenario import OBJECTIVE, random_rollouts, replay_settings
from support.spy import spy_on_each

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.models.files.index import read_index
from megatron_dgpo.training.evaluation.standalone import prepare_evaluation
from megatron_dgpo.training.job import prepare_job

LORA = "lora={rank: 4, alpha: 8}", "model.reference_path=null"


@pytest.mark.heavy
def test_two_and_two_steps_equal_four_across_layouts_with_a_critic_and_a_moving_reference(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(steps=4, groups=2))
    job = *LORA, "algorithm={name: ppo, credit: divergence, reference_decay: 0.5}", "critic.lr=1e-3", "train.lr=1e-3"
    assert train(settings, *job, f"output_dir={tmp_path}/whole") == 0
    assert train(settings, *job, "train.steps=2", "parallel={tensor: 2, pipeline: 2}") == 0
    assert train(settings, *job, "parallel={context: 2, data: 2}") == 0
    whole, parts = tmp_path / "whole", tmp_path / "run"
    for read, name in ((adapters.read_adapter, "adapter"), (read_tensors, "critic")):
        expected = read(whole / name)
        for key, value in read(parts / name).items():
            assert oracle.relative_error(value, expected[key].double()) < 1e-3, key
    for got, want in zip(untimed(parts), untimed(whole), strict=True):
        assert got == pytest.approx(want, rel=1e-3, abs=1e-5)
    assert untimed(parts)[3]["hellinger/mean"] > 1e-5

    stored = read_index(parts / "checkpoints/step-000004")
    assert all(".lora." in key or "value_head" in key for key in stored)
    assert {key.partition(".")[0] for key in stored} == {"decoder", "optimizer", "critic", "reference"}
    base, critic = read_tensors(tmp_path / "policy"), read_tensors(parts / "critic")
    assert [critic[name].equal(base[name]) for name in ("model.norm.weight", "model.layers.0.mlp.up_proj.weight")] == [
        True,
        False,
    ]


def test_a_moving_reference_is_an_adapter_of_its_own(tmp_path):
    rollouts = random_rollouts(steps=2, groups=2)
    settings, base = replay_settings(tmp_path, rollouts), tmp_path / "policy"
    start = adapters.make_adapter(tmp_path / "start", base)
    job = [f"lora.path={start}", "model.reference_path=null", "parallel.data=2"]
    ways = {"reference_decay": 0.75, "reference_reset_every": 1}
    each = [[*job, f"algorithm.{key}={value}", f"output_dir={tmp_path / key}"] for key, value in ways.items()]
    (first, second), reset = spy_on_each(settings, each)
    initial = {name: x * ("lora_A" in name) for name, x in adapters.read_adapter(start).items()}
    average = {name: 0.75 * x + 0.25 * first["adapter"][name] for name, x in initial.items()}
    policy, reference = (adapters.load(base, start, tensors) for tensors in (first["adapter"], average))
    oracle.assert_gradients(second, oracle.update(policy, policy, reference, rollouts[6:], **OBJECTIVE))
    assert max(tokens["hellinger"].max() for tokens in reset[1]["tokens"].values()) < 1e-5


def _products_and_bytes(world, jobs):
    from torch.utils.flop_counter import FlopCounterMode

    from megatron_dgpo.models.mcore.models import load_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups
    from megatron_dgpo.samples import WeightedSample

    def counter():
        """The head adds its products in place. Attention is left out, which only newer versions of torch count."""
        aten, attention = torch.ops.aten, "_scaled_dot_product_flash_attention_for_cpu"
        costs = {getattr(aten, name): lambda *_, **__: 0 for name in (attention, f"{attention}_backward")}
        costs[aten.addmm_] = lambda _, left, right, **__: 2 * left.numel() * right[1]
        return FlopCounterMode(display=False, custom_mapping=costs)

    found = []
    for job in jobs:
        with init_process_groups(job.config.parallel, world.device, 0) as pg:
            models = load_models(job.policy, job.reference, job.config, pg)
            batches = models.policy.pack([WeightedSample(one) for one in job.source.collect(1).groups[0]])
            with counter() as forward:
                models.policy.keep_old_logprobs(batches)
            with counter() as both:
                models.policy.backward(batches, None, lambda _, stats: stats.logprob.sum())
            buffered = sum(
                one.main_grad.numel() for one in models.policy.model.parameters() if hasattr(one, "main_grad")
            )
            found.append((both.get_total_flops() / forward.get_total_flops(), buffered, models.reference.own_tensors()))
    return found


def test_frozen_weights_have_no_gradient_buffer_and_no_product_and_the_reference_no_weights(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(vocab_size=901), vocab_size=901)
    jobs = [prepare_job(make_config(settings, own)) for own in ([], ["lora.rank=1", "model.reference_path=null"])]
    (full, *_), (lora, buffered, reference) = on_ranks(1, _products_and_bytes, jobs)[0]
    assert full == pytest.approx(3) and lora < 2.05 and reference == []
    assert buffered == sum(x.numel() for x in jobs[1].policy.adapter.tensors.values())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lora")
    data = str(write_rows(folder / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(5)]))
    (folder / "r.py").write_text("import zlib\ndef f(p, r, a): return zlib.crc32(r.encode()) % 2")
    model = make_checkpoint(folder / "model", tokenizer=True, vocab_size=326, num_hidden_layers=2, dtype=torch.bfloat16)
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(model)},
        "lora": {"rank": 4},
        "parallel": {"pipeline": 2},
        "data": {"train": data, "eval": {"few": data}},
        "reward": {"function": f"{folder}/r.py:f", "workers": 1},
        "rollout": {"group_size": 4, "max_response_tokens": 4},
        "train": {"steps": 2, "prompts_per_step": 3, "lr": 3e-2},
        "eval": {"every": 1, "samples": 2},
        "checkpoint": {"keep_best": "eval/few/avg", "export_every": 1},
    }
    assert train(settings) == 0
    return settings, folder / "run"


def test_every_export_is_the_merged_policy_and_holds_its_adapter(finished, tmp_path):
    _, run = finished
    convert(str(run), tmp_path / "converted")
    assert not list(run.glob("hf/**/adapter*"))
    for folder in (run / "exports/step-000002", tmp_path / "converted"):
        torch.testing.assert_close(dict(open_model(str(folder)).weights()), read_tensors(run / "hf"), rtol=0, atol=0)
        own = {name: x.bfloat16() for name, x in adapters.read_adapter(folder / "adapter").items()}
        torch.testing.assert_close(own, adapters.read_adapter(run / "adapter"), rtol=0, atol=0)
    assert "merged_adapter" not in open_model(str(run / "best")).config and (run / "best/adapter").exists()
    assert all(row["rollout/logprob_gap"] < 0.05 for row in rows(run / "metrics.jsonl"))
    assert rows(run / "metrics.jsonl")[1]["hellinger/mean"] > 0.01


def test_an_evaluation_samples_the_adapted_policy_from_the_run_or_from_its_adapter(finished, tmp_path):
    settings, run = finished
    expected = [row["response"] for row in rows(run / "eval/step-000002/few.jsonl")]
    assert expected != [row["response"] for row in rows(run / "eval/step-000000/few.jsonl")]
    for name, overrides in {"run": [], "adapter": [f"lora.path={run}/adapter", f"output_dir={tmp_path}"]}.items():
        assert run_ranks(1, prepare_evaluation(make_config(settings, overrides), None, None, tmp_path / name)) == 0
        assert [row["response"] for row in rows(tmp_path / name / "few.jsonl")] == expected
    assert json.loads((tmp_path / "adapter/settings.json").read_text())["lora"] == {"path": f"{run}/adapter"}
    merged = prepare_evaluation(make_config(settings, overrides), None, str(run / "hf"), tmp_path / "merged")
    assert merged.model.identity == open_model(str(run / "hf")).identity and "not applied" in " ".join(merged.notes)


def test_a_checkpoint_and_an_export_get_the_same_audit(finished, tmp_path):
    _, run = finished
    one, other = (
        audit(run / name, "parallel.pipeline=1", prompts=4, rules=[], output=tmp_path / name[:2])[0]
        for name in ("checkpoints/step-000002", "hf")
    )
    assert one["rules"] == other["rules"] and one["rules"]["run"]["weight_std"] > 1e-3
    assert 0.9 < one["gradient_cosine"] < 1 and one["rounding_share"] < 0.1


def test_another_base_or_adapter_is_refused(copied, tmp_path):
    settings, run = copied
    more = "train.steps=3", "parallel.pipeline=1"
    other = make_checkpoint(tmp_path / "other", seed=1, tokenizer=True, vocab_size=326, num_hidden_layers=2)
    for change, message in ((f"model.path={other}", "base model.* is not the one"), ("lora.rank=8", "rank was 4")):
        with pytest.raises(DgpoError, match=message):
            prepare_job(make_config(settings, [*more, change]))
    branch = f"output_dir={tmp_path}/new", f"lora.path={run}/checkpoints/step-000002", f"model.path={other}"
    with pytest.raises(DgpoError, match=r"model\.path has other weights"):
        prepare_job(make_config(settings, branch))

    twice = f"output_dir={tmp_path}/new", f"lora.path={run}/adapter", f"model.path={run}/hf"
    with pytest.raises(DgpoError, match=r"model\.path has other weights"):
        prepare_job(make_config(settings, twice))
    start = shutil.copytree(run / "adapter", tmp_path / "new/adapter")
    with pytest.raises(DgpoError, match="would replace the adapter"):
        prepare_job(make_config(settings, [f"output_dir={tmp_path}/new", f"lora.path={start}"]))

    # This change lies beyond the sample that is compared before loading, and DAPO has no reference to notice it.
    tensors = read_tensors(edited := shutil.copytree(settings["model"]["path"], tmp_path / "edited"))
    tensors["model.embed_tokens.weight"][-1] += 1
    save_file({name: x.clone() for name, x in tensors.items()}, edited / "both")
    (edited / "both").replace(edited / "model.safetensors")
    assert train(settings, *more, f"model.path={edited}", "algorithm.name=dapo", prepare=log_errors) == 1
    assert "base model" in (tmp_path / "errors").read_text() and (run / "adapter").exists()


def test_a_checkpoint_whose_base_is_gone_says_so(finished, tmp_path):
    settings, run = finished
    base = run.parent / "model"
    moved = base.rename(tmp_path / "moved")
    try:
        with pytest.raises(DgpoError, match=f"restore its base model {base} .*no such folder"):
            convert(str(run), tmp_path / "out")
        found = open_model(
            str(run / "checkpoints/step-000002"), None, make_config(settings, [f"model.path={moved}"]).model
        )
        torch.testing.assert_close(dict(found.weights()), read_tensors(run / "hf"), rtol=0, atol=0)
    finally:
        moved.rename(base)
    assert json.loads((run / "adapter/adapter_config.json").read_text())["base_model_name_or_path"] == str(base)
