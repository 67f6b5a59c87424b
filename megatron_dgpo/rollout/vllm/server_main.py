"""vLLM's API server, which takes its workers down with it when its standard input closes."""

import os
import signal
import threading


def _watch_lifeline() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    threading.Thread(target=_watch_lifeline, daemon=True).start()
    from vllm.entrypoints.launchers.api_server.entry import main

    main()
