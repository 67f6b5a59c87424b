"""Finds out what this machine has, and sets the environment in which the checks run on it."""

import json
import os
import platform
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from gpu_check import PACKAGES, ROOT, SetupError

_PROBE_SECONDS = 120
_ASK_TORCH = """
import json, torch
gpus = [torch.cuda.get_device_name(n) for n in range(torch.cuda.device_count())] if torch.cuda.is_available() else []
print(json.dumps([str(torch.__version__), torch.version.cuda, gpus]))
"""


@dataclass(frozen=True)
class Machine:
    torch: str
    cuda: str | None
    """torch is built for this version of CUDA."""
    gpus: list[str]
    """These are the names of the GPUs that the checks use. With --cpu there are none."""

    @property
    def can_pretend(self) -> bool:
        """The rehearsal's simulated GPU needs Triton, which a CUDA build of torch brings, and megatron-core 0.21."""
        return self.cuda is not None and sys.version_info >= (3, 12)

    def __str__(self) -> str:
        devices = f"{len(self.gpus)} x {self.gpus[0]}" if self.gpus else "CPUs at tiny sizes"
        return f"{devices}, {cores()} cores, Python {platform.python_version()}, torch {self.torch}"


def cores() -> int:
    return len(os.sched_getaffinity(0))


def find_machine(on_cpus: bool) -> Machine:
    hidden = {"CUDA_VISIBLE_DEVICES": ""} if on_cpus else {}
    remedy = "activate an environment that has torch and transformers"
    machine = Machine(*json.loads(_python(_ASK_TORCH, os.environ | hidden, remedy).splitlines()[-1]))
    if not machine.gpus and not on_cpus:
        raise SetupError(f"torch {machine.torch} finds no GPU; --cpu runs the same steps on CPUs, at tiny sizes")
    return machine


def environment(machine: Machine, part: str, scratch: Path) -> dict[str, str]:
    """Returns the variables for a part's checks. Their temporary files go to `scratch`, and their packages too."""
    inherited = [Path(folder).absolute() for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep) if folder]
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, [scratch / PACKAGES, ROOT, ROOT / "tests", *inherited])),
        "PYTHONUNBUFFERED": "1",
        "TMPDIR": str(scratch),
        "HF_HUB_OFFLINE": "1",
        "GLOO_SOCKET_IFNAME": "lo",
        "NCCL_SOCKET_IFNAME": "lo",
        "RES_OPTIONS": "attempts:0",  # torch looks up each connection's name, and would wait for an absent DNS server
    }
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # every process would compile all of its imports again
    if not machine.gpus:
        variables["CUDA_VISIBLE_DEVICES"] = ""
    if part == "tests":
        variables["DGPO_SHARE_GPUS"] = "1"
        variables["DGPO_TEST_GPU"] = "1" if machine.gpus else ""
        variables["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # by default every rank starts a compiler for each core
        variables["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # the machine's own plugins could only slow or break them
        if not machine.gpus and machine.can_pretend:
            variables["DGPO_PRETEND_CUDA"] = "1"
    return variables


def check_imports(part: str, variables: dict[str, str]) -> None:
    """Gives one error for a missing package, where each check would give its own."""
    modules = "megatron_dgpo.runtime.setup, megatron_dgpo.training.trainer"
    if part == "tests":
        modules += ", pytest, hypothesis, peft"
    _python(f"import {modules}", variables, "run `make wheels` where there is a network, and copy its two folders here")


def _python(code: str, variables: dict[str, str], remedy: str) -> str:
    try:
        command = [sys.executable, "-P", "-c", code]
        result = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=_PROBE_SECONDS)
    except subprocess.TimeoutExpired:
        raise SetupError(f"{sys.executable} did not finish its imports in {_PROBE_SECONDS} seconds") from None
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2] or f"exit status {result.returncode}"
        raise SetupError(f"{sys.executable} fails with {cause}; {remedy}")
    return result.stdout
