"""The engine under strain: a cache that is too small, and a large update while responses are in flight."""

import itertools
import random
import statistics
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from megatron_dgpo.doctor import dense
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.generation.interface import Request
from megatron_dgpo.generation.messages import Order, Result
from megatron_dgpo.generation.requests import PROBE, make_requests
from megatron_dgpo.samples import Sample, Score
from megatron_dgpo.training.trainer import Trainer

_TOLERANCE = {"float32": 1e-2, "bfloat16": 0.2}  # of the worst response's mean error in log-probability
_RESPONSES_A_RANK = 8
_REFRESHES = 10  # at most: one may fall between two waves of such short responses


class _Stream:
    """A demand that always has another request, so that some are in flight whenever it is met."""

    def __init__(self, requests: Iterator[Request]) -> None:
        self.requests, self.asked, self.samples = requests, list[Request](), list[Sample]()
        self.wanted = 0
        self.limit: int | None = None

    def more(self) -> list[Order]:
        if len(self.asked) == self.limit:
            return []
        self.asked.append(next(self.requests))
        return [Order(len(self.asked) - 1, self.asked[-1])]

    def hear(self, result: Result) -> None:
        self.samples.append(result.completion.sample(self.asked[result.id], Score(0)))

    def unwanted(self) -> list[int]:
        return []

    def is_met(self) -> bool:
        return len(self.samples) >= self.wanted

    def describe(self) -> str:
        return f"{len(self.samples)} of {self.wanted} responses"


def check_weight_sync(trainer: Trainer) -> str:
    """Collective; rank 0 gets the report."""
    job, world, config, count = trainer.job, trainer.world, trainer.config, _RESPONSES_A_RANK * trainer.world.size
    assert trainer.held_out
    weight_sync, (prompts,) = trainer.held_out.weight_sync, trainer.held_out.task.benchmarks.values()
    stream = _Stream(
        make_requests(config, (PROBE, 0, 0, n), prompts[n % len(prompts)], 1, config.rollout)[0]
        for n in itertools.count()
    )
    pauses, preemptions = config.rollout.engine != "transformers", 0.0
    fleet = weight_sync.engine.fleet(stream, carry=pauses)
    fleet.balancer.held = 1  # so that it admits more than the cache can hold
    if pauses:
        stream.wanted = count
        with weight_sync.serving():
            preemptions = fleet.run()["rollout/preemptions"]
    trainer.policy.step(lr=0.3 * job.policy.shape.width**-0.5)  # Adam's first step moves each weight by this much
    weights = dict(trainer.policy.weights())
    for version in range(1, _REFRESHES + 1):
        trainer.models.version = version
        with weight_sync.serving():
            with fleet.lock:
                stream.wanted = len(stream.asked) + count
            fleet.run()
            with fleet.lock:
                across = sum(len(sample.versions) > 1 for sample in stream.samples)
            if world.broadcast(across or not pauses or version == _REFRESHES):
                with fleet.lock:
                    stream.wanted = stream.limit = len(stream.asked) if pauses else 0
                fleet.run()
                break
    if world.rank:
        return ""
    old, new = (dense.load(job.policy.path, world.device, state) for state in (None, weights))
    some = random.Random(0).sample(stream.samples, min(len(stream.samples), max(256, 2 * world.size)))
    report = _judge(some, old, new, config.rollout.engine, _TOLERANCE[config.model.dtype])
    return report + f"; {preemptions:.0f} preemptions, and {across} responses went on across the refresh" * pauses


def _judge(samples: list[Sample], old: Any, new: Any, engine: str, tolerance: float) -> str:
    errors, moves = [], []
    for sample in samples:
        to_old, to_new = dense.engine_errors(old, sample), dense.engine_errors(new, sample)
        before = sum(count for version, count in sample.versions if version == 0)
        errors.append(_mean(to_old[:before], to_new[before:]))
        moves += to_old[before:].tolist()
    moved = statistics.mean(moves)
    if not all(error <= tolerance for error in errors):
        raise DgpoError(
            f"after an update, the log-probabilities of rollout.engine {engine} are off by {max(errors):.2g}, and by "
            f"{moved:.2g} from the old weights': its weights were not refreshed, or its cache not rebuilt"
        )
    if moved < 2 * tolerance:
        raise DgpoError(f"a large update moved the log-probabilities by only {moved:.2g}: the optimizer is not working")
    return (
        f"{engine}: log-probabilities within {max(errors):.1g} of float64 (tolerance {tolerance:g}), "
        f"after an update that moved them by {moved:.2g}"
    )


def _mean(*parts: Tensor) -> float:
    """Among hundreds of responses, one of a single token must not fail the check by its rounding."""
    return sum(float(part.sum()) for part in parts) / max(4, sum(map(len, parts)))
