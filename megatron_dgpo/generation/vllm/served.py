"""Generation on vLLM servers. Rank 0 sends the requests; the ranks share the work of sending weights."""

import asyncio
import queue
import resource
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Completion, Request, WeightSource
from megatron_dgpo.generation.vllm.link import WeightLink, buckets
from megatron_dgpo.generation.vllm.pool import ServerPool
from megatron_dgpo.generation.vllm.secret import given_secret
from megatron_dgpo.generation.vllm.startup import start_servers
from megatron_dgpo.launch.stopping import STOP
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.folder import ModelFolder

T = TypeVar("T")


class ServedGenerator:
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
        if world.rank == 0:
            urls, key = start_servers(folder, config, task.longest_prompt, cleanup)
            say(f"generating on {', '.join(urls)}")
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))  # each request in flight is a connection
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
        self.links = [WeightLink(url, key, self.settings.timeout_seconds, world.device) for url in mine]
        for link in self.links:
            cleanup.callback(link.close)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """On rank 0: wait for `work` on the loop that talks to the servers, which runs on while the trainer trains."""
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def until_stopped(self, works: Sequence[Coroutine[Any, Any, T]]) -> Iterator[tuple[int, T]]:
        """`run` them all at once, and yield (index, result) as they finish. A stop cancels the rest."""
        pending = {asyncio.run_coroutine_threadsafe(work, self.loop): index for index, work in enumerate(works)}
        finished: queue.SimpleQueue[Future[T]] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(finished.put)
        while pending and not STOP.reason:
            with suppress(queue.Empty):
                future = finished.get(timeout=0.2)
                yield pending.pop(future), future.result()
        for future in pending:
            future.cancel()

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        if policy.version != self.version:
            self._refresh(policy)
            self.version = policy.version
        yield

    def generate(self, requests: Sequence[Request]) -> Iterator[tuple[int, Completion]]:
        return self.until_stopped([self.pool.complete(request) for request in requests if self.world.rank == 0])

    def _refresh(self, policy: WeightSource) -> None:
        live = self._survivors()
        links = [link for link in self.links if link.url in live]
        for link in links:
            link.begin()
        for bucket in buckets(policy.weights(), self.settings.bucket_megabytes * 2**20):
            for link in links:
                link.send(bucket)
        for link in links:
            link.finish(policy.version)
        self._survivors()

    def _survivors(self) -> list[str]:
        """Collective: the pool hears of the links that broke, and the links of the servers that it has given up."""
        shares = self.world.gather({link.url: link.death for link in self.links if link.death})
        deaths = {url: reason for share in shares for url, reason in share.items()}
        return self.world.broadcast(self.run(self.pool.survivors(deaths)) if self.world.rank == 0 else None)
