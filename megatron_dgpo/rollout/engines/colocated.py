"""A rollout engine whose replicas live in the training ranks.

No replica ever waits for another. Between its decode steps, each one reads its commands and reports what has finished.
Between its own decode steps, rank 0 also passes all the replicas' reports to the load balancer.
"""

import itertools
import queue
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import Completion, Replica, Request, WeightSource
from megatron_dgpo.rollout.engines.manager import RolloutManager, Workload
from megatron_dgpo.rollout.engines.messages import Commands, Report
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.mailbox import Mailbox
from megatron_dgpo.runtime.stopping import STOP, Stopped
from megatron_dgpo.runtime.world import World
from megatron_dgpo.samples import Score

_STEPS_BETWEEN_COMMANDS = 8
_LOAD_SECONDS = 2
_ENGINES = itertools.count()


class ColocatedEngine:
    is_colocated = True

    def __init__(self, replica: Replica, world: World, loop: EventLoop) -> None:
        self.replica, self.world, self.loop, self.version = replica, world, loop, 0
        self.number, self.tensor_rank = divmod(world.rank, replica.size)
        name, alone = f"dgpo/engine-{next(_ENGINES)}", world.size == 1
        self.reports = Mailbox(world.store, f"{name}/reports", Report, world.rank == 0, alone)

        @cache
        def commands(number: int) -> Mailbox[Commands]:
            return Mailbox(world.store, f"{name}/commands-{number}", Commands, number == world.rank == 0, number == 0)

        self.commands = commands

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        self.version = policy.version
        with self.replica.serving(policy):
            yield

    def manager(self, workload: Workload) -> RolloutManager:
        return _ColocatedManager(self, workload)

    def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        done: dict[int, Completion] = {}
        for key, request in enumerate(requests):
            self.replica.add(key, request)
        while len(done) < len(requests):
            done.update(self.replica.step())
        self.replica.broadcast(None)  # a rank that has diverged must find out before the others wait in the gather
        answers = self.world.gather([] if self.tensor_rank else [done[key] for key in sorted(done)])
        return {f"the replica on rank {rank}": mine for rank, mine in enumerate(answers) if mine}


class _ColocatedManager(RolloutManager):
    def __init__(self, engine: ColocatedEngine, workload: Workload) -> None:
        super().__init__(workload, engine.world, engine.loop)
        self.engine, self.replica, self.leads = engine, engine.replica, engine.tensor_rank == 0
        self.running: dict[int, Request] = {}
        self.scoring: dict[int, Future[list[Score]]] = {}
        self.scored: queue.SimpleQueue[tuple[int, Completion]] = queue.SimpleQueue()
        self.report, self.load_sent = Report(engine.number), 0.0

    def _run(self) -> None:
        self.ended, self.ranks_stopped, idle = False, 0, 0
        self.load = self.replica.load() if self.leads else None
        if reports := self.world.collect(Report(self.engine.number, self.load)):
            self.loop.call(self.receive, reports)
            self.loop.call(self.needs_dispatch.set)
        self.start_counting()
        for step in itertools.count():
            self._coordinate()
            if not self.running or step % _STEPS_BETWEEN_COMMANDS == 0:
                end = self._follow_commands()
                if end:
                    break
            idle = 0 if self.running else idle + 1
            if self.running:
                self._step()
            elif self.leads:  # the replica's other ranks wait for this one
                time.sleep(min(0.1, 0.001 * idle))
            self._send_report()
        self._finish(keep=end == "keep")
        if self.world.rank == 0:
            while self.ranks_stopped < self.world.size:
                if not self._coordinate():
                    time.sleep(0.002)
            self.loop.call(self.balancer.requeue)

    def _coordinate(self) -> bool:
        """On rank 0, this takes the reports and sends the commands. It returns whether any report had come."""
        if self.world.rank:
            return False
        reports = self.engine.reports.take()
        for report in reports:
            STOP.requested = STOP.requested or report.stop
            self.ranks_stopped += report.last
        if self.ended:
            self.loop.call(self.receive, reports)
        elif reports or self.needs_dispatch.is_set() or STOP.reason:
            commands = self.loop.submit(self.dispatch(reports)).result()
            if STOP.reason or self.source.is_done():
                end = Commands(end="keep" if self.workload.partial_rollouts and not STOP.reason else "drop")
                self.ended = True
                commands = dict.fromkeys(range(self.world.size // self.replica.size), end)
            for number, some in commands.items():
                self.engine.commands(number).post(some)
        elif self.waiting and not self.balancer.running:  # a replica that is at work sends its own heartbeats
            HEARTBEAT.beat()
        return bool(reports)

    def _follow_commands(self) -> str | None:
        """Runs this replica's new commands. Once generation ends, returns "keep" or "drop" for its unfinished work."""
        for commands in self.replica.broadcast(self.engine.commands(self.engine.number).take() if self.leads else []):
            self.replica.abort([key for key in commands.abort if self.running.pop(key, None)])
            for key, request in commands.add.items():
                self.running[key] = request
                self.replica.add(key, request.remainder())
            if commands.end:
                return commands.end
        return None

    def _step(self) -> None:
        HEARTBEAT.beat()
        for key, part in self.replica.step():
            request = self.running.pop(key)
            if self.leads:
                self.report.left.append(key)
            if key % self.replica.size == self.engine.tensor_rank:  # every rank sees each response, so they share them
                self._score(key, request, self._whole(request, part))

    def _score(self, key: int, request: Request, response: Completion) -> None:
        if score := self.workload.score_on_replica:
            self.scoring[key] = score(request, response)
            self.scoring[key].add_done_callback(lambda _: self.scored.put((key, response)))
        else:
            self.report.results[key] = response

    def _whole(self, request: Request, part: Completion) -> Completion:
        versions = ((self.engine.version, len(part.response_ids)),) if self.workload.partial_rollouts else ()
        return request.joined(replace(part, versions=versions, replica=self.engine.number))

    def _send_report(self, last: bool = False) -> None:
        report = self.report
        while not self.scored.empty():
            key, response = self.scored.get()
            if scores := self.scoring.pop(key, None):
                with suppress(Stopped):  # this report passes the request on, and all ranks then stop together
                    report.results[key] = replace(response, score=scores.result()[0])
        if self.scoring:  # each call has a timeout
            HEARTBEAT.beat()
        if self.leads and (last or time.monotonic() > self.load_sent + _LOAD_SECONDS):
            load, self.load_sent = self.replica.load(), time.monotonic()
            report.load = load if load != self.load else None  # an idle replica sends nothing
            self.load = load
        report.last, report.stop = last, STOP.reason
        if report.left or report.results or report.load or report.stop or last:
            self.engine.reports.post(report)
            self.report = Report(self.engine.number)

    def _finish(self, keep: bool) -> None:
        parts = self.replica.abort(list(self.running))
        if keep and self.leads:
            self.report.unfinished = {key: self._whole(self.running[key], part) for key, part in parts.items()}
        self.running.clear()
        while keep and self.scoring and not STOP.reason:
            self._send_report()
            time.sleep(0.005)
        for scores in self.scoring.values():
            scores.cancel()
        self.scoring.clear()
        self._send_report(last=True)
