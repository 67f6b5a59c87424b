"""Checks the weight sync under strain: with too small a KV cache, and a large update while responses are in flight."""

import itertools
import random
import statistics
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from megatron_dgpo.commands.doctor import dense
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.interface import Completion, Request
from megatron_dgpo.rollout.engines.manager import Workload
from megatron_dgpo.rollout.requests import PROBE, make_requests
from megatron_dgpo.samples import Sample, Score
from megatron_dgpo.training.evaluation.held_out import HeldOutAccuracy
from megatron_dgpo.training.trainer import Trainer

_TOLERANCE = {"float32": 1e-2, "bfloat16": 0.2, "fp8": 0.5}  # for the worst response's mean error in log-probability
_RESPONSES_A_RANK = 8
_SYNCS = 10  # at most; one weight sync may fall between two waves of such short responses


class _Stream:
    """Supplies requests until `drain` is called, so that some are still running when enough responses have arrived."""

    def __init__(self, requests: Iterator[Request]) -> None:
        self.requests, self.asked, self.samples = requests, list[Request](), list[Sample]()
        self.wanted = 0
        self.limit: int | None = None

    def next_requests(self) -> dict[int, Request]:
        if len(self.asked) == self.limit:
            return {}
        self.asked.append(next(self.requests))
        return {len(self.asked) - 1: self.asked[-1]}

    def on_result(self, key: int, response: Completion) -> list[int]:
        self.samples.append(response.sample(self.asked[key], Score(0)))
        return []

    def is_done(self) -> bool:
        return len(self.samples) >= self.wanted

    def describe(self) -> str:
        return f"{len(self.samples)} of {self.wanted} responses"

    def drain(self) -> None:
        self.wanted = self.limit = len(self.asked)

    def count_across_syncs(self) -> int:
        return sum(len(sample.versions) > 1 for sample in self.samples)


def check_weight_sync(trainer: Trainer) -> str:
    """Checks that the engine samples from the updated weights. Every rank must call it, and rank 0 gets the report."""
    job, world, config = trainer.job, trainer.world, trainer.config
    count = _RESPONSES_A_RANK * world.size
    assert isinstance(trainer.held_out, HeldOutAccuracy)
    weight_sync = trainer.held_out.weight_sync
    (prompts,) = trainer.held_out.task.benchmarks.values()
    stream = _Stream(
        make_requests(config, (PROBE, 0, 0, n), prompts[n % len(prompts)], 1, config.rollout)[0]
        for n in itertools.count()
    )
    pauses, preemptions = config.rollout.engine_spec.can_pause, 0.0
    manager = weight_sync.engine.manager(Workload(stream, partial_rollouts=pauses))
    manager.balancer.cached_tokens = 1  # so that it admits more than the KV cache can hold
    if pauses:
        stream.wanted = count
        with weight_sync.serving():
            preemptions = manager.run().get("rollout/preemptions", 0)
    trainer.policy.step(lr=0.3 * job.policy.shape.width**-0.5)  # Adam's first step moves each weight by this much
    weights = dict(trainer.policy.weights())
    for version in range(1, _SYNCS + 1):
        trainer.models.version = version
        with weight_sync.serving():
            stream.wanted = len(stream.asked) + count
            manager.run()
            across = stream.count_across_syncs()
            if world.broadcast(across or not pauses or version == _SYNCS):
                if pauses:
                    manager.loop.call(stream.drain)
                    manager.run()
                break
    if world.rank:
        return ""
    old, new = (dense.load(job.policy, world.device, state) for state in (None, weights))
    some = random.Random(0).sample(stream.samples, min(len(stream.samples), max(256, 2 * world.size)))
    engine, quantization = config.rollout.engine, config.rollout.quantization
    name = f"{engine} in {quantization}" if quantization else engine
    report = _judge(some, old, new, name, _TOLERANCE[quantization or config.model.dtype])
    if pauses:
        report += f"; {preemptions:.0f} preemptions, and {across} responses went on across the weight sync"
    return report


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
            f"{moved:.2g} from the old weights': its weights were not refreshed by the weight sync, or its "
            "KV cache was not rebuilt"
        )
    if moved < 2 * tolerance:
        raise DgpoError(f"a large update moved the log-probabilities by only {moved:.2g}: the optimizer is not working")
    return (
        f"{engine}: log-probabilities within {max(errors):.1g} of float64 (tolerance {tolerance:g}), "
        f"after an update that moved them by {moved:.2g}"
    )


def _mean(*parts: Tensor) -> float:
    """Returns the mean error, but divides by at least 4, so that one token's rounding cannot fail the check."""
    return sum(float(part.sum()) for part in parts) / max(4, sum(map(len, parts)))
