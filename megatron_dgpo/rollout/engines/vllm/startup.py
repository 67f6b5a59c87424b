"""Starts the servers, or finds the ones that the user started, and checks that each demands the secret."""

import secrets
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.error import HTTPError

import torch

from megatron_dgpo.config.schema import Config, ServerConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.rollout.engines.vllm.link import call
from megatron_dgpo.rollout.engines.vllm.process import LOOPBACK, ServerProcess
from megatron_dgpo.rollout.engines.vllm.secret import VARIABLE, given_secret
from megatron_dgpo.rollout.engines.vllm.settings import engine_options
from megatron_dgpo.rollout.engines.vllm.wire import STATUS
from megatron_dgpo.runtime.heartbeat import HEARTBEAT


def start_servers(
    folder: ModelFolder, config: Config, longest_prompt: int, cleanup: ExitStack
) -> tuple[list[str], str]:
    """Starts the servers, unless the settings give URLs. Once they are ready, returns their URLs and their secret.

    `cleanup` stops the servers that were started here.
    """
    settings = config.rollout.server
    key = given_secret() if settings.urls else secrets.token_hex(32)
    servers: dict[str, ServerProcess | None] = dict.fromkeys(settings.urls)
    if not settings.urls:
        for number in range(settings.count):
            process = start_server(folder, config, longest_prompt, key, LOOPBACK, number, cleanup)
            servers[process.url] = process
    await_servers(servers, key, settings)
    for url in settings.urls:
        _check_quantization(url, key, config)
    return list(servers), key


def start_server(
    folder: ModelFolder, config: Config, longest_prompt: int, key: str, host: str, number: int, cleanup: ExitStack
) -> ServerProcess:
    """Starts one server on this node. The trainer's ranks take the node's first GPUs, and the servers its last."""
    tensor, seconds = config.rollout.vllm.tensor, config.rollout.server.timeout_seconds
    first = torch.cuda.device_count() - (number + 1) * tensor
    gpus = range(first, first + tensor) if torch.cuda.is_available() else None
    log_path = config.output_dir / f"server-{number}.log"
    process = ServerProcess(engine_options(folder, config, longest_prompt), key, host, 0, log_path, gpus, seconds)
    cleanup.callback(process.stop)
    return process


def await_servers(servers: Mapping[str, ServerProcess | None], key: str, settings: ServerConfig) -> None:
    deadline = time.monotonic() + settings.startup_seconds
    for url, started in servers.items():
        while problem := _not_ready(url, key, min(settings.timeout_seconds, settings.startup_seconds)):
            if started and started.log_path and started.ended.is_set():
                raise DgpoError(
                    f"a vLLM server failed to start; see {started.log_path}: {_last_error(started.log_path)}"
                )
            if time.monotonic() > deadline:
                raise DgpoError(f"the server {url} was not ready within rollout.server.startup_seconds: {problem}")
            HEARTBEAT.beat()
            time.sleep(0.5)


def _check_quantization(url: str, key: str, config: Config) -> None:
    """Raises if only one of the server and the run is quantised, as FP8 samples could then miss their correction."""
    rollout = config.rollout
    wanted = bool(rollout.quantization or rollout.vllm.options.get("quantization"))
    with suppress(OSError):  # the health checks deal with a server that has just died
        if call(url + STATUS, key, rollout.server.timeout_seconds).get("quantized", wanted) != wanted:
            raise DgpoError(
                f"the server {url} has {'no ' if wanted else ''}quantised weights, but this run expects otherwise; "
                "give `dgpo serve` and the trainer the same rollout.quantization"
            )


def _not_ready(url: str, key: str, seconds: float) -> str | None:
    def status(offered: str | None) -> int:
        try:
            call(f"{url}/get_world_size", offered, seconds)
        except HTTPError as error:
            return error.code
        except ValueError:  # an answer, though not vLLM's
            pass
        return 200

    try:
        if status(None) != 401:
            raise DgpoError(
                f"{url} answers without the secret, so anyone could set its weights; start it with dgpo serve"
            )
        code = status(key)
    except OSError as error:
        return str(error)
    if code == 401:
        raise DgpoError(f"the server {url} refuses the secret; it needs the same {VARIABLE} as the trainer")
    return None if code == 200 else f"HTTP {code}"


def _last_error(log_path: Path) -> str:
    lines = [line.strip() for line in log_path.read_text(errors="replace").splitlines() if line.strip()]
    causes = [line for line in lines if "error:" in line.lower() and "root cause above" not in line]
    return (causes or lines or ["it is empty"])[-1]
