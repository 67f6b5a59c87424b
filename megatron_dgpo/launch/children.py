"""Keeps a process of ours from outliving the one that started it."""

import multiprocessing
import os
import signal
import threading

from megatron_dgpo.launch.stopping import listen


def die_with_parent() -> None:
    """For the start of a `multiprocessing` child."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches every process; the first one answers it
    listen()
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
