"""This ASGI middleware stands in front of vLLM. It checks the secret, serves our own routes and compacts replies."""

import os
import re
from typing import Any

import msgspec

from megatron_dgpo.rollout.engines.vllm.secret import RequireSecret
from megatron_dgpo.rollout.engines.vllm.wire import COMPACT, GENERATE, RESTART, STATUS, Status, compacted


class Front(RequireSecret):
    def __init__(self, app: Any) -> None:
        super().__init__(self._route)
        self.vllm, self.fresh = app, True

    async def _route(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        path = scope.get("path") if scope["type"] == "http" else None
        if path == STATUS:
            await _answer(send, *await self._status(scope, receive))
        elif path == RESTART and scope["method"] == "POST":
            await _answer(send, 200, b"")
            os._exit(1)  # its supervisor starts another
        elif path == GENERATE and self.fresh:  # as after a restart that the trainer has yet to notice
            await _answer(send, 503, b"this server has not been given weights")
        elif path == GENERATE and dict(scope["headers"]).get(b"accept") == COMPACT.encode():
            status, content = await self._ask(scope, receive)
            if status == 200 and content != b"null":  # which is vLLM's answer to a client that has gone
                await _answer(send, status, compacted(content), COMPACT)
            else:
                await _answer(send, status, content)
        elif path == "/finish_weight_update":
            status, content = await self._ask(scope, receive)
            self.fresh &= status != 200
            await _answer(send, status, content)
        else:
            await self.vllm(scope, receive, send)

    async def _status(self, scope: dict[str, Any], receive: Any) -> tuple[int, bytes]:
        def at(path: str) -> dict[str, Any]:
            return scope | {"path": path, "raw_path": path.encode(), "headers": []}

        status, content = await self._ask(at("/health"), receive)
        if status != 200:
            return status, content
        metrics = (await self._ask(at("/metrics"), receive))[1].decode()

        def total(name: str) -> float:
            return sum(map(float, re.findall(rf"^vllm:{name}{{.*}} (\S+)$", metrics, re.MULTILINE)))

        capacity = sum(map(int, re.findall(r'kv_cache_size_tokens="(\d+)"', metrics)))
        counts = (
            capacity * total("kv_cache_usage_perc"),
            total("num_preemptions_total"),
            total("generation_tokens_total"),
        )
        used, preemptions, tokens = map(round, counts)
        quantized = bool(scope["app"].state.args.quantization)
        return 200, msgspec.json.encode(Status(self.fresh, capacity, used, preemptions, tokens, quantized))

    async def _ask(self, scope: dict[str, Any], receive: Any) -> tuple[int, bytes]:
        messages: list[dict[str, Any]] = []

        async def keep(message: dict[str, Any]) -> None:
            messages.append(message)

        await self.vllm(scope, receive, keep)
        return messages[0]["status"] if messages else 500, b"".join(one.get("body", b"") for one in messages)


async def _answer(send: Any, status: int, content: bytes, content_type: str = "application/json") -> None:
    headers = [(b"content-type", content_type.encode()), (b"content-length", str(len(content)).encode())]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": content})
