"""Chooses each rank's device. A machine with NVIDIA GPUs uses its CPUs only when the user asks for that."""

import os
import re
import socket
from contextlib import suppress
from pathlib import Path

import torch

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.placement import Placement

_MIN_DRIVERS = {"12": 525, "13": 580}  # by CUDA's major version, from NVIDIA's release notes


def may_share_gpus() -> bool:
    """Returns whether the user allows more ranks than GPUs. That is slow, and serves only to check a layout."""
    return os.environ.get("DGPO_SHARE_GPUS") == "1"


def take_device(place: Placement) -> torch.device:
    if not torch.cuda.is_available():
        if "OMP_NUM_THREADS" not in os.environ:  # using more threads than cores is many times slower
            torch.set_num_threads(max(1, torch.get_num_threads() // place.local_size))
        with suppress(AttributeError, OSError):  # gloo's threads spin on a lock if they may preempt its holder
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        return torch.device("cpu")
    count = torch.cuda.device_count()
    if may_share_gpus() and place.local_size > count:
        # NCCL refuses two ranks on one GPU unless it takes them for different hosts. It then uses sockets.
        os.environ.update(NCCL_HOSTID=f"dgpo-rank-{place.rank}", NCCL_NET="Socket")
        if place.local_size == place.size:
            os.environ["NCCL_SOCKET_IFNAME"] = "lo"
    elif place.local_rank >= count and (count > 1 or "SLURM_LOCALID" not in os.environ):  # srun may show a task one GPU
        raise DgpoError(f"this node has {count} GPUs, but the launcher started {place.local_size} ranks on it")
    device = torch.device("cuda", place.local_rank % count)
    torch.cuda.set_device(device)
    torch.backends.cuda.enable_cudnn_sdp(False)  # it makes a new plan for every sequence length
    return device


def refuse_unusable_gpus(root: Path = Path("/")) -> None:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or torch.cuda.is_available():
        return
    if count := _count_gpus(root):
        raise DgpoError(
            f"{socket.gethostname()} has {count} NVIDIA GPU(s) that torch {torch.__version__} cannot use: "
            f"{_cause(root)}. To run on CPUs instead, set CUDA_VISIBLE_DEVICES= (empty)"
        )


def driver_version(root: Path = Path("/")) -> str | None:
    with suppress(OSError):
        if found := re.search(r"\s(\d{3,}\.\d+(\.\d+)?)\s", (root / "proc/driver/nvidia/version").read_text()):
            return found[1]
    return None


def _count_gpus(root: Path) -> int:
    """Counts GPUs on the PCI bus, which lists them even without a driver or in a container that was given none."""
    on_the_bus = 0
    for device in root.glob("sys/bus/pci/devices/*"):
        with suppress(OSError):
            vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
            on_the_bus += vendor.startswith("0x10de") and kind.startswith("0x03")
    return on_the_bus or len(list(root.glob("dev/nvidia[0-9]*")))


def _cause(root: Path) -> str:
    driver, cuda = driver_version(root), torch.version.cuda
    found = f"the driver is {driver}" if driver else "no driver is loaded"
    if cuda is None:
        return f"it is a build without CUDA, and {found}; tools/install_gpu.sh installs one with it"
    least = _MIN_DRIVERS.get(cuda.partition(".")[0])
    needs = f"its CUDA {cuda} needs driver {least or 'of that version'} or newer, and {found}"
    if not driver or (least and int(driver.partition(".")[0]) < least):
        alternative = ", or load NVIDIA's cuda-compat libraries" if driver else ""
        return f"{needs}; have the driver upgraded{alternative}"
    try:
        torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"{needs}, yet CUDA says: {str(error).strip().splitlines()[0]}"
    return f"{needs}, yet it finds no device; check CUDA_VISIBLE_DEVICES, and that a container is given the GPUs"
