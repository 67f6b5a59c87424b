"""A signal or the time budget saves the last whole step and exits with status 0."""

import itertools
import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
import torch
import yaml
from support.ranks import rows, write_rows
from support.runs import assert_same_run, train

from megatron_dgpo.checkpoints.store import CheckpointStore


@pytest.fixture(scope="module")
def settings(tiny_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopping")
    (folder / "r.py").write_text("import zlib\ndef f(p, r, a): return zlib.crc32(r.encode()) % 7")
    return {
        "output_dir": str(folder / "whole"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "parallel": {"data": 2},
        "data": {"train": str(write_rows(folder / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(5)]))},
        "reward": {"function": f"{folder}/r.py:f", "workers": 1},
        "rollout": {"group_size": 2, "max_response_tokens": 20, "stop_token_ids": []},
        "train": {"steps": 4, "prompts_per_step": 2, "prompts_per_update": 1, "lr": 1e-3},
    }


def _signal_rank_one_in_generation(token, job):
    """Rank 0 is slow, and hears of the signal only from rank 1."""
    from megatron_dgpo.generation import transformers_engine

    turns = itertools.count(1)

    def sample(*args, real=transformers_engine.sample):
        turn = next(turns)
        assert turn < token + 18, "generation went on to its end"
        if turn == token and torch.distributed.get_rank() == 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        time.sleep(0.3 * (turn >= token))
        return real(*args)

    transformers_engine.sample = sample


def _signal_between_updates(job):
    from megatron_dgpo.mcore.policy import Policy

    def step(self, lr, real=Policy.step):
        os.kill(os.getpid(), signal.SIGTERM)
        return real(self, lr)

    Policy.step = step


def test_a_run_that_is_stopped_twice_ends_like_one_that_never_was(settings, tmp_path):
    assert train(settings) == 0
    here = f"output_dir={tmp_path}"
    for prepare, step in ((partial(_signal_rank_one_in_generation, 53), 2), (_signal_between_updates, 3)):
        assert train(settings, here, prepare=prepare) == 0
        assert CheckpointStore(tmp_path).latest(pytest.fail).step == len(rows(tmp_path / "metrics.jsonl")) == step
        assert (tmp_path / "status").read_text() == "stopped\n" and not (tmp_path / "hf").exists()
    assert train(settings, here) == 0
    assert (tmp_path / "status").read_text() == "finished\n"
    assert_same_run(tmp_path, type(tmp_path)(settings["output_dir"]))


def _spend_the_budget_in_step_one(job):
    from megatron_dgpo.mcore.policy import Policy

    def step(self, lr, real=Policy.step):
        time.time = lambda: job.started + 60 * 600 + 1
        return real(self, lr)

    Policy.step = step


def test_the_time_budget(settings, tmp_path):
    overrides = f"output_dir={tmp_path}", "train.time_budget_minutes=600", "parallel.data=1"
    assert train(settings, *overrides, prepare=_spend_the_budget_in_step_one) == 0
    assert CheckpointStore(tmp_path).latest(pytest.fail).step == 1


@pytest.mark.parametrize(
    ("name", "send"), [("SIGUSR1", os.killpg), pytest.param("SIGTERM", os.kill, marks=pytest.mark.heavy)]
)
def test_the_command_stops_whether_it_alone_is_signalled_or_every_process(settings, tmp_path, name, send):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))
    command = [sys.executable, "-m", "megatron_dgpo", "train", tmp_path / "config.yaml", f"output_dir={tmp_path}/run"]
    command += ["train.steps=9999", "checkpoint.every=9999"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as launcher:
        assert any("ETA" in line for line in launcher.stdout)
        send(launcher.pid, signal.Signals[name])
        output, errors = launcher.communicate(timeout=120)
    assert (launcher.returncode, errors) == (0, "")
    step = CheckpointStore(tmp_path / "run").latest(pytest.fail).step
    assert f"stopped by {name} after step {step};" in output and step == len(rows(tmp_path / "run/metrics.jsonl"))
