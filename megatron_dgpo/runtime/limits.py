"""Raises and checks the limits on open files and locked memory. A Slurm job inherits the login shell's low ones."""

import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from megatron_dgpo.errors import DgpoError

_FILES_PER_RANK = 6  # rank 0 connects to each rank through the store, our gloo process groups and vLLM's
_OTHER_FILES = {False: 64, True: 768}  # without and with CUDA, whose driver and NCCL hold hundreds
_MIN_LOCKED_BYTES = 2**28
_CAP_IPC_LOCK = 14
_REMEDY = "Only an administrator can raise a hard limit: under Slurm, with {}=infinity in slurmd's systemd unit"


def raise_limits() -> None:
    """Raises the soft limits to the hard limits. Child processes inherit them."""
    for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_MEMLOCK):
        with suppress(ValueError, OSError):
            resource.setrlimit(kind, (resource.getrlimit(kind)[1],) * 2)


def check_open_files(ranks: int, cuda: bool, connections: int = 0) -> None:
    """Raises an error if the open-file limit is too low for the ranks and for `connections` to vLLM servers."""
    needed = _OTHER_FILES[cuda] + _FILES_PER_RANK * ranks + connections
    limit = _soft(resource.RLIMIT_NOFILE)
    if limit < needed:
        requests = f" and {connections} requests in flight" if connections else ""
        raise DgpoError(
            f"a job of {ranks} rank(s){requests} needs about {needed} open files, and the hard limit on "
            f"{socket.gethostname()} is {limit} (ulimit -Hn). {_REMEDY.format('LimitNOFILE')}"
        )


def check_locked_memory(root: Path = Path("/")) -> None:
    """Raises an error if NCCL could not pin its InfiniBand buffers, which would fail later in `ibv_reg_mr`."""
    limit = _soft(resource.RLIMIT_MEMLOCK)
    infiniband = any(root.glob("dev/infiniband/uverbs*")) and os.environ.get("NCCL_IB_DISABLE", "0") == "0"
    if infiniband and limit < _MIN_LOCKED_BYTES and not _may_lock_any(root):
        raise DgpoError(
            f"the hard limit on locked memory on {socket.gethostname()} is {limit // 1024} KiB (ulimit -Hl), and "
            f"NCCL over InfiniBand needs it unlimited. {_REMEDY.format('LimitMEMLOCK')}"
        )


def describe_limits() -> str:
    files, locked = _soft(resource.RLIMIT_NOFILE), _soft(resource.RLIMIT_MEMLOCK)
    return f"{files} open files, {'unlimited' if locked >= 2**62 else f'{locked // 1024} KiB of'} locked memory"


def _soft(kind: int) -> int:
    soft = resource.getrlimit(kind)[0]
    return 2**62 if soft == resource.RLIM_INFINITY else soft


def _may_lock_any(root: Path) -> bool:
    with suppress(OSError, IndexError):
        capabilities = (root / "proc/self/status").read_text().split("CapEff:")[1].split()[0]
        return bool(int(capabilities, 16) >> _CAP_IPC_LOCK & 1)
    return False
