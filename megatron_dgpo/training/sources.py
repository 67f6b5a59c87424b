"""Where a job's responses come from, for its steps and for its evaluations."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from megatron_dgpo.evaluation.held_out import HeldOut
from megatron_dgpo.generation.engines import open_generator
from megatron_dgpo.generation.interface import WeightSource
from megatron_dgpo.generation.turns import Turns
from megatron_dgpo.grading.scoring import Scorer
from megatron_dgpo.job import Job
from megatron_dgpo.launch.world import World
from megatron_dgpo.rollout.interface import Rollouts
from megatron_dgpo.rollout.overlapped import OverlappedSampler
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.rollout.sampler import Sampler


class Sources(NamedTuple):
    rollouts: Rollouts
    held_out: HeldOut | None = None


@contextmanager
def open_sources(job: Job, policy: WeightSource, world: World, say: Callable[[str], None]) -> Iterator[Sources]:
    config, task = job.config, job.source
    if isinstance(task, Replay):
        yield Sources(task)
        return
    with open_generator(job.policy, config, task, policy, world, say) as generator, ExitStack() as cleanup:
        turns = Turns(generator, policy, world)
        scorer = cleanup.enter_context(closing(Scorer(config.reward))) if generator.yields_here else None
        sampler = (OverlappedSampler if config.rollout.max_staleness else Sampler)(config, task, turns, scorer, world)
        yield Sources(sampler, HeldOut(config, task, turns, scorer, world) if task.benchmarks else None)
