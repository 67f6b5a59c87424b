"""Limits, GPUs that cannot be used, and the libraries' warnings."""

import resource
import subprocess
import sys

import pytest
import torch

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.devices import refuse_unusable_gpus
from megatron_dgpo.runtime.limits import check_locked_memory


def python(code, ulimit=":"):
    command = [
        "bash",
        "-c",
        f'{ulimit}; exec "$0" -c "$1"',
        sys.executable,
        f"import megatron_dgpo.runtime.setup\n{code}",
    ]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def test_soft_limits_are_raised_and_a_low_hard_one_is_named():
    code = """
import resource
from megatron_dgpo.runtime.limits import check_open_files
print(*resource.getrlimit(resource.RLIMIT_NOFILE), *resource.getrlimit(resource.RLIMIT_MEMLOCK))
check_open_files(32, cuda=True)
check_open_files(512, cuda=True)
"""
    result = python(code, "ulimit -Sn 64 -Sl 4; ulimit -Hn 1024 -Hl 64")
    assert result.stdout.split() == ["1024", "1024", "65536", "65536"]
    assert (
        "a job of 512 rank(s) needs about 3840 open files" in result.stderr and "is 1024 (ulimit -Hn)" in result.stderr
    )


def test_little_locked_memory_is_refused_only_on_infiniband(tmp_path, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (65536, 65536))
    check_locked_memory(tmp_path)
    write(tmp_path, {"dev/infiniband/uverbs0": ""})
    with pytest.raises(DgpoError, match=r"is 64 KiB \(ulimit -Hl\).*LimitMEMLOCK"):
        check_locked_memory(tmp_path)


@pytest.mark.parametrize(
    ("cuda", "driver", "message"),
    [
        ("13.0", "535.161.08", "CUDA 13.0 needs driver 580 or newer, and the driver is 535.161.08"),
        ("13.0", None, "needs driver 580 or newer, and no driver is loaded"),
        (None, "580.65.06", "a build without CUDA, and the driver is 580.65.06"),
    ],
)
def test_gpus_that_torch_cannot_use_are_refused_unless_cpus_were_asked_for(
    tmp_path, monkeypatch, cuda, driver, message
):
    monkeypatch.setattr(torch.version, "cuda", cuda)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    refuse_unusable_gpus(tmp_path)
    write(tmp_path / "sys/bus/pci/devices/0000:17:00.0", {"vendor": "0x10de\n", "class": "0x030200\n"})
    if driver:
        version = f"NVRM version: NVIDIA UNIX x86_64 Kernel Module  {driver}  Tue Mar  5 22:42:15 UTC 2024\n"
        write(tmp_path, {"proc/driver/nvidia/version": version})
    with pytest.raises(DgpoError, match=f"has 1 NVIDIA GPU.*{message}"):
        refuse_unusable_gpus(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    refuse_unusable_gpus(tmp_path)


def test_errors_and_real_warnings_are_shown_and_repeats_are_not():
    code = """
import logging, warnings
log = logging.getLogger("vllm.loader")
for layer in (1, 2):
    log.warning("Following weights were not loaded from checkpoint: layers.%d", layer)
log.warning("RotaryEmbedding: Failed to load weights")
log.error("out of blocks")
warnings.warn_explicit("The NVIDIA driver is too old", UserWarning, "/site-packages/torch/cuda/__init__.py", 1)
"""
    assert python(code).stderr.splitlines() == [
        "out of blocks",
        "warning from vllm: Following weights were not loaded from checkpoint: layers.1",
        "warning from torch: The NVIDIA driver is too old",
    ]
