"""Generation on vLLM servers. Rank 0 sends the requests; the ranks share the work of sending weights."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Completion, Request, WeightSource
from megatron_dgpo.generation.load_balancer import Demand
from megatron_dgpo.generation.manager import Judge, RolloutManager
from megatron_dgpo.generation.vllm.link import WeightLink, buckets
from megatron_dgpo.generation.vllm.pool import ServerPool
from megatron_dgpo.generation.vllm.secret import given_secret
from megatron_dgpo.generation.vllm.served_manager import ServedManager
from megatron_dgpo.generation.vllm.startup import start_servers
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.launch.limits import check_open_files
from megatron_dgpo.launch.stopping import STOP
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.folder import ModelFolder

T = TypeVar("T")


class ServedEngine:
    def __init__(
        self,
        folder: ModelFolder,
        config: Config,
        task: Task,
        world: World,
        say: Callable[[str], None],
        cleanup: ExitStack,
    ) -> None:
        self.world, self.settings = world, config.rollout.server
        self.version: int | None = None
        self.yields_here = world.rank == 0
        self.aside = 0
        """Tokens that the servers sampled for probes and evaluations."""
        if world.rank == 0:
            urls, key = start_servers(folder, config, task.longest_prompt, cleanup)
            say(f"generating on {', '.join(urls)}")
            check_open_files(world.size, world.device.type == "cuda", len(urls) * config.rollout.max_sequences)
            self.loop = asyncio.new_event_loop()
            threading.Thread(target=self.loop.run_forever, daemon=True).start()
            cleanup.callback(self.loop.call_soon_threadsafe, self.loop.stop)
            self.pool = ServerPool(urls, key, config.rollout, task.stop_ids, say)
            self.run(self.pool.open())
            cleanup.callback(lambda: self.run(self.pool.close()))
        world.barrier()

        # Every rank sees all the weights go by, so each can feed other servers through its own network card.
        # Servers that were started here listen on loopback, which only rank 0 is sure to reach.
        if self.settings.urls:
            mine, key = self.settings.urls[world.rank :: world.size], given_secret()
        else:
            mine = urls if world.rank == 0 else []
        self.link_to = partial(
            WeightLink, key=key if mine else "", seconds=self.settings.timeout_seconds, device=world.device
        )
        self.links = {url: self.link_to(url) for url in mine}
        cleanup.callback(self._close_links)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """On rank 0: wait for `work` on the loop that talks to the servers, which runs on while the trainer trains."""
        return HEARTBEAT.result(asyncio.run_coroutine_threadsafe(work, self.loop))

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        if policy.version != self.version:
            self._refresh(policy)
            self.version = policy.version
        yield

    def fleet(self, demand: Demand, judge: Judge | None = None, carry: bool = False) -> RolloutManager:
        return ServedManager(self, demand, judge, carry)

    def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        answers = self.world.broadcast(self.run(self._ask(requests)) if self.world.rank == 0 else None)
        self.aside += sum(len(done.response_ids) for some in answers.values() for done in some)
        return answers

    async def _ask(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        """A stop does not wait for the answers: nothing will be generated after it."""
        asking = asyncio.ensure_future(self.pool.ask_each(requests))
        while not (await asyncio.wait([asking], timeout=0.2))[0]:
            if STOP.reason:
                asking.cancel()
                return {}
        return asking.result()

    def _close_links(self) -> None:
        for link in self.links.values():
            link.close()

    def _refresh(self, policy: WeightSource) -> None:
        wanted = self.world.broadcast(self.run(self.pool.to_refresh()) if self.world.rank == 0 else None)
        for url in (url for url in self.links if wanted.get(url)):
            self.links[url].close()
            self.links[url] = self.link_to(url)
        links = [link for url, link in self.links.items() if url in wanted]
        for link in links:
            link.begin()
        for bucket in buckets(policy.weights(), self.settings.bucket_megabytes * 2**20):
            for link in links:
                link.send(bucket)
        for link in links:
            link.finish(policy.version)
        if shares := self.world.collect({link.url: link.death for link in links}):
            self.run(self.pool.refreshed({url: death for share in shares for url, death in share.items()}))
