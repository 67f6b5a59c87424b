"""Whole runs on real files, and the installed package."""

import os
import re
import shutil
import sys
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from support import ROOT
from support.checkpoints import make_checkpoint
from support.hub import StandInHub
from support.installs import call, install
from support.marks import repeat
from support.ranks import dgpo, rows
from transformers import AutoTokenizer


@pytest.mark.heavy
def test_dapo_math_with_the_real_tokenizer_and_vocabulary(public_data, tmp_path):
    model = make_checkpoint(tmp_path / "model", vocab_size=152064, max_position_embeddings=4096)
    for name in ("generation_config.json", "tokenizer_config.json", "vocab.json", "merges.txt"):
        shutil.copyfile(public_data / "models/Qwen2.5-7B-Instruct" / name, model / name)
    result = dgpo(
        "train",
        ROOT / "examples/dapo_math.yaml",
        f"output_dir={tmp_path}/run",
        f"model={{path: {model}, dtype: float32}}",
        f"data.train={public_data}/dapo/dapo-math-17k.parquet",
        f"reward.function={ROOT}/examples/rewards.py:brief_and_correct",
        "parallel={tensor: 2}",
        "rollout={group_size: 4, max_response_tokens: 24, record: true}",
        "train={steps: 3, prompts_per_step: 4, prompts_per_update: 2, lr: 1e-3}",
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert "from 17917 rows" in result.stdout
    metrics = rows(tmp_path / "run/metrics.jsonl")
    assert len(metrics) == 3 and metrics[-1]["hellinger/mean"] > 0
    assert all(row["grad_norm"] > 0 and row["rollout/logprob_gap"] < 1e-4 for row in metrics)
    prompt = AutoTokenizer.from_pretrained(tmp_path / "run/hf").decode(
        rows(tmp_path / "run/rollouts.jsonl")[0]["prompt_ids"]
    )
    assert prompt.count("Solve the following") == 1 and prompt.endswith("<|im_start|>assistant\n")


@pytest.mark.long
def test_a_pretrained_model_learns_the_addition_job(tmp_path, online):
    example = ROOT / "examples/addition"
    call(sys.executable, example / "prepare.py", "runs/addition-inputs", cwd=tmp_path)
    call(sys.executable, "-m", "megatron_dgpo", "train", example / "config.yaml", cwd=tmp_path)
    before, after = (row["eval/addition/avg"] for row in rows(tmp_path / "runs/addition/eval.jsonl"))
    assert before < 0.6 and after > 0.9
    inputs = "runs/addition/hf", "runs/addition-inputs/problems.jsonl"
    exported = float(call(sys.executable, example / "score.py", *inputs, cwd=tmp_path).split()[-1])
    assert exported == pytest.approx(after, abs=0.04)  # two samples of 400


@pytest.mark.long  # CI installs a wheel for the demo, and another for a Slurm job
def test_an_install_from_git_has_every_file_and_the_command(tmp_path):
    packages = install("git", tmp_path)
    committed = call("git", "ls-tree", "-r", "--name-only", "HEAD", "megatron_dgpo", cwd=ROOT).split()
    assert committed and [name for name in committed if not (packages / name).is_file()] == []
    assert call(tmp_path / "env/bin/dgpo", "--version", cwd=tmp_path).startswith("megatron-dgpo ")
    call(tmp_path / "env/bin/dgpo", "init", "dgpo_7b", "first", cwd=tmp_path)
    assert (
        "write the recipes' data"
        in call(tmp_path / "env/bin/python", "first/tools/prepare_data.py", "-h", cwd=tmp_path).lower()
    )


@pytest.mark.heavy
@pytest.mark.parametrize("source", ["wheel", repeat("git")])
def test_the_demo_runs_from_an_install(source, tmp_path):
    install(source, tmp_path)
    quicker = ["train.steps=10", "eval.every=null"] if source == "wheel" else []
    output = call(tmp_path / "env/bin/dgpo", "demo", *quicker, cwd=tmp_path)
    before, after = map(float, re.search(r"accuracy: ([\d.]+)% before DGPO, ([\d.]+)% after", output).groups())
    assert before < 45 and after > 75
    assert "data-tip" in (tmp_path / "runs/demo/report.html").read_text()


@pytest.mark.heavy
def test_a_slurm_script_outside_slurm_checks_the_job_and_prints_its_plan(public_data, tmp_path):
    model = make_checkpoint(
        tmp_path / "models/Qwen2.5-32B", vocab_size=152064, max_position_embeddings=32768, num_key_value_heads=8
    )
    for name in ("tokenizer_config.json", "vocab.json", "merges.txt"):
        shutil.copyfile(public_data / "models/Qwen2.5-7B-Instruct" / name, model / name)
    data = f"data={{train: {public_data}/gsm8k/test.jsonl, eval: {{a: {public_data}/aime/aime25_nemo.jsonl}}}}"
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    output = call(
        "bash", ROOT / "slurm/dgpo_32b.sh", data, "rollout.engine=transformers", cwd=tmp_path, env=os.environ | path
    )
    assert (
        output.startswith("This job fits: TP8 x PP1 x DP16")
        and "1319 prompts" in output
        and "nothing was queued" in output
    )
    assert not (tmp_path / "runs").exists()


@pytest.mark.long
def test_the_readmes_configuration_runs_with_a_stand_in_for_the_hub(public_data, tmp_path):
    (tmp_path / "config.yaml").write_text(
        text := re.search(r"(?s)```yaml\n(.*?)```", (ROOT / "README.md").read_text())[1]
    )
    settings, model = (
        yaml.safe_load(text),
        make_checkpoint(tmp_path / "m", tokenizer=True, vocab_size=326, max_position_embeddings=8192),
    )
    with closing(StandInHub()) as hub:
        hub.publish(settings["model"]["path"], {path.name: path.read_bytes() for path in model.iterdir()})
        hub.publish(
            settings["data"]["train"],
            {"data/dapo-math-17k.parquet": (public_data / "dapo/dapo-math-17k.parquet").read_bytes()},
        )
        variables = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
        variables |= {"HF_ENDPOINT": hub.url, "HF_HOME": str(tmp_path / "cache")}
        shorter = "train={steps: 1, prompts_per_step: 8}", "rollout={group_size: 2, max_response_tokens: 4}"
        result = dgpo("train", "config.yaml", *shorter, cwd=tmp_path, env=variables)
    assert result.returncode == 0, result.stderr
    assert "--- answer: " in dgpo("samples", settings["output_dir"], cwd=tmp_path).stdout
