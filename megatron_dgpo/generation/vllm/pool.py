"""Sends requests to the least loaded server, moves them when one dies, and takes it back when it returns.

Lives on one event loop. A response is all or nothing: a request that fails starts afresh elsewhere, and only one
attempt is ever awaited.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import aiohttp
import msgspec

from megatron_dgpo.config.schema import RolloutConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.generation.interface import Completion, Load, Request
from megatron_dgpo.generation.vllm.secret import header
from megatron_dgpo.generation.vllm.settings import sampling_options
from megatron_dgpo.generation.vllm.wire import COMPACT, GENERATE, RESTART, STATUS, Status, read_reply

_HEALTH_SECONDS, _HEALTH_TRIES = 2, 3


class _Failed(Exception):
    """One attempt failed in a way that another might not."""


@dataclass(eq=False)
class _Server:
    url: str
    load: int = 0
    failures_in_a_row: int = 0
    death: str | None = None
    fed: bool = False
    """It has been given this run's weights."""
    back: bool = False
    """Dead, and started again since: it needs only weights."""
    status: Status = field(default_factory=Status)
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
        self.waiting: deque[tuple[asyncio.Future[_Server], int | None]] = deque()
        self.earlier = Status()  # the counts of servers' past lives

    async def open(self) -> None:
        # A kept connection may have been closed by the server in the meantime, which would look like a failure.
        connector = aiohttp.TCPConnector(limit=0, force_close=True)
        self.session = aiohttp.ClientSession(connector=connector, headers=header(self.key) | {"Accept": COMPACT})
        await self.examine_all()
        self.watchers = [asyncio.create_task(self._watch(server)) for server in self.servers]

    async def close(self) -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await self.session.close()

    async def to_refresh(self) -> dict[str, bool]:
        """The servers that can take weights, and whether each has been started again."""
        if not self._live():
            raise self._all_dead()
        return {server.url: server.back for server in self.servers if server.death is None or server.back}

    async def refreshed(self, outcomes: dict[str, str | None]) -> None:
        """For each of those, why it failed; or None."""
        for server in (server for server in self.servers if server.url in outcomes):
            if reason := outcomes[server.url]:
                server.back = False
                self._mark_dead(server, reason)
            elif server.back:
                self.earlier.tokens += server.status.tokens
                self.earlier.preemptions += server.status.preemptions
                server.death, server.back, server.failures_in_a_row, server.status = None, False, 0, Status()
                self.say(f"the server {server.url} is back, with the current weights; {len(self._live())} are at work")
            server.fed = server.death is None
        await self.to_refresh()
        self._dispatch()

    def load(self) -> Load:
        live, ever = [server.status for server in self._live()], [self.earlier, *(one.status for one in self.servers)]
        return Load(
            max(1, len(live)) * self.settings.max_sequences,  # with none alive, a request must still get to fail
            sum(status.capacity for status in live),
            sum(status.used for status in live),
            sum(status.preemptions for status in ever),
            sum(status.tokens for status in ever),
        )

    async def examine_all(self) -> None:
        await asyncio.gather(*map(self._examine, self._live()))

    async def complete(self, request: Request) -> Completion:
        failures = 0
        while True:
            server = await self._acquire(None if failures else request.home)
            try:
                return replace(await self._generate(server, request), home=self.servers.index(server))
            except _Failed as failure:
                await self._blame(server, failure)
                failures += server.death is None  # deaths are bounded by the number of servers
                if failures > self.settings.server.retries:
                    raise DgpoError(f"a request failed {failures} times, the last on {server.url}: {failure}") from None
            finally:
                self._release(server)

    async def ask_each(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        """From every server that answers, ahead of all other work and with no stop token."""

        async def ask(server: _Server) -> list[Completion]:
            try:
                return await asyncio.gather(*(self._generate(server, request, probe=True) for request in requests))
            except _Failed as failure:
                await self._blame(server, failure)
                if server.death is None:
                    self.say(f"warning: the refresh of {server.url} is unchecked: its probe failed ({failure})")
                return []

        live = self._live()
        return {
            server.url: done for server, done in zip(live, await asyncio.gather(*map(ask, live)), strict=True) if done
        }

    async def _blame(self, server: _Server, failure: _Failed) -> None:
        """vLLM reports itself healthy with a hung engine, so a run of failures also counts, if others can take over."""
        server.failures_in_a_row += 1
        if server.failures_in_a_row >= self.settings.server.retries and len(self._live()) > 1:
            self._mark_dead(server, f"{server.failures_in_a_row} requests in a row failed: {failure}")
        await self._examine(server)

    def _live(self) -> list[_Server]:
        return [server for server in self.servers if server.death is None]

    def _all_dead(self) -> DgpoError:
        return DgpoError("every vLLM server is dead: " + "; ".join(f"{s.url} ({s.death})" for s in self.servers))

    async def _acquire(self, home: int | None) -> _Server:
        turn: asyncio.Future[_Server] = asyncio.get_running_loop().create_future()
        self.waiting.append((turn, home))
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
            turn, home = self.waiting.popleft()
            if turn.cancelled():
                continue
            if home is not None and not (own := self.servers[home]).death and own.load < self.settings.max_sequences:
                server = own
            if server is None:
                turn.set_exception(self._all_dead())
            else:
                server.load += 1
                turn.set_result(server)

    async def _generate(self, server: _Server, request: Request, probe: bool = False) -> Completion:
        sampling, limits = sampling_options(request, () if probe else self.stop_ids), self.settings.server
        body = {"token_ids": request.prompt_ids.tolist(), "sampling_params": sampling, "priority": -probe}
        seconds = limits.timeout_seconds if probe else limits.request_timeout_seconds
        reply = read_reply(*await self._call(server, GENERATE, seconds, body))
        if reply.finish_reason not in ("stop", "length"):
            raise _Failed(f"the response ended with the reason {reply.finish_reason!r}")
        server.failures_in_a_row = 0
        return reply.completion()

    async def _exchange(self, url: str, seconds: float, body: Any = None) -> tuple[bytes, str]:
        method, timeout = "GET" if body is None else "POST", aiohttp.ClientTimeout(total=seconds)
        try:
            async with self.session.request(method, url, json=body, timeout=timeout) as reply:
                content = await reply.read()
        except TimeoutError:
            raise _Failed(f"no answer within {seconds:g} s") from None
        except aiohttp.ClientError as error:
            raise _Failed(str(error) or type(error).__name__) from None
        if reply.status == 200:
            return content, reply.content_type
        problem = f"HTTP {reply.status} {content[:300].decode(errors='replace')}".strip()
        raise DgpoError(f"{url} refused a request: {problem}") if reply.status == 400 else _Failed(problem)

    async def _call(self, server: _Server, route: str, seconds: float, body: Any = None) -> tuple[bytes, str]:
        """Ends at once if the server is found dead meanwhile."""
        if server.death:
            raise _Failed(server.death)
        call = asyncio.create_task(self._exchange(server.url + route, seconds, body))
        server.calls.add(call)
        try:
            await asyncio.wait([call])
            if call.cancelled():
                raise _Failed(server.death)
            return call.result()
        finally:
            call.cancel()  # closing the connection makes the server abort the request
            server.calls.discard(call)

    async def _watch(self, server: _Server) -> None:
        while True:
            await asyncio.sleep(max(_HEALTH_SECONDS, len(self.servers) / 2))  # each question costs the trainer time
            await (self._look_for(server) if server.death else self._examine(server))

    async def _look_for(self, server: _Server) -> None:
        """A dead server that still answers is in an unknown state, and must start afresh before it may come back."""
        seconds = self.settings.server.timeout_seconds / _HEALTH_TRIES
        with suppress(_Failed):
            if not server.back:
                status = msgspec.json.decode((await self._exchange(server.url + STATUS, seconds))[0], type=Status)
                server.back = status.fresh
                if not status.fresh:
                    await self._exchange(server.url + RESTART, seconds, {})

    async def _examine(self, server: _Server) -> None:
        for tries_left in reversed(range(_HEALTH_TRIES)):
            try:
                fed = server.fed
                content, _ = await self._call(server, STATUS, self.settings.server.timeout_seconds / _HEALTH_TRIES)
                status = msgspec.json.decode(content, type=Status)
                if status.fresh and fed:
                    self._mark_dead(server, "it was started again")
                else:
                    server.status = status
                return
            except _Failed as failure:
                if server.death or not tries_left:
                    self._mark_dead(server, str(failure))
                    return
                await asyncio.sleep(0.5)

    def _mark_dead(self, server: _Server, reason: str) -> None:
        if server.death is None:
            server.death = reason
            if self._live():
                self.say(f"warning: the server {server.url} is dead ({reason}); {len(self._live())} left take its work")
            for call in server.calls:
                call.cancel()
            self._dispatch()
