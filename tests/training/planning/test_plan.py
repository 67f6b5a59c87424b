"""Compares the plan with what Megatron really builds and allocates."""

import json
import re
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed as dist
from support import ROOT
from support.marks import ON_THE_SECOND_PYTHON, repeat
from support.ranks import on_ranks, write_rows
from support.runs import train
from support.scenario import replay_settings

from megatron_dgpo.algorithm.head import tiles
from megatron_dgpo.cli import main
from megatron_dgpo.commands.doctor.peak import peak_bytes
from megatron_dgpo.config.layout import Layout
from megatron_dgpo.config.loading import load_config, make_config
from megatron_dgpo.models.files.folder import read_architecture
from megatron_dgpo.models.files.lora import adapted_shapes
from megatron_dgpo.models.files.shape import CriticShape
from megatron_dgpo.training.planning.layouts import Hardware
from megatron_dgpo.training.planning.memory import Workload, activation_bytes, training_memory
from megatron_dgpo.training.planning.plan import make_plan
from megatron_dgpo.training.planning.update_time import schedule_seconds, update_time

EXAMPLES = ROOT / "examples"
BUILDS = [
    ("dgpo_7b", "Qwen2.5-7B", 16, []),
    ("dgpo_7b", "Qwen2.5-7B", 16, ["parallel.pipeline=2", "parallel.chunks=2"]),
    *(
        (recipe, model, gpus, [])
        for recipe, model in (("dgpo_7b", "Qwen2.5-7B"), ("dgpo_32b", "Qwen2.5-32B"))
        for gpus in (128, 512)
    ),
    ("dgpo_32b", "Qwen2.5-32B", 128, ["parallel={tensor: 4, pipeline: 2}"]),
    ("paper/7b_ppo", "Qwen2.5-7B", 16, ["parallel.pipeline=2"]),
    ("dgpo_7b", "Qwen2.5-1.5B", 36, ["parallel.pipeline=3", "model.dtype=float32"]),  # tied, and uneven stages
    ("dgpo_32b_64k", "Qwen2.5-32B", 128, []),
    ("qwen3_30b_a3b", "Qwen3-30B-A3B", 64, []),
    ("qwen3_30b_a3b", "Qwen3-30B-A3B", 96, ["parallel={tensor: 2, context: 2, pipeline: 2, expert: 16}"]),
    ("lora_1.5b", "Qwen2.5-1.5B", 1, []),
    ("lora_7b", "Qwen2.5-7B", 1, []),
    ("lora_32b", "Qwen2.5-32B", 8, []),
    (
        "lora_1.5b",
        "Qwen2.5-1.5B",
        6,
        ["parallel.pipeline=2", "algorithm={name: ppo, kl_coef: 1, reference_decay: 0.9}"],
    ),
    ("qwen3_30b_a3b", "Qwen3-30B-A3B", 64, ["lora.rank=16"]),
]


def _bytes(tensors):
    return sum(tensor.nbytes for tensor in tensors)


def _held_bytes(trained):
    buffers = [buffer for chunk in trained.ddp for buffer in chunk.buffers + chunk.expert_parallel_buffers]
    frozen = [parameter for parameter in trained.model.parameters() if not parameter.requires_grad]
    return {
        "policy": _bytes([*frozen, *(buffer.param_data for buffer in buffers)]),
        "gradients": _bytes(buffer.grad_data for buffer in buffers),
        "optimizer": _bytes(trained.optimizer_tensors()),
    }


def _build_without_weights(world, cases):
    """One process plays the first and the last stage of each job, on the meta device."""
    from torch.testing._internal.distributed.fake_pg import FakeStore

    from megatron_dgpo.models.mcore import cpu, critic, reference
    from megatron_dgpo.models.mcore import trainable as training
    from megatron_dgpo.models.mcore.models import load_models
    from megatron_dgpo.models.mcore.process_groups import init_process_groups

    cpu._CPU = meta = torch.device("meta")
    cpu._for_megatron(
        "type", lambda _, tensor: f"torch.cuda.{torch.empty(0, dtype=tensor.dtype, device='cpu').type()[6:]}"
    )
    training.load_weights = reference.load_weights = lambda *_: None
    training.read_shards = lambda *_: ()
    real_group, built = dist.new_group, []
    dist.new_group = lambda ranks=None, **_: real_group(ranks)  # no gloo group, which would wait for its members
    dist.destroy_process_group()
    for config, shape, gpus in cases:
        adapted, of_the_critic = adapted_shapes(config, shape, CriticShape.of(shape))
        folder = SimpleNamespace(shape=adapted, in_bfloat16=True)
        for rank in {0, gpus - gpus // config.parallel.pipeline}:
            dist.init_process_group("fake", store=FakeStore(), rank=rank, world_size=gpus)
            with init_process_groups(config.parallel, meta, 0) as pg, meta:
                models = load_models(folder, folder, config, pg)
                parts = _held_bytes(models.policy) | {"reference": _bytes(models.reference.own_tensors())}
                if config.algorithm.spec.needs_critic:
                    values = critic.Critic(SimpleNamespace(shape=of_the_critic, in_bfloat16=True), config, pg)
                    parts["critic"] = sum(_held_bytes(values).values())
                built.append((config, shape, gpus, pg.pipeline.rank(), parts))
            dist.destroy_process_group()

    return built


@pytest.mark.parametrize("builds", [repeat(BUILDS, when=not ON_THE_SECOND_PYTHON, id="every recipe")])
def test_the_real_models_build_and_take_the_planned_bytes(public_data, builds):
    cases = []
    for recipe, model, gpus, overrides in builds:
        config = load_config(EXAMPLES / f"{recipe}.yaml", [*overrides, "train.recompute=full"])
        cases.append((config, read_architecture(str(public_data / "models" / model))[1], gpus))
    (built,) = on_ranks(1, _build_without_weights, cases)
    assert len(built) == 23
    for config, shape, gpus, stage, parts in built:
        layout = config.parallel.layout
        policy, critic = adapted_shapes(config, shape, CriticShape.of(shape) if "critic" in parts else None)
        planned = training_memory(
            Workload(config, policy, shape, critic),
            replace(layout, data=gpus // layout.replica),
            stage,
        )
        if "critic" in parts:  # the gap that aligns the weight after its head's bias has no optimizer state
            assert 0 <= planned["critic"] - parts.pop("critic") < 4096
        assert stage in (0, layout.pipeline - 1) and parts == {name: planned[name] for name in parts}


def _measure_the_backward_pass(folder, job):
    from megatron_dgpo.models.mcore.policy import Policy

    tiles.KEPT_BYTES["cpu"] = 0  # the plan counts the head apart

    def backward(self, *args, real=Policy.backward):
        peak = peak_bytes(partial(real, self, *args), self.pg.device)
        (folder / f"stage-{self.pg.pipeline.rank()}").write_text(str(peak))

    Policy.backward = backward


@pytest.mark.parametrize(
    ("tensor", "pipeline", "recompute"), [(1, 1, "none"), repeat(1, 1, "full"), repeat(2, 2, "none"), (2, 2, "full")]
)
def test_the_activation_estimate_is_within_a_fifth_of_a_measured_run(
    tmp_path, tensor, pipeline, recompute, record_property
):
    rollouts = [
        {"step": 1, "group": n // 16, "prompt_ids": [1], "response_ids": [n] * 128, "reward": n % 2} for n in range(32)
    ]
    settings = replay_settings(tmp_path, rollouts, num_hidden_layers=6, intermediate_size=344)  # Qwen2.5's proportions
    overrides = [f"parallel={{tensor: {tensor}, pipeline: {pipeline}}}", f"train.recompute={recompute}"]
    overrides.append("train.max_tokens_per_microbatch=1024")
    assert train(settings, *overrides, prepare=partial(_measure_the_backward_pass, tmp_path)) == 0
    shape = read_architecture(settings["model"]["path"])[1]
    work = Workload(make_config(settings, overrides), shape, shape)
    for stage in range(pipeline):
        ratio = activation_bytes(work, Layout(tensor, pipeline, 1), stage) / int(
            (tmp_path / f"stage-{stage}").read_text()
        )
        record_property("ratio", ratio)
        assert 0.8 < ratio < 1.2, stage


RECIPES = sorted([*EXAMPLES.glob("dgpo_*.yaml"), *EXAMPLES.glob("paper/*.yaml")])


@pytest.mark.parametrize("larger_jobs", [False, repeat(True)])  # more GPUs only shard the optimizer further
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda path: path.stem)
def test_each_recipe_fits_96_gb(public_data, recipe, larger_jobs):
    large = "32B" in load_config(recipe).model.path
    config = load_config(recipe, [f"model.path={public_data}/models/Qwen2.5-{'32B' if large else '7B'}"])
    least, *more = (64, 128, 512) if large else (16, 128)
    for gpus in more if larger_jobs else [least]:
        plan = make_plan(config, Hardware(gpus, 8, 96 * 10**9))
        assert not plan.problems and max(map(plan.configured.peak, ("training", "generation"))) < 96e9


@pytest.mark.parametrize(("gpus", "layout"), [(32, "{tensor: 1, expert: 8}"), (64, "{}")], ids=["verl's", "ours"])
def test_a_mixture_is_planned_within_the_mfu_that_verl_publishes(public_data, gpus, layout):
    """verl's docs/perf/dpsk.md gives 31% to 40% for Qwen3-30B-A3B on H20s, whose peak is 148 TFLOPS."""
    model = f"model.path={public_data}/models/Qwen3-30B-A3B"
    config = load_config(EXAMPLES / "qwen3_30b_a3b.yaml", [model, f"parallel={layout}", "train.recompute=none"])
    shape, layout = read_architecture(config.model.path)[1], config.parallel.layout
    layout, lengths = replace(layout, data=gpus // layout.replica), [8192] * 1024
    seconds = update_time(Workload(config, shape, shape), layout, lengths, 128, one_node=False).update
    assert 0.31 < 3 * len(lengths) * shape.forward_flops(128 + 8192, 8192) / seconds / gpus / 148e12 < 0.40


def test_the_command_recommends_and_warns(public_data, capsys):
    command = ["plan", str(EXAMPLES / "dgpo_32b.yaml"), f"model.path={public_data}/models/Qwen2.5-32B"]
    assert main([*command, "--gpus=128", "--json"]) == 0
    plan = json.loads(capsys.readouterr().out)
    layouts = [tuple(one["layout"].values())[:3] for one in plan["estimates"]]
    assert {tensor for tensor, _, _ in layouts} == {1, 2, 4, 8} and all(t * p * d == 128 for t, p, d in layouts)
    assert not plan["estimates"][layouts.index((1, 1, 128))]["fits"] and plan["recommended"]
    assert main([*command, "--gpus", "128", "parallel={tensor: 1, pipeline: 1}"]) == 1
    output = capsys.readouterr()
    assert "estimates" in output.out and "Recommended: parallel.tensor=" in output.out and "not fit 96" in output.err
    for extra, message in (
        (["--gpus=12"], "cannot make 12 GPUs"),
        (["--gpus=128", "parallel.tensor=3"], "use one of [1, 2, 4, 8]"),
        (["--gpus=128", "model.max_positions=4096"], "needs 22528 positions"),
        (["--gpus=0"], "must be positive"),
    ):
        assert main([*command, *extra]) == 1 and message in capsys.readouterr().err


def plan_of(public_data, capsys, recipe, *arguments):
    size = "7B" if "7b" in recipe else "32B" if "32b" in recipe else "1.5B"
    model = public_data / "models" / f"Qwen2.5-{size}"
    status = main(["plan", str(EXAMPLES / f"{recipe}.yaml"), f"model.path={model}", *arguments])
    return status, capsys.readouterr().out


@pytest.mark.parametrize(
    ("recipe", "gpus", "servers"),
    [("dgpo_32b", 128, 0), ("dgpo_32b_overlapped", 80, 48), ("dgpo_7b", 16, 0), ("one_node", 8, 0)],
)
def test_recipes_and_scripts_follow_the_plan(public_data, capsys, recipe, gpus, servers):
    plan = json.loads(plan_of(public_data, capsys, recipe, f"--gpus={gpus}", f"--server-gpus={servers}", "--json")[1])
    assert plan["configured"] == plan["recommended"] and plan["generation_nodes"] == (servers // 8 or None)
    assert plan["as_configured"]["recompute"] == plan["estimates"][0]["recompute"]
    assert f"--signal=B:USR1@{plan['stop_margin']}\n" in (ROOT / f"slurm/{recipe}.sh").read_text()


@pytest.mark.parametrize(
    ("recipe", "gpus", "device"), [("lora_1.5b", 1, "rtx4090"), ("lora_7b", 1, "A100"), ("lora_32b", 8, "h100")]
)
def test_the_lora_recipes_fit_only_with_lora(public_data, capsys, recipe, gpus, device):
    hardware = f"--gpus={gpus}", f"--device={device}"
    status, text = plan_of(public_data, capsys, recipe, *hardware)
    assert status == 0 and "Only a LoRA adapter is trained" in text
    assert plan_of(public_data, capsys, recipe, *hardware, "lora={rank: null, alpha: null}")[0] == 1


def test_a_job_that_does_not_fit_is_told_what_would(public_data, capsys):
    status, text = plan_of(public_data, capsys, "one_node", "--gpus=1", "--device=rtx4090")
    gpus, overrides = re.search(r"would fit on (\d+) such GPUs.\nIt would fit with LoRA: (.*)", text).groups()
    assert status == 1 and "Times assume RTX 4090s" in text
    assert plan_of(public_data, capsys, "one_node", "--gpus=1", "--device=rtx4090", *overrides.split())[0] == 0
    plans = (
        json.loads(plan_of(public_data, capsys, "one_node", f"--gpus={count}", "--device=rtx4090", "--json")[1])
        for count in (int(gpus) // 2, gpus)
    )
    assert [bool(plan["recommended"]) for plan in plans] == [False, True]
    assert "LoRA alone would not" in plan_of(public_data, capsys, "dgpo_32b", "--gpus=1", "--device=rtx4090")[1]
    assert "A100 cannot compute in FP8" in plan_of(public_data, capsys, "dgpo_32b_fast", "--gpus=8", "--device=a100")[1]


def test_the_fast_recipe_suits_the_32b_script_and_its_plan_says_what_it_assumes(public_data, capsys):
    paper, fast = (
        json.loads(plan_of(public_data, capsys, name, "--gpus=128", "--json")[1])
        for name in ("dgpo_32b", "dgpo_32b_fast")
    )
    assert fast["configured"] == fast["recommended"] and fast["stop_margin"] <= paper["stop_margin"]
    assert fast["seconds"]["old_logprobs"] == 0
    status, text = plan_of(public_data, capsys, "dgpo_32b_fast", "--gpus=128", "model.dtype=float32")
    assert status == 1 and all(part in text for part in ("model.dtype=bfloat16", "FP8 is assumed", "skip_settled"))


def test_the_verdict_comes_first_and_five_layouts_unless_all_are_asked_for(public_data, capsys):
    few, every = (plan_of(public_data, capsys, "dgpo_7b", "--gpus=16", *flag)[1] for flag in ([], ["--all"]))
    listed = [text.partition("layouts")[2].count(" x DP") for text in (few, every)]
    assert few.startswith("This job fits: TP2 x PP1 x DP8") and listed == [5, 12]
    unlimited = "model.max_positions=null", "data.max_prompt_tokens=null"
    status, text = plan_of(
        public_data, capsys, "dgpo_7b", "--gpus=16", *unlimited, "rollout.max_response_tokens=200000"
    )
    assert status == 1 and text.startswith("This job cannot run: even a prompt of one token")


def test_a_run_gives_the_length_and_the_keep_rate(public_data, capsys, tmp_path):
    step = {"response/length_mean": 900, "rollout/groups_dropped": 1536, "time/update": 50, "time/step": 100}
    write_rows(tmp_path / "metrics.jsonl", [step | {"step": 1, "response/length_mean": 5}, step | {"step": 2}])
    given, measured = (
        json.loads(plan_of(public_data, capsys, "dgpo_7b", "--gpus=16", "--json", *flags)[1])
        for flags in (["--mean-length=900", "--keep-rate=0.25"], [f"--run={tmp_path}"])
    )
    assert given == measured and given["gpu_hours"] == pytest.approx(given["seconds"]["step"] * 500 * 16 / 3600)
    assert "measured / planned" in plan_of(public_data, capsys, "dgpo_7b", "--gpus=16", f"--run={tmp_path}")[1]


def test_an_engines_routes_are_counted_on_the_host_and_refused_where_vllm_would_crash(public_data, capsys):
    command = ["plan", str(EXAMPLES / "qwen3_30b_a3b.yaml"), f"model.path={public_data}/models/Qwen3-30B-A3B"]
    command += ["--gpus=64", "--mean-length=850", "--json"]
    host = []
    for routes in (False, True):
        main([*command, f"rollout.routes={routes}", "rollout.vllm.tensor=1"])
        host.append(json.loads(capsys.readouterr().out)["as_configured"]["host_bytes"])
    assert host[1] - host[0] == 8 * 8192 * 1000 * 384
    assert main([*command, "rollout.routes=true"]) == 1 and "cannot report routes" in "".join(capsys.readouterr())


def test_the_schedule_gives_the_textbook_bubble():
    ones = np.ones((4, 12))
    assert (schedule_seconds(ones, None), schedule_seconds(ones, 2 * ones)) == (12 + 3, 3 * (12 + 3))
    assert schedule_seconds(np.array([[1.0, 5, 1], [3, 1, 4]]), None) == 11
