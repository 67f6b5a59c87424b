"""Sends requests to the least loaded server, and moves them when one dies. Lives on one event loop.

A response is all or nothing: a request that fails starts afresh elsewhere, and only one attempt is ever awaited.
"""

import asyncio
import heapq
import itertools
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import aiohttp
import numpy as np

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.generation.interface import Completion, Request
from megatron_dgpo.generation.vllm.secret import header
from megatron_dgpo.generation.vllm.settings import sampling_options

_HEALTH_SECONDS, _HEALTH_TRIES = 2, 3


class _Failed(Exception):
    """One attempt failed in a way that another might not."""


@dataclass(eq=False)
class _Server:
    url: str
    load: int = 0
    failures_in_a_row: int = 0
    death: str | None = None
    calls: set[asyncio.Task[Any]] = field(default_factory=set)


class ServerPool:
    def __init__(
        self,
        urls: Sequence[str],
        key: str,
        settings: RolloutConfig,
        stop_ids: Sequence[int],
        say: Callable[[str], None],
    ) -> None:
        self.servers = [_Server(url) for url in urls]
        self.key, self.settings, self.stop_ids, self.say = key, settings, stop_ids, say
        self.waiting: list[tuple[int, int, asyncio.Future[_Server]]] = []
        self.arrivals = itertools.count()

    async def open(self) -> None:
        # A kept connection may have been closed by the server in the meantime, which would look like a failure.
        connector = aiohttp.TCPConnector(limit=0, force_close=True)
        self.session = aiohttp.ClientSession(connector=connector, headers=header(self.key))
        self.watchers = [asyncio.create_task(self._watch(server)) for server in self.servers]

    async def close(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await self.session.close()

    async def survivors(self, deaths: dict[str, str]) -> list[str]:
        """Take note of deaths seen elsewhere, and name the servers that are left."""
        for server in self.servers:
            if server.url in deaths:
                self._bury(server, deaths[server.url])
        if not self._live():
            raise self._all_dead()
        return [server.url for server in self._live()]

    async def complete(self, request: Request, priority: int = 0) -> Completion:
        """A lower priority goes first."""
        failures = 0
        while True:
            server = await self._acquire(priority)
            try:
                return await self._generate(server, request, priority)
            except _Failed as failure:
                await self._blame(server, failure)
                failures += server.death is None  # deaths are bounded by the number of servers
                if failures > self.settings.server.retries:
                    raise DgpoError(f"a request failed {failures} times, the last on {server.url}: {failure}") from None
            finally:
                self._release(server)

    async def ask_each(self, request: Request) -> list[Completion]:
        """From every server that answers, ahead of all other work and with no stop token."""

        async def ask(server: _Server) -> Completion | None:
            try:
                return await self._generate(server, request, -1, probe=True)
            except _Failed as failure:
                await self._blame(server, failure)
                if server.death is None:
                    self.say(f"warning: the refresh of {server.url} is unchecked: its probe failed ({failure})")
                return None

        return [done for done in await asyncio.gather(*map(ask, self._live())) if done]

    async def _blame(self, server: _Server, failure: _Failed) -> None:
        """vLLM reports itself healthy with a hung engine, so a run of failures also counts, if others can take over."""
        server.failures_in_a_row += 1
        if server.failures_in_a_row >= self.settings.server.retries and len(self._live()) > 1:
            self._bury(server, f"{server.failures_in_a_row} requests in a row failed: {failure}")
        await self._examine(server)

    def _live(self) -> list[_Server]:
        return [server for server in self.servers if server.death is None]

    def _all_dead(self) -> DgpoError:
        return DgpoError("every vLLM server is dead: " + "; ".join(f"{s.url} ({s.death})" for s in self.servers))

    async def _acquire(self, priority: int) -> _Server:
        turn: asyncio.Future[_Server] = asyncio.get_running_loop().create_future()
        heapq.heappush(self.waiting, (priority, next(self.arrivals), turn))
        self._dispatch()
        try:
            return await turn
        except asyncio.CancelledError:
            if not turn.cancelled() and not turn.exception():  # the place had just been granted
                self._release(turn.result())
            raise

    def _release(self, server: _Server) -> None:
        server.load -= 1
        self._dispatch()

    def _dispatch(self) -> None:
        """Requests wait here, not on a server, so that whichever server has room first takes the next."""
        while self.waiting:
            server = min(self._live(), key=lambda server: server.load, default=None)
            if server and server.load >= self.settings.max_sequences:
                return
            turn = heapq.heappop(self.waiting)[2]
            if turn.cancelled():
                continue
            if server is None:
                turn.set_exception(self._all_dead())
            else:
                server.load += 1
                turn.set_result(server)

    async def _generate(self, server: _Server, request: Request, priority: int, probe: bool = False) -> Completion:
        sampling = sampling_options(request, () if probe else self.stop_ids)
        limits = self.settings.server
        body = {"token_ids": request.prompt_ids.tolist(), "sampling_params": sampling, "priority": priority}
        reply = await self._call(
            server, "/inference/v1/generate", limits.timeout_seconds if probe else limits.request_timeout_seconds, body
        )
        (choice,) = json.loads(reply)["choices"]
        if choice["finish_reason"] not in ("stop", "length"):
            raise _Failed(f"the response ended with the reason {choice['finish_reason']!r}")
        server.failures_in_a_row = 0
        return Completion(
            np.array(choice["token_ids"], np.int32),
            np.array([token["logprob"] for token in choice["logprobs"]["content"]], np.float32),
            truncated=choice["finish_reason"] == "length",
            versions=tuple((int(s["version"]), s["end"] - s["start"]) for s in choice["weight_versions"] or ()),
        )

    async def _call(self, server: _Server, route: str, seconds: float, body: Any = None) -> bytes:
        async def exchange() -> bytes:
            method, timeout = "POST" if body else "GET", aiohttp.ClientTimeout(total=seconds)
            async with self.session.request(method, server.url + route, json=body, timeout=timeout) as reply:
                content = await reply.read()
            if reply.status == 200:
                return content
            problem = f"HTTP {reply.status} {content[:300].decode(errors='replace')}".strip()
            raise DgpoError(f"{server.url} refused a request: {problem}") if reply.status == 400 else _Failed(problem)

        if server.death:
            raise _Failed(server.death)
        call = asyncio.create_task(exchange())
        server.calls.add(call)
        try:
            await asyncio.wait([call])
            if call.cancelled():
                raise _Failed(server.death)
            return call.result()
        except TimeoutError:
            raise _Failed(f"no answer within {seconds:g} s") from None
        except aiohttp.ClientError as error:
            raise _Failed(str(error) or type(error).__name__) from None
        finally:
            call.cancel()  # closing the connection makes the server abort the request
            server.calls.discard(call)

    async def _watch(self, server: _Server) -> None:
        while server.death is None:
            await asyncio.sleep(_HEALTH_SECONDS)
            await self._examine(server)

    async def _examine(self, server: _Server) -> None:
        for tries_left in reversed(range(_HEALTH_TRIES)):
            try:
                await self._call(server, "/health", self.settings.server.timeout_seconds / _HEALTH_TRIES)
                return
            except _Failed as failure:
                if server.death or not tries_left:
                    self._bury(server, str(failure))
                    return
                await asyncio.sleep(0.5)

    def _bury(self, server: _Server, reason: str) -> None:
        """For good: a server that came back would have missed weights."""
        if server.death is None:
            server.death = reason
            if self._live():
                self.say(f"warning: the server {server.url} is dead ({reason}); {len(self._live())} left take its work")
            for call in server.calls:
                call.cancel()
            self._dispatch()
