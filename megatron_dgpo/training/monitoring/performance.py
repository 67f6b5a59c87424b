"""Measures a step's throughput, model FLOPs utilisation (MFU) and memory, and records profiler traces."""

import math
import resource
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.batching.microbatch import MicroBatch
from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.runtime.world import World
from megatron_dgpo.runtime.writing import writing
from megatron_dgpo.samples import Group
from megatron_dgpo.training.planning.devices import find_device


def performance(
    config: Config,
    shape: ModelShape,
    world: World,
    groups: Sequence[Group],
    updates: Sequence[Sequence[MicroBatch]],
    times: dict[str, float],
    reserved_unallocated: int | None,
) -> dict[str, float]:
    """Returns a step's perf/ metrics on every rank. `reserved_unallocated` is in bytes, or None without an offload."""
    trained = [sample for batches in updates for batch in batches for sample in batch.samples]
    shared = [prompt for batches in updates for batch in batches for prompt in batch.shared_prompts]
    flops = sum(shape.training_flops(sample.input_length, sample.trained_length) for sample in trained)
    flops -= sum((prompt.responses - 1) * shape.training_flops(prompt.tokens, 0) for prompt in shared)
    counts = sum((one.responses - 1) * one.tokens for one in shared), sum(one.input_length for one in trained)
    all_flops, saved, inputs, peaks, reserved = zip(
        *world.gather((flops, *counts, _peak_bytes(world.device), reserved_unallocated)), strict=True
    )
    replica = config.parallel.layout.replica  # its ranks all hold the same batches
    achieved = sum(all_flops) / replica / world.size / times["time/update"] / 1e12
    tokens = sum(sample.input_length + 1 for group in groups for sample in group)
    metrics = {
        "perf/tokens_per_second_per_gpu": tokens / times["time/step"] / world.size,
        "perf/tflops_per_gpu": achieved,
        "perf/mfu": achieved / (config.report.peak_tflops or _peak_tflops(config, world.device)),
        "perf/shared_prompt_saving": sum(saved) / sum(inputs),
        "perf/peak_memory_gb": max(peaks) / 1e9,
    }
    if reserved_unallocated is not None:
        metrics["perf/reserved_unallocated_gb"] = max(reserved) / 1e9
    return metrics


def reset_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)


def _peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def _peak_tflops(config: Config, device: torch.device) -> float:
    if device.type != "cuda" or config.model.dtype != "bfloat16":
        return math.nan
    known = find_device(torch.cuda.get_device_name(device))
    return known.peak_flops / 1e12 if known else math.nan


@contextmanager
def profiled(config: Config, world: World, step: int) -> Iterator[None]:
    """Profiles `report.profile_step` on the first and the last rank, which are the two ends of a pipeline."""
    if step != config.report.profile_step or world.rank not in (0, world.size - 1):
        yield
        return
    with torch.profiler.profile(activities=torch.profiler.supported_activities()) as profiler:
        yield
    path = config.output_dir / f"trace-step-{step}-rank-{world.rank}.json.gz"
    with writing(path):
        profiler.export_chrome_trace(str(path))
