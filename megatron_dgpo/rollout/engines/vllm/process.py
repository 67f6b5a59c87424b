"""Builds a vLLM server's command line, and keeps that process running on this machine."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from http.client import HTTPException
from pathlib import Path
from typing import Any

import torch

from megatron_dgpo.rollout.engines.vllm import secret
from megatron_dgpo.rollout.engines.vllm.link import call
from megatron_dgpo.rollout.engines.vllm.settings import vllm_environment
from megatron_dgpo.runtime.stopping import shielding_children

LOOPBACK = "127.0.0.1"
_RESTARTS = 3  # a server is given up after this many restarts in a row have failed
# A server is a job of its own, and must not take itself for one of the trainer's ranks.
_LAUNCHER_VARIABLES = ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "MASTER_", "TORCHELASTIC_", "GROUP_")


def server_command(options: Mapping[str, Any], host: str, port: int) -> list[str]:
    cuda = torch.cuda.is_available()
    serving = {
        "host": host,
        "port": port,
        "middleware": "megatron_dgpo.rollout.engines.vllm.middleware.Front",
        "enable_scale_out": True,  # the route that takes token ids
        "scheduling_policy": "priority",
        "weight_transfer_config": {"backend": "nccl" if cuda else "gloo"},
        "disable_uvicorn_access_log": True,
    }
    if not cuda:
        serving["worker_extension_cls"] = "megatron_dgpo.rollout.engines.vllm.worker.Extension"
    command = [sys.executable, "-m", "megatron_dgpo.rollout.engines.vllm.server_main"]
    for key, value in (dict(options) | serving).items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            command.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            command += [f"--{flag}", json.dumps(value) if isinstance(value, dict | list) else str(value)]
    return command


def server_environment(key: str) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_VARIABLES)}
    # A server's workers are on one machine, so what they say to each other can stay on loopback.
    local = {"VLLM_HOST_IP": LOOPBACK, "GLOO_SOCKET_IFNAME": "lo"}
    if torch.cuda.is_available():
        inherited.pop("CUDA_DEVICE_MAX_CONNECTIONS", None)  # Megatron needs it, but it serialises vLLM's streams
    else:
        local["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # spares a single worker a process of its own
    inherited["VLLM_LOGGING_LEVEL"] = "INFO"  # a server has a log of its own
    ours = {secret.VARIABLE: key, "VLLM_SERVER_DEV_MODE": "1"}  # the mode that has the weight routes
    return inherited | vllm_environment() | local | ours


class ServerProcess:
    """Runs a vLLM server as a subprocess, and restarts it if it exits or stops answering health checks.

    It gives up if the server has never answered, or after three failed restarts in a row. It ends with this process.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        key: str,
        host: str,
        port: int,
        log_path: Path | None,
        gpus: range | None,
        silence_seconds: float,
    ) -> None:
        if not port:
            with socket.create_server((host, 0)) as free:
                port = free.getsockname()[1]
        self.url = f"http://{host}:{port}"
        self.key, self.log_path, self.silence_seconds = key, log_path, silence_seconds
        self.command, self.environment = server_command(options, host, port), server_environment(key)
        if gpus is not None:
            visible = os.environ.get("CUDA_VISIBLE_DEVICES")
            devices = (visible.split(",")[n] if visible else str(n) for n in gpus)
            self.environment["CUDA_VISIBLE_DEVICES"] = ",".join(devices)
        self.ended, self.lock = threading.Event(), threading.Lock()
        self._start()
        threading.Thread(target=self._supervise, daemon=True).start()

    def stop(self) -> None:
        with self.lock:
            self.ended.set()
            self._kill()

    def _start(self) -> None:
        with self.log_path.open("ab") if self.log_path else contextlib.nullcontext() as output, shielding_children():
            self.process = subprocess.Popen(
                self.command,
                env=self.environment,
                stdin=subprocess.PIPE,  # the lifeline that server_main watches
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    def _kill(self) -> None:
        """Kills the server's process group, which includes its workers. A server holds nothing worth saving."""
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()

    def _supervise(self) -> None:
        """Restarts a dead or frozen server. It gives up if the first start fails, or three restarts in a row do."""
        tries = 0
        while True:
            tries = _RESTARTS if self._watch() else tries - 1
            if tries <= 0:
                break
            with self.lock:
                if self.ended.is_set():
                    return
                self._kill()
                self._start()
        self.ended.set()

    def _watch(self) -> bool:
        """Waits until the server has died or frozen, and returns whether it ever worked."""
        answered = None
        while self.process.poll() is None and not self.ended.wait(5 if answered else 1):
            with contextlib.suppress(OSError, HTTPException):
                call(f"{self.url}/health", self.key, self.silence_seconds)
                answered = time.monotonic()
            if answered and time.monotonic() - answered > self.silence_seconds:
                break
        return answered is not None
