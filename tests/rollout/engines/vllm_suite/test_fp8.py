"""Real vLLM with FP8 weights. In CI, the rehearsal takes the fast recipe through it."""

import subprocess
import sys
from functools import partial

import pytest
import torch
import yaml
from rollout.engines.vllm_suite.jobs import errors, policies, small_job
from rollout.engines.vllm_suite.test_learning import EXAMPLE
from rollout.engines.vllm_suite.test_weight_sync import _watch_and_spoil
from support.ranks import dgpo, rows
from support.spy import spy_on

pytestmark = pytest.mark.long
FP8 = "rollout.quantization=fp8", "model.dtype=bfloat16"


@pytest.mark.parametrize(("engine", "tied", "tensor"), [("vllm", True, 2), ("vllm_server", False, 1)])
def test_each_weight_sync_quantises_the_new_policy(tmp_path, engine, tied, tensor, record_property):
    settings = small_job(tmp_path, engine, tied)
    watch = partial(_watch_and_spoil, tmp_path / "calls") if engine == "vllm" else None
    overrides = *FP8, f"parallel.tensor={tensor}", f"rollout.vllm.tensor={tensor}", "train.lr=0.003"
    models, recorded = policies(settings, spy_on(settings, overrides, watch)), rows(tmp_path / "run/rollouts.jsonl")
    for step in (2, 3, 4):
        sampled = [row for row in recorded if row["step"] == step]
        old, new = (
            torch.cat([errors(model, row) for row in sampled]).mean().item() for model in models[step - 2 : step]
        )
        record_property("gaps", (old, new))
        assert new < old / 4


def test_the_doctor_checks_the_weight_sync_in_fp8(tmp_path, record_property):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(small_job(tmp_path, "vllm")))
    result = dgpo("doctor", tmp_path / "config.yaml", *FP8, timeout=600)
    record_property("report", result.stdout)
    assert result.returncode == 0 and "vllm in fp8: log-probabilities within" in result.stdout, result.stderr


def test_smollm2_learns_the_addition_job_from_an_fp8_engine(tmp_path, online, record_property):
    subprocess.run([sys.executable, EXAMPLE / "prepare.py", "runs/addition-inputs"], cwd=tmp_path, check=True)
    overrides = *FP8, "rollout.engine=vllm", "parallel.pipeline=1", "train.steps=4", "eval.samples=1"
    result = dgpo("train", EXAMPLE / "config.yaml", *overrides, cwd=tmp_path, timeout=1800)
    assert result.returncode == 0, result.stderr
    before, after = (row["eval/addition/avg"] for row in rows(tmp_path / "runs/addition/eval.jsonl"))
    gaps = [row["rollout/logprob_gap"] for row in rows(tmp_path / "runs/addition/metrics.jsonl")]
    record_property("accuracy", (before, after))
    record_property("gaps", gaps)
    assert before < 0.7 and after > before + 0.2 and 0 < max(gaps) < 0.25  # 100 samples at about 55%
