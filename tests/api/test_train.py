"""`megatron_dgpo.train`, as a script or a notebook calls it."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from support import ROOT
from support.ranks import rows

from megatron_dgpo import DgpoError, train
from megatron_dgpo.api import training
from megatron_dgpo.api.staging import Staging
from megatron_dgpo.runtime import console_log

ROWS = [{"prompt": f"{n}+{n}=", "answer": np.int64(2 * n)} for n in range(6)]


@pytest.fixture
def settings(tmp_path, tiny_model):
    return {
        "output_dir": tmp_path / "run",
        "model": {"path": tiny_model, "dtype": "float32"},
        "rollout": {"group_size": 2, "max_response_tokens": 4},
        "train": {"steps": 1, "prompts_per_step": 2},
        "reward": {"workers": 1},
    }


def _state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
    return dict(os.environ) | {"PYTEST_CURRENT_TEST": ""}, handlers, list(sys.path), threading.active_count()


@pytest.mark.heavy
def test_rows_and_lambdas_twice_with_the_real_error_and_no_trace_in_the_caller(settings, capsys):
    before, offset = _state(), 7
    rewards = [
        lambda prompt, response, answer: offset + len(response) / 100,
        lambda completions, **_: [1] * len(completions),
    ]
    result = train(settings, {"data.eval.few": ROWS[:2], "eval.samples": 1}, data=ROWS, reward=rewards)
    assert result.finished and (result.model_dir / "model.safetensors").exists()
    assert 8 < result.metrics[0]["reward/mean"] < 9 and result.evaluations[-1]["eval/few/problems"] == 2
    assert "step 1/1" in capsys.readouterr().out

    def broken(prompt, response, answer):
        raise KeyError("my rule")

    with pytest.raises(DgpoError, match="broken failed with KeyError: 'my rule'"):
        train(settings, {"output_dir": result.output_dir / "other"}, data=ROWS, reward=broken)
    assert _state() == before
    assert "my rule" in (result.output_dir / "other/console.log").read_text()


def test_an_unexpected_error_keeps_its_type_and_its_traceback(tmp_path, monkeypatch):
    monkeypatch.setenv(console_log.ERROR_FILE, str(tmp_path / "error"))
    for divisor in (0, "a later error is ignored"):
        with pytest.raises((ZeroDivisionError, TypeError)) as raised:
            print(1 / divisor)
        console_log.save_error_for_caller(raised.value)
    error = training._saved_error(tmp_path / "error")
    assert type(error) is ZeroDivisionError and "print(1 / divisor)" in error.__notes__[0]


def test_a_function_that_has_only_moved_is_the_same_function(tmp_path):
    def staged(source):
        return Staging(tmp_path).plain([{"function": eval(source, {})}, lambda: 0], "reward.function")[0]["function"]

    first = staged("lambda text: text in {'a', 'b', 'c'}")
    assert first == staged("\n\n(lambda text:   text in {'c', 'a', 'b'})") != staged("lambda text: text in {'a', 'b'}")
    assert first.endswith("/reward_1.pickle:reward_1")


def test_bad_input_is_refused_before_anything_is_written(settings):
    lock = threading.Lock()
    for arguments, message in [
        ({"overrides": {"train.learning_rate": 1}, "data": ROWS}, "did you mean train.lr"),
        ({"data": [{"prompt": object()}]}, "row 0 of the train data"),
        ({"data": ROWS, "reward": lambda prompt, response, answer: lock.locked()}, "cannot be pickled"),
    ]:
        with pytest.raises(DgpoError, match=message):
            train(settings, **arguments)
    assert not settings["output_dir"].exists()


SCRIPT = """
import json, os, signal, sys
from megatron_dgpo import train

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job would ignore it

def add(a: int) -> int:
    '''Adds one.

    Args:
        a: A number.
    '''
    return a + 1

for more in json.loads(sys.argv[2]):
    more |= {"rollout.tools": [add]} if more.pop("tools", False) else {}
    rows = [f"{n}+1=" for n in range(6)]
    result = train(json.loads(sys.argv[1]), more, data=rows, reward=lambda prompt, response, answer: len(response))
    print(f"rank {os.environ.get('RANK')} has {len(result.metrics)} step(s)\\n", end="", flush=True)
"""


def _script(folder, settings, *calls):
    (folder / "script.py").write_text(SCRIPT)
    return [folder / "script.py", json.dumps(settings, default=str), json.dumps(calls)]


@pytest.mark.heavy
def test_under_torchrun_it_joins_the_ranks_and_a_second_call_resumes(settings, tmp_path):
    from environments.chatting import chat_tokenizer
    from support.checkpoints import make_checkpoint

    chat_tokenizer([]).save_pretrained(
        model := make_checkpoint(tmp_path / "chat", vocab_size=326, max_position_embeddings=1024)
    )
    settings["model"]["path"] = model
    script = _script(tmp_path, settings, {"tools": True}, {"tools": True, "train.steps": 2})
    torchrun = (
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    )
    result = subprocess.run([*torchrun, *script], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert all(f"rank {rank} has {steps} step" in result.stdout for rank in (0, 1) for steps in (1, 2))
    assert "on 2 cpu rank(s)" in result.stdout and "resuming after step 1" in result.stdout
    assert (
        "has changed since then" not in result.stdout
        and "episode/turns_mean" in rows(tmp_path / "run/metrics.jsonl")[0]
    )


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_run_saves_and_stops_with_its_caller(settings, tmp_path, number):
    command = [sys.executable, *_script(tmp_path, settings, {"train.steps": 10**6, "checkpoint.every": 10**6})]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as caller:
        next(line for line in caller.stdout if "2/1000000" in line)
        caller.send_signal(number)
        assert ("KeyboardInterrupt" in caller.stdout.read()) == (number == signal.SIGINT)
    deadline = time.monotonic() + 60
    while (tmp_path / "run/status").read_text() != "stopped\n" and time.monotonic() < deadline:
        time.sleep(0.2)
    assert (tmp_path / "run/status").read_text() == "stopped\n" and list(tmp_path.glob("run/checkpoints/step-*"))


@pytest.mark.long
def test_the_notebook(tmp_path, online):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "examples/own_reward.ipynb", 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert sum(len(cell.source.splitlines()) for cell in cells) < 20
    NotebookClient(notebook, timeout=1800, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("step 1/" in output.get("text", "") for cell in cells for output in cell.outputs)
    rewards = [row["reward/mean"] for row in rows(tmp_path / "runs/brief/metrics.jsonl")]
    print(rewards)
    assert sum(rewards[-2:]) / 2 > rewards[0] + 0.1
