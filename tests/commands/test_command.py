"""The `dgpo` command, as a user runs it."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest
import torch
import yaml
from support.checkpoints import read_tensors
from support.ranks import dgpo, free_port, rows, write_rows
from support.spy import spy_on
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoConfig

from megatron_dgpo.runtime.placement import Placement, launcher_placement
from megatron_dgpo.training.monitoring.progress import duration

REWARDS = """
import os, signal

def varied(prompt, response, answer):
    return len(response) % 5 - 2

def dies_on_rank_one(prompt, response, answer):
    if os.environ["RANK"] == "1":
        os.kill(os.getppid(), signal.SIGKILL)
    return 0
"""


def write_job(folder, model):
    (folder / "rewards.py").write_text(REWARDS)
    data = str(write_rows(folder / "data.jsonl", [{"prompt": f"count to {n}: " * 23} for n in range(3)]))
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(model), "dtype": "float32", "max_positions": 300},  # the checkpoint has 256
        "parallel": {"pipeline": 2},
        "data": {"train": [data], "eval": {"same": data}},
        "reward": {"function": f"{folder}/rewards.py:varied"},
        "rollout": {"group_size": 4, "max_response_tokens": 10, "temperature": 0.7, "record": True},
        "train": {"steps": 3, "prompts_per_step": 4, "prompts_per_update": 2, "lr": 0.01},
        "eval": {"every": 2, "samples": 2},
        "report": {"progress_seconds": 3600},  # a slow machine would add progress lines to the log
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(settings))
    return folder / "config.yaml"


@pytest.fixture(scope="module")
def run(tiny_model, tmp_path_factory):
    config = write_job(tmp_path_factory.mktemp("command"), tiny_model)
    result = dgpo("train", config, "parallel.tensor=2")
    assert result.returncode == 0, result.stderr
    folder = config.parent / "run"
    return SimpleNamespace(config=config, folder=folder, result=result, metrics=rows(folder / "metrics.jsonl"))


@pytest.mark.heavy
def test_the_log_is_a_few_plain_lines(run):
    lines = run.result.stdout.splitlines()
    assert run.result.stderr == ""
    assert len(lines) == 14 and "\x1b" not in run.result.stdout
    assert sum("ETA" in line for line in lines) == 3


@pytest.mark.heavy
def test_metrics_and_tensorboard_agree(run):
    required = "loss grad_norm reward/mean hellinger/mean entropy/mean weight/min weight/max time/step"
    board = EventAccumulator(str(run.folder / "tensorboard")).Reload()
    for key in required.split():
        assert [event.step for event in board.Scalars(key)] == [row["step"] for row in run.metrics] == [1, 2, 3]
        assert [event.value for event in board.Scalars(key)] == pytest.approx([row[key] for row in run.metrics])
    assert [row["step"] for row in rows(run.folder / "eval.jsonl")] == [0, 2, 3]


@pytest.mark.heavy
def test_the_engine_follows_the_trainer_through_large_updates(run):
    assert run.metrics[-1]["hellinger/mean"] > 0.1
    assert all(row["rollout/logprob_gap"] < 1e-4 for row in run.metrics)


def test_samples_differ_across_ranks_and_steps_and_may_lie_beyond_the_tokenizer(tiny_model, tmp_path):
    unchanging = ["train.lr=0", "rollout.temperature=5", "data.eval={}"]  # only the seeds can make responses differ
    spy_on(yaml.safe_load(write_job(tmp_path, tiny_model).read_text()), unchanging)
    responses = [tuple(row["response_ids"]) for row in rows(tmp_path / "run/rollouts.jsonl")]
    assert len(set(responses)) == len(responses) == 48
    assert max(map(max, responses)) > 261


@pytest.mark.heavy
def test_raised_positions_reach_the_export(run):
    assert AutoConfig.from_pretrained(run.folder / "hf").max_position_embeddings == 300


@pytest.mark.heavy
def test_the_saved_configuration_replays_the_recording_bit_for_bit(run, tmp_path):
    replay = ["rollout.engine=replay", f"rollout.replay_path={run.folder}/rollouts.jsonl", f"output_dir={tmp_path}"]
    spy_on(yaml.safe_load((run.folder / "resolved_config.yaml").read_text()), replay)
    torch.testing.assert_close(read_tensors(tmp_path / "hf"), read_tensors(run.folder / "hf"), rtol=0, atol=0)
    assert rows(tmp_path / "rollouts.jsonl") == rows(run.folder / "rollouts.jsonl")


@pytest.mark.long  # tests/api and tests/slurm also start their ranks with a launcher
def test_torchrun_gives_the_same_step_at_another_layout(run, tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    overrides = ["parallel.pipeline=1", "train.steps=1", f"output_dir={tmp_path}"]
    result = dgpo("train", run.config, *overrides, launcher=[*torchrun, f"--master-port={free_port()}"])
    assert result.returncode == 0, result.stderr
    assert "TP1 x PP1 x DP2" in result.stdout
    assert rows(tmp_path / "metrics.jsonl")[0]["grad_norm"] == pytest.approx(run.metrics[0]["grad_norm"], rel=1e-3)


@pytest.mark.heavy
def test_one_ranks_error_ends_the_others_with_no_launcher_to_kill_them(tiny_model, tmp_path):
    command = [sys.executable, "-m", "megatron_dgpo", "train", write_job(tmp_path, tiny_model)]
    shared = os.environ | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    commands = {"0": command, "1": [*command, "data.train=absent.jsonl"]}  # rank 0 is left waiting for rank 1
    ranks = [subprocess.Popen(commands[n], env=shared | {"RANK": n}, stderr=subprocess.PIPE, text=True) for n in "01"]
    errors = [rank.communicate(timeout=120)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [1, 1]
    assert errors[0] == ""
    assert errors[1] == "error: cannot read absent.jsonl: there is no such file or folder\n"


@pytest.mark.long  # test_resume.py kills ranks and expects the same error
def test_a_killed_rank_is_named(tiny_model, tmp_path):
    result = dgpo("train", write_job(tmp_path, tiny_model), f"reward.function={tmp_path}/rewards.py:dies_on_rank_one")
    assert result.returncode == 1
    assert result.stderr == "error: rank 1 was killed by SIGKILL; the usual cause is running out of memory\n"


@pytest.mark.heavy
def test_ranks_do_not_outlive_their_launcher(tiny_model, tmp_path):
    command = [sys.executable, "-m", "megatron_dgpo", "train", write_job(tmp_path, tiny_model), "train.steps=9999"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as launcher:
        assert "training" in launcher.stdout.readline()
        left = psutil.Process(launcher.pid).children(recursive=True)
        launcher.send_signal(signal.SIGKILL)
        assert len(left) >= 2
        deadline = time.monotonic() + 30
        while left and time.monotonic() < deadline:
            with contextlib.suppress(psutil.NoSuchProcess):
                if left[-1].status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.1)
                    continue
            left.pop()
        assert not left


@pytest.mark.parametrize(("arguments", "status"), [(["--help"], 0), (["train", "absent.yaml"], 1)])
def test_help_and_configuration_errors_do_not_wait_for_torch(arguments, status):
    result = dgpo(*arguments, launcher=["-X", "importtime"])
    assert result.returncode == status
    assert "torch" not in result.stderr and "Traceback" not in result.stderr


def test_only_an_srun_step_of_several_tasks_counts_as_a_launch(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_PROCID": "0", "SLURM_NTASKS": "16", "SLURM_JOB_ID": "7"})
    assert launcher_placement() is None
    step = {"PROCID": "9", "LOCALID": "1", "STEP_ID": "0", "STEP_NUM_TASKS": "16", "STEP_NUM_NODES": "2"}
    os.environ.update({f"SLURM_{key}": value for key, value in step.items()}, MASTER_ADDR="127.0.0.1")
    assert launcher_placement() == Placement(rank=9, size=16, local_rank=1, local_size=8)


def test_durations():
    assert [duration(s) for s in (4.26, 59.97, 3725, 200_000)] == ["4.3s", "1m00s", "1h02m", "2d07h"]
