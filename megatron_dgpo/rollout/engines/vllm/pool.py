"""The HTTP client of the vLLM servers. It watches their health, and takes a dead one back once it has restarted."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import aiohttp
import msgspec

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.event_loop import cancel_other_tasks
from megatron_dgpo.rollout.engines.interface import Completion, Load, Request
from megatron_dgpo.rollout.engines.stop_texts import StopTexts
from megatron_dgpo.rollout.engines.vllm.secret import header
from megatron_dgpo.rollout.engines.vllm.settings import sampling_options
from megatron_dgpo.rollout.engines.vllm.wire import COMPACT, GENERATE, RESTART, STATUS, Status, read_reply

_HEALTH_SECONDS, _HEALTH_TRIES = 2, 3
_CHECKED_TOKENS = 1024  # of each response, which is enough to notice a server that ignores stop texts


class RequestFailed(Exception):
    """A request to a server failed, but a retry may succeed."""

    server_is_alive = True


@dataclass(eq=False)
class _Server:
    url: str
    slots: asyncio.Semaphore
    """Training and an evaluation share these, so that no request waits in the server and a probe always has room."""
    failures_in_a_row: int = 0
    death: str | None = None
    """Says why the server counts as dead, if it does."""
    has_weights: bool = False
    restarted: bool = False
    """True if it is dead and has been started again, so that it needs only weights."""
    status: Status = field(default_factory=Status)
    earlier: Status = field(default_factory=Status)
    """Holds its counters from before its latest restart."""
    calls: set[asyncio.Task[Any]] = field(default_factory=set)


class ServerPool:
    """Sends requests to the servers, and knows which are alive. Only rank 0's event loop may use it."""

    def __init__(
        self,
        urls: Sequence[str],
        key: str,
        settings: RolloutConfig,
        stop_ids: Sequence[int],
        log: Callable[[str], None],
        stop_texts: StopTexts | None = None,
    ) -> None:
        self.servers = [_Server(url, asyncio.Semaphore(settings.max_sequences)) for url in urls]
        self.key, self.settings, self.stop_ids, self.log = key, settings, stop_ids, log
        self.stop_texts = stop_texts
        self.other_tokens = 0
        """Counts the tokens sampled for probes and evaluations, which training's metrics leave out."""

    async def open(self) -> None:
        # The server may close a connection that is kept alive, which would look like a failure.
        connector = aiohttp.TCPConnector(limit=0, force_close=True)
        self.session = aiohttp.ClientSession(connector=connector, headers=header(self.key) | {"Accept": COMPACT})
        await self.check_health()
        self.watchers = [asyncio.create_task(self._watch(server)) for server in self.servers]

    async def close(self) -> None:
        await cancel_other_tasks()
        await self.session.close()

    def begin_sync(self) -> dict[str, bool]:
        """Returns the servers that can take weights, and whether each has been restarted."""
        self.check_alive()
        return {server.url: server.restarted for server in self.servers if server.death is None or server.restarted}

    def end_sync(self, failures: dict[str, str | None]) -> None:
        """Records the result of a weight sync. `failures` maps each server's URL to its error, or to None."""
        for server in (server for server in self.servers if server.url in failures):
            if reason := failures[server.url]:
                server.restarted = False
                self._mark_dead(server, reason)
            elif server.restarted:
                server.earlier.tokens += server.status.tokens
                server.earlier.preemptions += server.status.preemptions
                server.death, server.restarted, server.failures_in_a_row, server.status = None, False, 0, Status()
                self.log(f"the server {server.url} is back, with the current weights; {len(self._live())} are at work")
            server.has_weights = server.death is None
        self.check_alive()

    def loads(self) -> list[Load]:
        """Returns each server's load. A dead server reports zero slots, so it gets no requests."""

        def load(server: _Server) -> Load:
            now, earlier = server.status, server.earlier
            room = (0, 0, 0) if server.death else (self.settings.max_sequences, now.capacity, now.used)
            return Load(*room, earlier.preemptions + now.preemptions, earlier.tokens + now.tokens)

        return list(map(load, self.servers))

    def check_alive(self) -> None:
        if not self._live():
            raise DgpoError("every vLLM server is dead: " + "; ".join(f"{s.url} ({s.death})" for s in self.servers))

    async def check_health(self) -> None:
        await asyncio.gather(*map(self._check_health, self._live()))

    async def complete(self, number: int, request: Request) -> Completion:
        """Generates a completion on the server with index `number`. It raises `RequestFailed` and does not retry."""
        try:
            async with self.servers[number].slots:
                return replace(await self._generate(self.servers[number], request), replica=number)
        except RequestFailed as failure:
            await self._on_failure(self.servers[number], failure)
            raise

    async def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        """Sends the requests to every live server, ahead of all other work and with no stop token."""

        async def ask(server: _Server) -> list[Completion]:
            try:
                return await asyncio.gather(*(self._generate(server, request, probe=True) for request in requests))
            except RequestFailed as failure:
                await self._on_failure(server, failure)
                if failure.server_is_alive:
                    self.log(f"warning: the weight sync of {server.url} is unchecked: its probe failed ({failure})")
                return []

        live = self._live()
        answers = await asyncio.gather(*map(ask, live))
        return {server.url: completions for server, completions in zip(live, answers, strict=True) if completions}

    async def _on_failure(self, server: _Server, failure: RequestFailed) -> None:
        """Marks a server dead after repeated failures, unless it is the last. A hung vLLM passes its health check."""
        server.failures_in_a_row += 1
        if server.failures_in_a_row >= self.settings.server.retries and len(self._live()) > 1:
            self._mark_dead(server, f"{server.failures_in_a_row} requests in a row failed: {failure}")
        await self._check_health(server)
        failure.server_is_alive = server.death is None

    def _live(self) -> list[_Server]:
        return [server for server in self.servers if server.death is None]

    async def _generate(self, server: _Server, request: Request, probe: bool = False) -> Completion:
        sampling = (
            sampling_options(request, ()) if probe else sampling_options(request, self.stop_ids, self.settings.stop)
        )
        limits = self.settings.server
        priority = -1 if probe else 0  # vLLM runs the lowest first
        body = {"token_ids": request.prompt_ids.tolist(), "sampling_params": sampling, "priority": priority}
        seconds = limits.timeout_seconds if probe else limits.request_timeout_seconds
        reply = read_reply(*await self._call(server, GENERATE, seconds, body))
        if reply.finish_reason not in ("stop", "length"):
            raise RequestFailed(f"the response ended with the reason {reply.finish_reason!r}")
        server.failures_in_a_row = 0
        completion = reply.completion()
        if self.stop_texts and not probe and self.stop_texts.occur_in(completion.response_ids[:-1][:_CHECKED_TOKENS]):
            raise DgpoError(f"{server.url} ignores rollout.stop; start it again with this version's `dgpo serve`")
        if request.draw is None:
            self.other_tokens += len(completion.response_ids)
        return completion

    async def _exchange(self, url: str, seconds: float, body: Any = None) -> tuple[bytes, str]:
        method = "GET" if body is None else "POST"
        timeout = aiohttp.ClientTimeout(total=seconds)
        try:
            async with self.session.request(method, url, json=body, timeout=timeout) as reply:
                content = await reply.read()
        except TimeoutError:
            raise RequestFailed(f"no answer within {seconds:g} s") from None
        except aiohttp.ClientError as error:
            raise RequestFailed(str(error) or type(error).__name__) from None
        if reply.status == 200:
            return content, reply.content_type
        problem = f"HTTP {reply.status} {content[:300].decode(errors='replace')}".strip()
        raise DgpoError(f"{url} refused a request: {problem}") if reply.status == 400 else RequestFailed(problem)

    async def _call(self, server: _Server, route: str, seconds: float, body: Any = None) -> tuple[bytes, str]:
        """Sends a request, and returns the reply's body and content type. It fails at once if the server dies."""
        if server.death:
            raise RequestFailed(server.death)
        call = asyncio.create_task(self._exchange(server.url + route, seconds, body))
        server.calls.add(call)
        try:
            await asyncio.wait([call])
            if call.cancelled():
                raise RequestFailed(server.death)
            return call.result()
        finally:
            call.cancel()  # closing the connection makes the server abort the request
            server.calls.discard(call)

    async def _watch(self, server: _Server) -> None:
        while True:
            await asyncio.sleep(max(_HEALTH_SECONDS, len(self.servers) / 2))  # each check costs the trainer time
            await (self._check_for_restart(server) if server.death else self._check_health(server))

    async def _check_for_restart(self, server: _Server) -> None:
        """Notes whether a dead server has restarted, and asks it to restart if it answers but has not done so."""
        seconds = self.settings.server.timeout_seconds / _HEALTH_TRIES
        with suppress(RequestFailed):
            if not server.restarted:
                status = msgspec.json.decode((await self._exchange(server.url + STATUS, seconds))[0], type=Status)
                server.restarted = status.fresh
                if not status.fresh:
                    await self._exchange(server.url + RESTART, seconds, {})

    async def _check_health(self, server: _Server) -> None:
        for tries_left in reversed(range(_HEALTH_TRIES)):
            try:
                had_weights = server.has_weights
                content, _ = await self._call(server, STATUS, self.settings.server.timeout_seconds / _HEALTH_TRIES)
                status = msgspec.json.decode(content, type=Status)
                if status.fresh and had_weights:
                    self._mark_dead(server, "it was started again")
                else:
                    server.status = status
                return
            except RequestFailed as failure:
                if server.death or not tries_left:
                    self._mark_dead(server, str(failure))
                    return
                await asyncio.sleep(0.5)

    def _mark_dead(self, server: _Server, reason: str) -> None:
        if server.death is None:
            server.death = reason
            if self._live():
                self.log(f"warning: the server {server.url} is dead ({reason}); {len(self._live())} left take its work")
            for call in server.calls:
                call.cancel()
