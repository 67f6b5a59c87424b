"""Starts the `dgpo` command. This module imports almost nothing, so that it can handle Ctrl-C as early as possible."""

import signal
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv`, this process is the command: it handles the stop signals, and its descendants end with it."""
    if argv is None:  # the signals wait until the command is known
        signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1))
    from megatron_dgpo.commands.parser import run_command

    return run_command(argv)
