"""The middleware in front of vLLM's server. It checks the secret, serves our own routes and compacts replies.

Only a server's process may import this module, because Starlette comes with vLLM.
"""

import hmac
import os

import msgspec
from starlette.authentication import AuthenticationBackend, AuthenticationError
from starlette.background import BackgroundTask
from starlette.middleware.authentication import AuthenticationMiddleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import HTTPConnection, Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp
from vllm.entrypoints.serve.instrumentator.health import health
from vllm.v1.metrics.prometheus import get_prometheus_registry

from megatron_dgpo.rollout.engines.vllm.secret import given_secret, header
from megatron_dgpo.rollout.engines.vllm.wire import COMPACT, GENERATE, RESTART, STATUS, Status, compacted


class Front(AuthenticationMiddleware):
    """Refuses every HTTP request and WebSocket that lacks the secret, before any route sees it."""

    def __init__(self, app: ASGIApp) -> None:
        super().__init__(_Routes(app), _SecretCheck(), on_error=lambda *_: Response(status_code=401))


class _SecretCheck(AuthenticationBackend):
    def __init__(self) -> None:
        self.expected = header(given_secret())["Authorization"].encode()

    async def authenticate(self, connection: HTTPConnection) -> None:
        offered = connection.headers.get("Authorization", "").encode("latin-1")
        if not hmac.compare_digest(offered, self.expected):
            raise AuthenticationError


class _Routes(BaseHTTPMiddleware):
    """Serves the status and restart routes, refuses to generate before a weight sync, and compacts the replies.

    vLLM still aborts the request of a disconnected client, because `call_next` passes the disconnect on.
    """

    def __init__(self, app: ASGIApp) -> None:
        super().__init__(app)
        self.has_weights = False

    async def dispatch(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        path = request.scope["path"]
        if path == STATUS:
            return await self._status(request)
        if path == RESTART and request.method == "POST":
            return Response(background=BackgroundTask(os._exit, 1))  # the supervisor starts another server
        if path == GENERATE and not self.has_weights:  # as after a restart that the trainer has yet to notice
            return PlainTextResponse("this server has not been given weights", 503)

        response = await call_next(request)
        if response.status_code != 200:
            return response
        if path == "/finish_weight_update":
            self.has_weights = True
        if path == GENERATE and request.headers.get("Accept") == COMPACT:
            content = b"".join([part async for part in response.body_iterator])
            if content == b"null":  # this is vLLM's answer to a client that has gone
                return Response(content, media_type="application/json")
            return Response(compacted(content), media_type=COMPACT)
        return response

    async def _status(self, request: Request) -> Response:
        response = await health(request)
        if response.status_code != 200:
            return response
        samples = [sample for metric in get_prometheus_registry().collect() for sample in metric.samples]

        def total(name: str) -> float:
            return sum(sample.value for sample in samples if sample.name == f"vllm:{name}")

        sizes = (sample.labels.get("kv_cache_size_tokens", "") for sample in samples)
        capacity = sum(int(size) for size in sizes if size.isdecimal())
        status = Status(
            fresh=not self.has_weights,
            capacity=capacity,
            used=round(capacity * total("kv_cache_usage_perc")),
            preemptions=round(total("num_preemptions_total")),
            tokens=round(total("generation_tokens_total")),
            quantized=bool(request.app.state.args.quantization),
        )
        return Response(msgspec.json.encode(status), media_type="application/json")
