"""vLLM's API server under a supervisor, which ends the whole process group when the server or standard input ends.

On its own, vLLM's engine process would outlive a killed server and keep its GPUs.
"""

import os
import signal
import sys
import threading
from pathlib import Path


def _supervise(server: int) -> None:
    def watch_lifeline() -> None:
        os.read(0, 1)
        os.kill(server, signal.SIGKILL)

    threading.Thread(target=watch_lifeline, daemon=True).start()
    os.waitpid(server, 0)
    os.killpg(0, signal.SIGKILL)


def _check_stop_texts() -> None:
    from megatron_dgpo.rollout.engines.vllm.stop_check import install_stop_check

    install_stop_check(Path(sys.argv[sys.argv.index("--model") + 1]))


if __name__ == "__mp_main__":  # vLLM has spawned its engine's process instead of forking it
    _check_stop_texts()
if __name__ == "__main__":
    if child := os.fork():
        _supervise(child)
    from vllm import envs
    from vllm.entrypoints.launchers.api_server.entry import main
    from vllm.platforms import current_platform

    if current_platform.is_cpu():  # fork as on CUDA; otherwise the engine, then its workers, import vLLM all over again
        envs.environment_variables["VLLM_WORKER_MULTIPROC_METHOD"] = lambda: "fork"
    _check_stop_texts()
    main()
