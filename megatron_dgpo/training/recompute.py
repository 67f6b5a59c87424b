"""Resolves `train.recompute: auto`, by asking the planner what fits in the memory of this job's devices."""

from collections.abc import Callable

import psutil
import torch

from megatron_dgpo.config.schema import Config
from megatron_dgpo.runtime.world import World
from megatron_dgpo.training.job import Job
from megatron_dgpo.training.planning.memory import RESERVE, Workload, least_recompute


def choose_recompute(job: Job, world: World, log: Callable[[str], None]) -> Config:
    """Returns the job's settings with a number of layers in place of `auto`. Every rank must call it."""
    if job.config.train.recompute != "auto":
        return job.config
    critic = job.others["critic"].shape if "critic" in job.others else None
    work = Workload(job.config, job.policy.shape, (job.reference or job.policy).shape, critic)
    count = least_recompute(work, job.config.parallel.layout, min(world.gather(_device_bytes(world))))
    log(f"recomputing activations for up to {count} layers per pipeline stage (train.recompute: auto)")
    return work.recomputing(count).config


def _device_bytes(world: World) -> int:
    if world.device.type == "cuda":
        return torch.cuda.get_device_properties(world.device).total_memory
    return psutil.virtual_memory().total // world.size + RESERVE  # the planner subtracts RESERVE, which only CUDA needs
