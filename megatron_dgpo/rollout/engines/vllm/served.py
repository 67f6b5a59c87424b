"""A rollout engine on vLLM servers. Rank 0 sends the requests, and the ranks share the work of the weight sync."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Completion, Request, WeightSource
from megatron_dgpo.rollout.engines.manager import RolloutManager, Workload
from megatron_dgpo.rollout.engines.stop_texts import stop_texts
from megatron_dgpo.rollout.engines.vllm.link import WeightLink, buckets
from megatron_dgpo.rollout.engines.vllm.pool import ServerPool
from megatron_dgpo.rollout.engines.vllm.secret import given_secret
from megatron_dgpo.rollout.engines.vllm.served_manager import ServedManager
from megatron_dgpo.rollout.engines.vllm.startup import start_servers
from megatron_dgpo.runtime.limits import check_open_files
from megatron_dgpo.runtime.stopping import STOP
from megatron_dgpo.runtime.world import World


class ServedEngine:
    is_colocated = False

    def __init__(
        self,
        folder: ModelFolder,
        config: Config,
        task: Task,
        world: World,
        loop: EventLoop,
        log: Callable[[str], None],
        cleanup: ExitStack,
    ) -> None:
        rollout = config.rollout
        self.world, self.loop, self.settings = world, loop, rollout.server
        self.version: int | None = None
        urls, key = start_servers(folder, config, task.longest_prompt, cleanup) if world.rank == 0 else ([], "")
        stop = stop_texts(folder.path, *rollout.stop) if world.rank == 0 else None
        self.pool = ServerPool(urls, key, rollout, task.stop_ids, log, stop)
        if world.rank == 0:
            log(f"generating on {', '.join(urls)}")
            check_open_files(world.size, world.device.type == "cuda", len(urls) * rollout.max_sequences)
            loop.run(self.pool.open())
            cleanup.callback(lambda: loop.run(self.pool.close()))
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

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        if policy.version != self.version:
            self._sync_weights(policy)
            self.version = policy.version
        yield

    def manager(self, workload: Workload) -> RolloutManager:
        return ServedManager(workload, self.pool, self.world, self.loop)

    def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        return self.world.broadcast(self.loop.run(self._probe(requests)) if self.world.rank == 0 else None)

    async def _probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        """Probes the servers, but gives up if the run is asked to stop, since nothing will then be generated."""
        asking = asyncio.ensure_future(self.pool.probe(requests))
        while not (await asyncio.wait([asking], timeout=0.2))[0]:
            if STOP.reason:
                asking.cancel()
                return {}
        return asking.result()

    def _close_links(self) -> None:
        for link in self.links.values():
            link.close()

    def _sync_weights(self, policy: WeightSource) -> None:
        wanted = self.world.broadcast(self.loop.call(self.pool.begin_sync) if self.world.rank == 0 else None)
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
            self.loop.call(self.pool.end_sync, {url: death for share in shares for url, death in share.items()})
