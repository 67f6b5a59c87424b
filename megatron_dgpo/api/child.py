"""Runs `dgpo train` in the process that `megatron_dgpo.train` starts. The run saves and stops if its caller dies."""

import os
import signal
import sys
import threading

from megatron_dgpo.cli import main


def _stop_with_the_caller(pipe: int) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # the main thread decides when signals arrive
    os.read(pipe, 1)  # this returns when the caller's end is closed
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_stop_with_the_caller, args=(lifeline,), daemon=True).start()
    sys.argv[1:1] = ["train"]
    sys.exit(main())
