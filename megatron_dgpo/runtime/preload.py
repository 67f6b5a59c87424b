"""Forks local CPU ranks from one process that has done the imports, which saves each about ten seconds."""

import os
import sys
from collections.abc import Sequence
from multiprocessing import forkserver
from pathlib import Path

from megatron_dgpo.runtime.stopping import shielding_children

SETUP = "megatron_dgpo.runtime.setup"
_PAUSE_GC, _FREEZE_GC = "megatron_dgpo.runtime.gc_paused", "megatron_dgpo.runtime.gc_frozen"


def prepare_ranks(modules: Sequence[str]) -> None:
    """Starts importing `modules` in the background while the inputs are checked. Only the first call has an effect."""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    os.environ.setdefault("VLLM_HOST_IP", "127.0.0.1")
    forkserver.set_forkserver_preload([_PAUSE_GC, SETUP, *modules, _FREEZE_GC])
    # CUDA does not survive a fork, so its ranks are spawned.
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "" or not Path("/dev/nvidiactl").exists():
        with shielding_children():
            forkserver.ensure_running()
