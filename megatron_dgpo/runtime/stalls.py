"""Detects a stalled job long before a collective times out, without mistaking a slow job for a stalled one.

Each rank's watcher thread writes a heartbeat to the store. The job has stalled if one rank's heartbeats stop, as when
its process or node is frozen. It has also stalled if no rank makes progress, as when one hangs and the others wait for
it. One rank that makes progress, however slowly, keeps the job alive.
"""

import json
import math
import socket
import sys
import threading
import time
import traceback
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import torch.distributed as dist

from megatron_dgpo.errors import DgpoError
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, IMPORTING_MINUTES, call_within
from megatron_dgpo.runtime.jsonl import replace_text

_BUSY_SHARE = 0.2  # a main thread that uses more than this fraction of a core counts as making progress


class Timeouts(NamedTuple):
    timeout_minutes: int = 30
    stall_minutes: float | None = None
    folder: Path | None = None
    """A stalled job's stack traces are saved in this folder."""


class RankStatus(NamedTuple):
    serial: int = 0
    beats: int = 0
    grace_minutes: float = IMPORTING_MINUTES
    node: str = "an unknown node"
    phase: str = "not yet joined"
    stack: str = ""


class StallDetector:
    """Decides whether a job has stalled. Only `update` advances its clock, so time spent suspended is ignored."""

    def __init__(self, size: int) -> None:
        self.statuses = [RankStatus()] * size
        self.silent, self.idle = [0.0] * size, [0.0] * size

    def update(self, statuses: list[RankStatus], seconds: float) -> None:
        for rank, (old, new) in enumerate(zip(self.statuses, statuses, strict=True)):
            self.silent[rank] = self.silent[rank] + seconds if new.serial == old.serial else 0
            self.idle[rank] = self.idle[rank] + seconds if new.beats == old.beats else 0
        self.statuses = statuses

    def verdict(self, minutes: float) -> str | None:
        ranks = range(len(self.statuses))
        stuck = all(self.idle[n] > 60 * (minutes + self.statuses[n].grace_minutes) for n in ranks)
        limit = minutes / 2 if stuck else minutes  # the others may have started waiting before one rank froze
        limits = [limit if status.serial else limit + IMPORTING_MINUTES for status in self.statuses]
        if silent := [n for n in ranks if self.silent[n] > 60 * limits[n]]:
            rank = max(silent, key=self.silent.__getitem__)
            since = f"{self.silent[rank] / 60:.2g} minutes"
            return f"{self.name(rank)} has given no sign of life (heartbeat) for {since}: its process or node is frozen"
        if stuck:
            counts = Counter(status.stack for status in self.statuses)
            # Under NCCL a rank also waits outside torch's collectives, so only one with an unusual stack is blamed.
            rank = min(ranks, key=lambda n: (self._in_a_collective(n), counts[self.statuses[n].stack], -self.idle[n]))
            unusual = 2 * counts[self.statuses[rank].stack] < max(counts.values())
            apart = unusual or any(map(self._in_a_collective, ranks))
            if len(ranks) == 1 or (apart and not self._in_a_collective(rank)):
                return f"no rank has made progress for {minutes:g} minutes; they seem to wait for {self.name(rank)}"
            return (
                f"no rank has made progress for {minutes:g} minutes, and none stands apart, as when a link or a "
                f"device has failed; the first is {self.name(0)}"
            )
        return None

    def _in_a_collective(self, rank: int) -> bool:
        return "torch/distributed" in self.statuses[rank].stack[-300:]

    def name(self, rank: int) -> str:
        return f"rank {rank} on {self.statuses[rank].node} ({self.statuses[rank].phase})"

    def stacks(self) -> str:
        """Returns every rank's stack trace. Ranks with the same stack are listed together, and the rarest is first."""
        ranks = defaultdict(list)
        for rank, status in enumerate(self.statuses):
            ranks[status.stack].append(self.name(rank))
        return "\n".join("\n".join([*names, stack]) for stack, names in sorted(ranks.items(), key=lambda x: len(x[1])))


class StallWatch:
    """Publishes this rank's status. The first and last ranks both check for stalls, since either of them may stall."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size, self.timeouts, self.on_cpu = rank, size, Timeouts(), False
        self.detector = StallDetector(size) if rank in (0, size - 1) else None
        self.status, self.statuses = RankStatus(), [RankStatus()] * size
        self.answered, self.main_seconds = time.monotonic(), 0.0
        self.unanswered = 0.0

    @property
    def interval(self) -> float:
        return min(10, 3 * (self.timeouts.stall_minutes or math.inf))

    def exchange(self, store: dist.Store) -> None:
        """Writes this rank's status and reads the others'. The watcher thread calls it, and may block in the store."""
        if self.status.serial and time.monotonic() - self.answered < self.interval:
            return
        self.status = self._status()
        store.set(f"dgpo/heartbeat/{self.rank}", json.dumps(self.status))
        if self.detector:
            keys = {n: f"dgpo/heartbeat/{n}" for n in range(self.size)}
            joined = [n for n, key in keys.items() if self.statuses[n].serial or store.check([key])]
            found = dict(zip(joined, store.multi_get([keys[n] for n in joined]), strict=True))
            self.statuses = [RankStatus(*json.loads(found[n])) if n in found else RankStatus() for n in keys]
        self.answered, self.unanswered = time.monotonic(), 0

    def wait_for_verdict(self, done: threading.Event) -> str | None:
        """Waits, without using the store, until the job stalls or is `done`. Returns the error message or None."""
        while self.detector:
            seconds = min(1, self.interval)
            if done.wait(seconds):
                break
            self.detector.update(self.statuses, seconds)
            self.unanswered += seconds
            if (minutes := self.timeouts.stall_minutes) and (verdict := self.detector.verdict(minutes)):
                if self.unanswered > 30 * minutes:  # the store is down, which makes every rank seem silent
                    verdict = (
                        f"{self.detector.name(0)}, or the store on its node, has not answered for {minutes:g} minutes"
                    )
                return f"the job has stalled: {verdict}.{self._save(self.detector.stacks())} See parallel.stall_minutes"
        return None

    def _status(self) -> RankStatus:
        main = threading.main_thread().ident or 0
        before, self.main_seconds = self.main_seconds, time.clock_gettime(time.pthread_getcpuclockid(main))
        # One matmul on a CPU can take very long. On a GPU, CPU time means nothing, since waiting for the device spins.
        if self.on_cpu and self.main_seconds - before > _BUSY_SHARE * (time.monotonic() - self.answered):
            HEARTBEAT.beat()
        frames = traceback.walk_stack(sys._current_frames()[main])
        lines = [f"  {frame.f_code.co_filename}:{line} in {frame.f_code.co_name}\n" for frame, line in frames]
        where = socket.gethostname(), HEARTBEAT.name, "".join(lines[:60][::-1])
        return RankStatus(self.status.serial + 1, HEARTBEAT.beats, HEARTBEAT.grace_minutes, *where)

    def _save(self, stacks: str) -> str:
        """Saves the stack traces from another thread, since the file system may be what hangs."""
        path = (self.timeouts.folder or Path()) / f"stall-{time.strftime('%Y%m%d-%H%M')}.txt"
        try:
            call_within(10, lambda: replace_text(path, [stacks]))
        except (DgpoError, OSError, UnicodeError):  # TimeoutError is an OSError
            print(stacks, file=sys.stderr)
            return " Every rank's last stack is above."
        return f" Every rank's last stack is in {path}."
