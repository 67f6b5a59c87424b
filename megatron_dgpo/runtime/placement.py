"""Detects whether torchrun or srun started this process, and as which rank."""

import os
import subprocess
from dataclasses import dataclass

from megatron_dgpo.errors import DgpoError

_SCONTROL_SECONDS = 60


@dataclass(frozen=True)
class Placement:
    rank: int
    size: int
    local_rank: int
    local_size: int


def launcher_placement() -> Placement | None:
    """Returns this process's placement under torchrun or srun, or None. Under srun it sets MASTER_ADDR if unset."""
    env = os.environ
    if "RANK" in env and "WORLD_SIZE" in env:
        rank, size = int(env["RANK"]), int(env["WORLD_SIZE"])
        return Placement(rank, size, int(env.get("LOCAL_RANK", 0)), int(env.get("LOCAL_WORLD_SIZE", 1)))
    # A batch script, or an interactive shell, also has SLURM_PROCID. Only a step of several tasks is a launch.
    size = int(env.get("SLURM_STEP_NUM_TASKS", 1))
    if size == 1 or "SLURM_PTY_PORT" in env:
        return None
    if "MASTER_ADDR" not in env:
        env["MASTER_ADDR"] = _first_host(env["SLURM_STEP_NODELIST"])
    env.setdefault("MASTER_PORT", str(20000 + (int(env["SLURM_JOB_ID"]) * 16 + int(env["SLURM_STEP_ID"])) % 10000))
    per_node = -(-size // int(env.get("SLURM_STEP_NUM_NODES", 1)))
    return Placement(int(env["SLURM_PROCID"]), size, int(env["SLURM_LOCALID"]), per_node)


def _first_host(nodes: str) -> str:
    try:
        command = ["scontrol", "show", "hostnames", nodes]
        result = subprocess.run(command, capture_output=True, text=True, check=True, timeout=_SCONTROL_SECONDS)
        return result.stdout.split()[0]
    except (OSError, IndexError, subprocess.SubprocessError):
        raise DgpoError(f"scontrol cannot name the first of {nodes}; set MASTER_ADDR to that node") from None
