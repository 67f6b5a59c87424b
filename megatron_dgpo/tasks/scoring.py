"""Runs the reward function in other processes, so that generation goes on meanwhile.

Not in threads: they would share the interpreter with the engine's loop, a stuck one could not be ended, and graders
that use signals fail in them.
"""

import multiprocessing
import queue
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection

from megatron_dgpo.config import RewardConfig
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.launch.children import die_with_parent
from megatron_dgpo.launch.stopping import shielding_children
from megatron_dgpo.tasks.rewards import load_reward


def _serve(function: str | None, pipe: Connection) -> None:
    die_with_parent()
    reward = load_reward(function)
    with suppress(EOFError, ConnectionError):  # the rank has gone, and has its own story to tell
        pipe.send(None)
        while True:
            try:
                pipe.send(reward(*pipe.recv()))
            except DgpoError as error:
                pipe.send(error)


class _Worker:
    def __init__(self, settings: RewardConfig) -> None:
        self.settings, self.ready = settings, False
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(settings.function, theirs))
        with shielding_children():
            self.process.start()
        theirs.close()

    def score(self, prompt: str, response: str, answer: str) -> float:
        name, seconds = f"reward.function {self.settings.function or '(built in)'}", self.settings.timeout_seconds
        try:
            if not self.ready:  # the imports do not count against the first call
                self.pipe.recv()
                self.ready = True
            self.pipe.send((prompt, response, answer))
            if not self.pipe.poll(seconds):
                self.process.kill()
                raise DgpoError(f"{name} ran for more than reward.timeout_seconds ({seconds:g}) on {response[:80]!r}")
            result = self.pipe.recv()
        except (EOFError, ConnectionError):
            raise DgpoError(f"{name} lost its process on {response[:80]!r}") from None
        if isinstance(result, DgpoError):
            raise result
        return result


class Scorer:
    def __init__(self, settings: RewardConfig) -> None:
        self.workers = [_Worker(settings) for _ in range(settings.workers)]
        self.idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self.workers:
            self.idle.put(worker)
        self.threads = ThreadPoolExecutor(settings.workers)

    def submit(self, prompt: str, response: str, answer: str) -> Future[float]:
        return self.threads.submit(self._score, prompt, response, answer)

    def close(self) -> None:
        """Without waiting for calls in progress: an error elsewhere may be waiting to be reported."""
        for worker in self.workers:
            worker.process.kill()
            worker.process.join()
        self.threads.shutdown(cancel_futures=True)

    def _score(self, prompt: str, response: str, answer: str) -> float:
        worker = self.idle.get()
        try:
            return worker.score(prompt, response, answer)
        finally:
            self.idle.put(worker)
