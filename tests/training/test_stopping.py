"""A signal or the time budget saves the last whole step and exits, without waiting for what is slow."""

import itertools
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from runtime.test_descendants import survivors
from support.marks import repeat
from support.ranks import rows, write_rows
from support.runs import assert_same_run, log_all, train

from megatron_dgpo.checkpoints.store import CheckpointStore

REWARD = """
import os, signal, subprocess, time, zlib

def f(prompt, response, answer):
    if record := os.environ.pop("START_A_CHILD", None):
        with open(record, "a") as file:
            print(os.getpid(), subprocess.Popen(["sleep", "3600"], start_new_session=True).pid, file=file)
    if os.environ.get("STOP_WHILE_SCORING") and "held out" in prompt:
        os.kill(os.getppid(), signal.SIGTERM)
        time.sleep(3600)
    return zlib.crc32(response.encode()) % 7
"""


@pytest.fixture(scope="module")
def settings(tiny_model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopping")
    (folder / "r.py").write_text(REWARD)
    held_out = write_rows(folder / "e.jsonl", [{"prompt": f"held out {n}", "answer": "1"} for n in range(2)])
    return {
        "output_dir": str(folder / "whole"),
        "model": {"path": str(tiny_model), "dtype": "float32"},
        "parallel": {"data": 2},
        "data": {
            "train": str(write_rows(folder / "d.jsonl", [{"prompt": f"problem {n}"} for n in range(5)])),
            "eval": {"few": str(held_out)},
        },
        "reward": {"function": f"{folder}/r.py:f", "workers": 1, "timeout_seconds": 3600},
        "eval": {"samples": 1},
        "rollout": {"record": True, "group_size": 2, "max_response_tokens": 20, "stop_token_ids": []},
        "train": {"steps": 4, "prompts_per_step": 2, "prompts_per_update": 1, "lr": 1e-3},
    }


def _signal_rank_one_in_generation(token, job):
    """Rank 0 is slow, and hears of the signal only from rank 1."""
    from megatron_dgpo.rollout.engines import transformers_engine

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
    from megatron_dgpo.models.mcore.policy import Policy

    def step(self, lr, real=Policy.step):
        os.kill(os.getpid(), signal.SIGTERM)
        return real(self, lr)

    Policy.step = step


def _signal_in_the_second_steps_first_backward_pass(job):
    from megatron_dgpo.models.mcore.policy import Policy

    passes = itertools.count(1)

    def backward(*args, real=Policy.backward):
        if next(passes) == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return real(*args)

    Policy.backward = backward


def _signal_while_scoring_an_evaluation(job):
    os.environ["STOP_WHILE_SCORING"] = "1"


@pytest.mark.heavy
def test_a_run_that_is_stopped_in_every_phase_ends_like_one_that_never_was(settings, tmp_path):
    assert train(settings) == 0
    here = f"output_dir={tmp_path}"
    for prepare, step in (
        (_signal_in_the_second_steps_first_backward_pass, 1),
        (partial(_signal_rank_one_in_generation, 29), 2),
        (_signal_between_updates, 3),
        (_signal_while_scoring_an_evaluation, 4),
    ):
        assert train(settings, here, prepare=prepare) == 0
        assert CheckpointStore(tmp_path).latest(pytest.fail).step == len(rows(tmp_path / "metrics.jsonl")) == step
        assert rows(tmp_path / "rollouts.jsonl")[-1]["step"] == step and len(rows(tmp_path / "eval.jsonl")) == 1
        assert (tmp_path / "status").read_text() == "stopped\n" and (tmp_path / "hf").exists() == (step == 4)
    assert train(settings, here) == 0
    assert (tmp_path / "status").read_text() == "finished\n"
    assert_same_run(tmp_path, whole := Path(settings["output_dir"]))
    for name in ("eval.jsonl", "rollouts.jsonl"):
        assert rows(tmp_path / name) == rows(whole / name)


def _signal_rank_one_while_it_loads_for_ever(job):
    from megatron_dgpo.training import trainer

    def open_sources(*_):
        os.kill(os.getpid(), signal.SIGUSR1)
        time.sleep(3600)

    log_all(job)
    if torch.distributed.get_rank() == 1:
        trainer.open_sources = open_sources


def test_a_signal_during_start_up_ends_every_rank_where_it_is(settings, tmp_path):
    train(settings, f"output_dir={tmp_path}/run", prepare=_signal_rank_one_while_it_loads_for_ever)
    log = (tmp_path / "log").read_text()
    assert log.count("stopped by SIGUSR1") == 1 and "error" not in log.lower()
    assert (tmp_path / "run/status").read_text() == "stopped\n"


@pytest.mark.parametrize(
    ("command", "module", "name", "status", "message"),
    [
        ("--help", "megatron_dgpo.errors", "SIGINT", 130, "interrupted"),
        ("eval", "yaml", "SIGINT", 130, "interrupted"),
        ("train", "numpy", "SIGINT", 130, "interrupted"),
        ("train", "megatron_dgpo.errors", "SIGTERM", 0, "stopped by SIGTERM during start-up"),
        ("eval", "yaml", "SIGUSR1", 1, "stopped by SIGUSR1 before the end"),
    ],
)
def test_a_signal_ends_an_import_that_swallows_every_exception(
    settings, tmp_path, command, module, name, status, message
):
    script = f"""
import os, signal, sys, time

class Finder:
    def find_spec(self, name, *_):
        try:
            if name == {module!r}:
                os.killpg(0, signal.{name})
                time.sleep(0.1)
        except BaseException:
            pass

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
sys.meta_path.insert(0, Finder())
from megatron_dgpo.cli import main
sys.exit(main())
"""
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings | {"output_dir": f"{tmp_path}/run"}))
    arguments = [sys.executable, "-c", script, command, tmp_path / "config.yaml"]
    result = subprocess.run(arguments, start_new_session=True, capture_output=True, text=True, timeout=600)
    (line,) = (result.stderr if status else result.stdout + result.stderr).splitlines()
    assert result.returncode == status and line.startswith(message) and not (tmp_path / "run").exists()


def _spend_the_budget_in_step_one(job):
    from megatron_dgpo.models.mcore.policy import Policy

    def step(self, lr, real=Policy.step):
        time.time = lambda: job.started + 60 * 600 + 1
        return real(self, lr)

    Policy.step = step


def test_the_time_budget(settings, tmp_path):
    overrides = f"output_dir={tmp_path}", "train.time_budget_minutes=600", "parallel.data=1"
    assert train(settings, *overrides, prepare=_spend_the_budget_in_step_one) == 0
    assert CheckpointStore(tmp_path).latest(pytest.fail).step == 1


@pytest.mark.parametrize(
    ("name", "send"),
    [
        pytest.param("SIGUSR1", os.killpg, marks=pytest.mark.heavy),
        pytest.param("SIGINT", os.killpg, marks=pytest.mark.heavy),  # only the launcher acts on it, and passes it on
        repeat("SIGTERM", os.kill),
    ],
)
def test_the_command_stops_whether_it_alone_is_signalled_or_every_process(settings, tmp_path, name, send):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(settings))
    command = [sys.executable, "-m", "megatron_dgpo", "train", tmp_path / "config.yaml", f"output_dir={tmp_path}/run"]
    command += ["train.steps=9999", "checkpoint.every=9999"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    pipes["env"] = os.environ | {"START_A_CHILD": str(tmp_path / "pids")}
    foreground = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, start_new_session=True, preexec_fn=foreground, **pipes) as launcher:
        assert any("ETA" in line for line in launcher.stdout)
        send(launcher.pid, signal.Signals[name])
        output, errors = launcher.communicate(timeout=600)
    assert (launcher.returncode, errors) == ((130, "interrupted\n") if name == "SIGINT" else (0, ""))
    step = CheckpointStore(tmp_path / "run").latest(pytest.fail).step
    reason = name.replace("SIGINT", "Ctrl-C")
    assert f"stopped by {reason} after step {step};" in output and step == len(rows(tmp_path / "run/metrics.jsonl"))
    assert not survivors(list(map(int, (tmp_path / "pids").read_text().split())))
