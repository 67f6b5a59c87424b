"""Chooses a benchmark's device, which is the first GPU if there is one, and reads its time and memory."""

import os
import statistics
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from megatron_dgpo.algorithm.head.tiles import operand_dtype

# transformers' Trainer would spread each batch over all the GPUs that it sees.
os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
CUDA = torch.cuda.is_available()
DEVICE = torch.device("cuda" if CUDA else "cpu")
DTYPE = operand_dtype(torch.bfloat16, DEVICE)
"""This is bf16, or fp32 on a CPU that has no bf16 units."""
DTYPE_NAME = str(DTYPE).removeprefix("torch.")


def describe() -> str:
    name = torch.cuda.get_device_name() if CUDA else f"{torch.get_num_threads()} CPU threads"
    return f"torch {torch.__version__}, {name}"


def clock() -> float:
    """Returns the time once the device has finished its work."""
    if CUDA:
        torch.cuda.synchronize()
    return time.perf_counter()


def reset_peak() -> int:
    """Starts a new peak, and returns the bytes in use: by a GPU's tensors, or by the whole process on CPUs."""
    if CUDA:
        torch.cuda.reset_peak_memory_stats()
    else:
        Path("/proc/self/clear_refs").write_text("5")  # getrusage's peak cannot be reset, and starts at the parent's
    return peak_bytes()


def peak_bytes() -> int:
    if CUDA:
        return torch.cuda.max_memory_allocated()
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def spread(values: Sequence[float]) -> str:
    return f"{statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"
