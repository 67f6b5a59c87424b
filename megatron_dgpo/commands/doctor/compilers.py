"""Checks that each node has the compilers which the job's libraries call at run time."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import torch

from megatron_dgpo.config.schema import Config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.vllm.settings import flashinfer_settings
from megatron_dgpo.runtime.world import World

_BUILD_SECONDS = 600
_BUILD_TRITON = "from triton.backends.nvidia.driver import CudaUtils; CudaUtils()"


def check_compilers(config: Config, world: World) -> tuple[str, list[str]] | None:
    """Checks the compilers for Triton and FlashInfer, and returns a report and warnings. Every rank must call it.

    It returns None on CPUs, where nothing is compiled.
    """
    if world.device.type != "cuda":
        return None
    reports = [_check_triton()] if find_spec("triton") else []
    warnings = []
    if config.rollout.engine_spec.uses_vllm:
        options, lacking = config.rollout.vllm.options, _missing_for_flashinfer()
        if lacking and (reasons := flashinfer_settings(config)):
            raise DgpoError(
                f"{reasons[0]} makes vLLM compile FlashInfer's kernels, but {socket.gethostname()} has no {lacking}; "
                "remove that setting, or give every node a CUDA toolkit in CUDA_HOME and ninja on PATH"
            )
        quantised = any("quantization" in key or "fp8" in str(value) for key, value in options.items())
        if lacking and (quantised or torch.cuda.get_device_capability(world.device) >= (10, 0)):
            warnings.append(
                f"vLLM may compile kernels for this GPU or for FP8, and {socket.gethostname()} has no {lacking}"
            )
        reports.append("no setting needs nvcc" if lacking else "nvcc is there for FlashInfer")
    return "; ".join(reports), sorted({text for share in world.gather(warnings) for text in share})


def _check_triton() -> str:
    """Builds the C module that every use of Triton needs. It uses an empty cache, as a warm one hides failures."""
    cache = Path(os.environ.get("TRITON_CACHE_DIR") or Path(os.environ.get("TRITON_HOME") or Path.home(), ".triton"))
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as empty:  # the same file system, which must allow execution
            command, variables = [sys.executable, "-c", _BUILD_TRITON], os.environ | {"TRITON_CACHE_DIR": empty}
            build = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=_BUILD_SECONDS)
        if not build.returncode:
            return "Triton compiles and loads its C module"
        lines = build.stderr.strip().splitlines()
        reason = next((line for line in lines if "error: " in line.lower()), f"exit status {build.returncode}")
    except (OSError, subprocess.TimeoutExpired) as error:
        reason = str(error)
    raise DgpoError(
        f"Triton cannot compile on {socket.gethostname()} ({reason.strip()}). Every node needs gcc, clang or CC, "
        f"Python's headers, libcuda.so.1, and a TRITON_CACHE_DIR ({cache}) where it can write and execute files"
    )


def _missing_for_flashinfer() -> str | None:
    """Looks for nvcc, ninja and a C++ compiler in the same places as FlashInfer, and returns the first one missing."""
    toolkit = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    nvcc = f"{toolkit}/bin/nvcc" if toolkit else shutil.which("nvcc") or "/usr/local/cuda/bin/nvcc"
    tools = os.environ.get("FLASHINFER_NVCC", nvcc), "ninja", os.environ.get("CXX", "c++").split()[0]
    return next((tool for tool in tools if not shutil.which(tool)), None)
