"""Run a function on several ranks through the product's launcher, and run the `dgpo` command."""

import json
import os
import socket
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from support import cuda, gpu, te

from megatron_dgpo.runtime.local import run_local
from megatron_dgpo.runtime.stalls import Timeouts

# One fork server imports these once for the whole test session. Otherwise every rank would import them again.
PRELOAD = ["megatron_dgpo.training.trainer", "megatron_dgpo.rollout.engines.transformers_engine", "support.checkpoints"]
PRELOAD += [f"transformers.models.{name}.modeling_{name}" for name in ("qwen2", "qwen3", "qwen3_moe", "llama")]
PRELOAD += ["transformers.models.auto.tokenization_auto", "transformers.models.qwen2.tokenization_qwen2"]
PRELOAD += ["pytest", "hypothesis", "peft", "numpy.ma", "megatron_dgpo.runtime.local", "megatron_dgpo.commands.start"]
if find_spec("vllm"):
    PRELOAD.append("megatron_dgpo.rollout.engines.vllm.replica")
if cuda.is_wanted():
    PRELOAD.insert(0, "support.cuda.load")
elif te.on_path():
    PRELOAD.insert(0, "support.te.load")


def _prepared(work, prepare, world):
    assert (world.device.type == "cuda") == gpu.RANKS_SEE_CUDA
    if prepare:
        prepare()
    work(world)


def run_ranks(count, work, prepare=None):
    """The exit status of `work(world)`. `prepare()` runs on each rank first."""
    return run_local(partial(_prepared, work, prepare), count, Timeouts(timeout_minutes=3), PRELOAD)


def _save(function, args, folder, world):
    torch.save(function(world, *args), Path(folder, str(world.rank)))


def on_ranks(count, function, *args):
    """[function(world, *args) for each rank]"""
    with tempfile.TemporaryDirectory() as folder:
        assert run_ranks(count, partial(_save, function, args, folder)) == 0
        return [torch.load(Path(folder, str(rank)), weights_only=False) for rank in range(count)]


def redirect(path, streams=(1, 2)):
    for stream in streams:
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)


def dgpo(*args, launcher=(), timeout=600, **options):
    command = [sys.executable, *launcher, "-m", "megatron_dgpo", *map(str, args)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def rows(path):
    return [json.loads(line) for line in Path(path).read_text().split("\n") if line]


def write_rows(path, items):
    Path(path).write_text("".join(json.dumps(item) + "\n" for item in items))
    return path
