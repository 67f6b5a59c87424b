"""An engine whose replicas live in the training ranks.

No replica ever waits for another. Between its turns each one reads its orders and posts what has finished, and rank 0
also runs the dispatcher there.
"""

import itertools
import queue
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

from megatron_dgpo.generation.interface import Completion, Replica, Request, WeightSource
from megatron_dgpo.generation.load_balancer import Demand
from megatron_dgpo.generation.manager import Judge, RolloutManager
from megatron_dgpo.generation.messages import Order, Orders, Report, Result
from megatron_dgpo.launch.heartbeat import HEARTBEAT
from megatron_dgpo.launch.mailbox import Mailbox
from megatron_dgpo.launch.stopping import STOP
from megatron_dgpo.launch.world import World
from megatron_dgpo.samples import Score

_TURNS_BETWEEN_ORDERS = 8
_LOAD_SECONDS = 2
_ENGINES = itertools.count()


class ColocatedEngine:
    yields_here = True

    def __init__(self, replica: Replica, world: World) -> None:
        self.replica, self.world, self.version = replica, world, 0
        self.number, self.member = divmod(world.rank, replica.members)
        name, alone = f"dgpo/engine-{next(_ENGINES)}", world.size == 1
        self.reports = Mailbox(world.store, f"{name}/reports", Report, world.rank == 0, alone)

        @cache
        def orders(number: int) -> Mailbox[Orders]:
            return Mailbox(world.store, f"{name}/orders-{number}", Orders, number == world.rank == 0, number == 0)

        self.orders = orders

    @contextmanager
    def serving(self, policy: WeightSource) -> Iterator[None]:
        self.version = policy.version
        with self.replica.serving(policy):
            yield

    def fleet(self, demand: Demand, judge: Judge | None = None, carry: bool = False) -> RolloutManager:
        return _ColocatedManager(self, demand, judge, carry)

    def probe(self, requests: Sequence[Request]) -> dict[str, list[Completion]]:
        done: dict[int, Completion] = {}
        for key, request in enumerate(requests):
            self.replica.add(key, request)
        while len(done) < len(requests):
            done.update(self.replica.step())
        self.replica.agree(None)  # a member that has diverged must hear of it before the others wait in the gather
        answers = self.world.gather([] if self.member else [done[key] for key in sorted(done)])
        return {f"the replica on rank {rank}": mine for rank, mine in enumerate(answers) if mine}


class _ColocatedManager(RolloutManager):
    def __init__(self, engine: ColocatedEngine, demand: Demand, judge: Judge | None, carry: bool) -> None:
        super().__init__(demand, judge, carry, engine.world)
        self.engine, self.replica, self.leads = engine, engine.replica, engine.member == 0
        self.running: dict[int, Order] = {}
        self.scoring: dict[int, Future[list[Score]]] = {}
        self.scored: queue.SimpleQueue[tuple[int, Completion]] = queue.SimpleQueue()
        self.report, self.load_told = Report(engine.number), 0.0
        self.ended, self.gone = False, 0  # on rank 0

    def _run(self) -> None:
        self.ended, self.gone, idle = False, 0, 0
        self.load = self.replica.load() if self.leads else None
        for report in self.world.collect(Report(self.engine.number, self.load)):
            self.balancer.hear(report)
        self.start_counting()
        for turn in itertools.count():
            self._direct()
            if (not self.running or turn % _TURNS_BETWEEN_ORDERS == 0) and (end := self._obey()):
                break
            idle = 0 if self.running else idle + 1
            if self.running:
                self._turn()
            elif self.leads:  # the other members wait for it
                time.sleep(min(0.1, 0.001 * idle))
            self._tell()
        self._finish(hand_back=end == "hand back")
        while self.world.rank == 0 and self.gone < self.world.size:
            if not self._direct():
                time.sleep(0.002)
        self.balancer.requeue()

    def _direct(self) -> bool:
        """Rank 0's part. Returns whether there was news."""
        if self.world.rank:
            return False
        reports, balancer = self.engine.reports.take(), self.balancer
        with self.lock:
            for report in reports:
                STOP.heard = STOP.heard or report.stop
                self.gone += report.last
                balancer.hear(report)
            orders = {} if self.ended else balancer.orders()
            if not self.ended and (STOP.reason or balancer.demand.is_met()):
                self.ended, end = True, Orders(end="hand back" if self.carry and not STOP.reason else "drop")
                orders = dict.fromkeys(range(self.world.size // self.replica.members), end)
        for number, some in orders.items():
            self.engine.orders(number).post(some)
        return bool(reports)

    def _obey(self) -> str | None:
        for orders in self.replica.agree(self.engine.orders(self.engine.number).take() if self.leads else []):
            self.replica.abort([key for key in orders.abort if self.running.pop(key, None)])
            for order in orders.add:
                self.running[order.id] = order
                self.replica.add(order.id, order.request.remainder())
            if orders.end:
                return orders.end
        return None

    def _turn(self) -> None:
        HEARTBEAT.beat()
        for key, part in self.replica.step():
            order = self.running.pop(key)
            if self.leads:
                self.report.left.append(key)
            if key % self.replica.members == self.engine.member:  # all see every response, and share the scoring
                self._score(order, self._whole(order, part))

    def _score(self, order: Order, done: Completion) -> None:
        if self.judge is None:
            self.report.results.append(Result(order.id, done))
        else:
            self.scoring[order.id] = self.judge(order, done)
            self.scoring[order.id].add_done_callback(lambda _: self.scored.put((order.id, done)))

    def _whole(self, order: Order, part: Completion) -> Completion:
        versions = ((self.engine.version, len(part.response_ids)),) if self.carry else ()
        return order.request.joined(replace(part, versions=versions, home=self.engine.number))

    def _tell(self, last: bool = False) -> None:
        report = self.report
        while not self.scored.empty():
            key, done = self.scored.get()
            if score := self.scoring.pop(key, None):
                report.results.append(Result(key, done, *score.result()))
        if self.scoring:  # each has a deadline
            HEARTBEAT.beat()
        if self.leads and (last or time.monotonic() > self.load_told + _LOAD_SECONDS):
            load, self.load_told = self.replica.load(), time.monotonic()
            report.load, self.load = load if load != self.load else None, load  # rank 0 would hear every idle replica
        report.last, report.stop = last, STOP.reason
        if report.left or report.results or report.load or report.stop or last:
            self.engine.reports.post(report)
            self.report = Report(self.engine.number)

    def _finish(self, hand_back: bool) -> None:
        parts = self.replica.abort(list(self.running))
        if hand_back and self.leads:
            self.report.unfinished = {key: self._whole(self.running[key], part) for key, part in parts.items()}
        self.running.clear()
        while hand_back and self.scoring and not STOP.reason:
            self._tell()
            time.sleep(0.005)
        for score in self.scoring.values():
            score.cancel()
        self.scoring.clear()
        self._tell(last=True)
