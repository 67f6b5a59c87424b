"""Sends weights from one training rank to one server, through vLLM's weight-transfer API.

Each server has a channel of its own, so that its death cannot break the weight sync of the others.
"""

import base64
import json
import socket
import threading
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

import torch
from torch import Tensor

from megatron_dgpo.rollout.engines.vllm.gloo import GlooChannel, address_towards
from megatron_dgpo.rollout.engines.vllm.secret import header
from megatron_dgpo.runtime.heartbeat import HEARTBEAT

Bucket = list[tuple[str, Tensor]]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # a proxy would see the secret


def call(url: str, key: str | None, seconds: float, body: Any = None) -> Any:
    """Sends a POST with `body`, or a GET if there is none."""
    headers = {"Content-Type": "application/json"}
    if key:
        headers |= header(key)
    request = urllib.request.Request(url, None if body is None else json.dumps(body).encode(), headers)
    with _DIRECT.open(request, timeout=seconds) as reply:
        return json.loads(reply.read() or "null")


def buckets(tensors: Iterable[tuple[str, Tensor]], limit: float) -> Iterator[Bucket]:
    """Groups the weights into buckets of at most `limit` bytes. A larger tensor goes alone."""
    bucket: Bucket = []
    size = 0
    for name, tensor in tensors:
        if bucket and size + tensor.nbytes > limit:
            yield bucket
            bucket, size = [], 0
        bucket.append((name, tensor))
        size += tensor.nbytes
    if bucket:
        yield bucket


class WeightLink:
    """Sends weights to one vLLM server. After a failure, `death` holds the reason and further calls do nothing."""

    def __init__(self, url: str, key: str, seconds: float, device: torch.device) -> None:
        self.url, self.key, self.seconds, self.device = url, key, seconds, device
        self.stream = torch.cuda.Stream(device) if device.type == "cuda" else None  # a stuck send blocks no other work
        self.channel: Any = None
        self.death: str | None = None

    def begin(self) -> None:
        # Requests in flight are kept, and their caches rebuilt with the new weights.
        self._do(self._post("/pause?mode=keep&clear_cache=true"))
        if self.channel is None:
            self._do(self._connect)
        self._do(self._post("/start_weight_update"))

    def send(self, bucket: Bucket) -> None:
        def broadcast() -> None:
            for _, tensor in bucket:
                self.channel.broadcast(tensor, src=0, stream=self.stream)
            if self.stream:
                self.stream.synchronize()

        if self.stream:
            self.stream.wait_stream(torch.cuda.current_stream())
        listing = {
            "names": [name for name, _ in bucket],
            "dtype_names": [str(tensor.dtype).removeprefix("torch.") for _, tensor in bucket],
            "shapes": [list(tensor.shape) for _, tensor in bucket],
        }
        self._do(self._post("/update_weights", update_info=listing), broadcast)

    def finish(self, version: int) -> None:
        self._do(self._post("/finish_weight_update", weight_version=str(version)))
        self._do(self._post("/resume"))

    def close(self) -> None:
        if self.channel is not None:
            self.channel.destroy()  # aborts an NCCL call that waits for a dead peer
            self.channel = None

    def _connect(self) -> None:
        size = 1 + call(f"{self.url}/get_world_size", self.key, self.seconds)["world_size"]
        rendezvous, join = self._nccl(size) if self.device.type == "cuda" else self._gloo(size)
        info = rendezvous | {"rank_offset": 1, "world_size": size, "packed": False}
        self.channel = self._together(join, self._post("/init_weight_transfer_engine", init_info=info))[0]

    def _nccl(self, size: int) -> tuple[dict[str, Any], Callable[[], Any]]:
        """Creates an NCCL unique id. Returns the server's arguments, and a function that joins this rank to the group.

        vLLM's other rendezvous method, by address and port, would unpickle data from an open port.
        """
        from vllm.distributed.device_communicators.pynccl_wrapper import NCCLLibrary
        from vllm.distributed.weight_transfer.nccl_common import uid_init_process_group

        unique = bytes(NCCLLibrary().ncclGetUniqueId().internal)
        rendezvous = {"nccl_unique_id_b64": base64.b64encode(unique).decode()}
        return rendezvous, lambda: uid_init_process_group(unique, 0, size, self.device)

    def _gloo(self, size: int) -> tuple[dict[str, Any], Callable[[], Any]]:
        listener = socket.create_server((address_towards(urlsplit(self.url).hostname or ""), 0))
        host, port = listener.getsockname()
        rendezvous = {"master_address": host, "master_port": port}
        return rendezvous, lambda: GlooChannel(host, port, 0, size, self.seconds, listener)

    def _post(self, route: str, **body: Any) -> Callable[[], Any]:
        return lambda: call(self.url + route, self.key, self.seconds, body)

    def _do(self, *actions: Callable[[], Any]) -> None:
        if self.death is None:
            try:
                HEARTBEAT.beat()
                self._together(*actions)
            except Exception as error:  # whatever the cause, this server's weights can no longer be trusted
                detail = f" {error.read(300).decode(errors='replace')}" if isinstance(error, HTTPError) else ""
                self.death = f"its weights could not be refreshed in the weight sync: {error}{detail}"
                self.close()

    def _together(self, *actions: Callable[[], Any]) -> list[Any]:
        """Runs the actions in parallel threads and returns their results. At an error or timeout, it raises at once."""

        def run(action: Callable[[], Any], result: Future[Any]) -> None:
            try:
                if self.device.type == "cuda":
                    torch.cuda.set_device(self.device)  # each thread starts on device 0
                result.set_result(action())
            except Exception as error:
                result.set_exception(error)

        results: list[Future[Any]] = [Future() for _ in actions]
        for action, result in zip(actions, results, strict=True):
            threading.Thread(target=run, args=(action, result), daemon=True).start()
        done, pending = wait(results, self.seconds, FIRST_EXCEPTION)
        for result in done:
            result.result()
        if pending:
            raise TimeoutError(f"no answer within {self.seconds:g} s")
        return [result.result() for result in results]
