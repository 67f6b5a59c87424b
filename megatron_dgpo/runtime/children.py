"""Ensures that a child process does not outlive its parent."""

import multiprocessing
import os
import signal
import threading

from megatron_dgpo.runtime.stopping import STOP, install_stop_handlers


def die_with_parent() -> None:
    """Makes this `multiprocessing` child exit when its parent does. Call it first in the child."""
    # Ctrl-C reaches every process, and the parent handles it. The user's programs would inherit SIG_IGN.
    signal.signal(signal.SIGINT, lambda *_: None)
    STOP.deferred = True
    install_stop_handlers()
    parent = multiprocessing.parent_process()
    assert parent is not None

    def wait() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
