"""Reward rises under each way of generating."""

import subprocess
import sys

import pytest
from support import ROOT
from support.marks import repeat
from support.ranks import dgpo, free_port, rows
from support.runs import train

from megatron_dgpo.commands.demo.build import build_demo
from megatron_dgpo.commands.demo.settings import demo_settings

EXAMPLE, HUB_ID = ROOT / "examples/addition", "HuggingFaceTB/SmolLM2-135M-Instruct"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    build_demo(folder, seed=0)
    return demo_settings(folder)


@pytest.mark.vllm
@pytest.mark.parametrize(
    "mode",
    [
        repeat(["rollout.engine=vllm", "rollout.dynamic_sampling=true"]),
        ["rollout.engine=vllm", "rollout.max_staleness=1", "rollout.dynamic_sampling=true"],
        repeat(["rollout.engine=vllm", "algorithm.name=ppo", "critic.lr=1e-3"]),
        repeat(["rollout.engine=vllm_server", "algorithm.old_logprobs=engine"]),
        pytest.param(
            ["rollout.engine=vllm_server", "rollout.max_staleness=1", "rollout.dynamic_sampling=true"],
            marks=pytest.mark.long,
        ),
    ],
    ids=["colocated", "carried", "ppo", "served", "overlapped"],
)
def test_the_demo_task(demo, tmp_path, mode, record_property):
    short = "parallel={tensor: 1, pipeline: 1}", "train.steps=12", "eval.every=null"
    assert train(demo, *mode, *short, f"output_dir={tmp_path}") == 0
    before, after = (row["eval/heldout/avg"] for row in rows(tmp_path / "eval.jsonl"))
    record_property("accuracy", (before, after))
    assert before < 0.45 and after > 0.7


@pytest.mark.long
def test_a_mixture_learns_the_demo_task(tmp_path, record_property):
    mixture = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 64, "norm_topk_prob": True}
    build_demo(tmp_path, 0, "qwen3_moe", head_dim=32, **mixture)
    short = "parallel={tensor: 1, pipeline: 1, expert: 2}", "train.steps=24", "eval.every=null"
    assert train(demo_settings(tmp_path), "rollout.engine=vllm", *short) == 0
    before, after = (row["eval/heldout/avg"] for row in rows(tmp_path / "eval.jsonl"))
    record_property("accuracy", (before, after))
    assert before < 0.45 and after > before + 0.25  # three seeds gain 0.38 to 0.57


@pytest.mark.long
def test_the_addition_job_from_a_hub_id_colocated_under_torchrun(tmp_path, online, record_property):
    subprocess.run([sys.executable, EXAMPLE / "prepare.py", "runs/addition-inputs"], cwd=tmp_path, check=True)
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    overrides = [f"model.path={HUB_ID}", "rollout.engine=vllm", "train.steps=2", "eval.samples=1"]
    launcher = [*torchrun, f"--master-port={free_port()}"]
    result = dgpo("train", EXAMPLE / "config.yaml", *overrides, launcher=launcher, cwd=tmp_path, timeout=1200)
    assert result.returncode == 0, result.stderr
    before, after = (row["eval/addition/avg"] for row in rows(tmp_path / "runs/addition/eval.jsonl"))
    record_property("accuracy", (before, after))
    assert before < 0.6 and after > before + 0.2
