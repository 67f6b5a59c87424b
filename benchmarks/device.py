"""The device that a benchmark runs on, which is the first GPU if there is one, and how its time and memory are read."""

import os
import resource
import statistics
import time
from collections.abc import Sequence

import torch

from megatron_dgpo.head.tiles import operand_dtype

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


def peak_bytes() -> int:
    """Returns the peak of a GPU's tensors, or of the whole process on CPUs."""
    return torch.cuda.max_memory_allocated() if CUDA else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def spread(values: Sequence[float]) -> str:
    return f"{statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"
