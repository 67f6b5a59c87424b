"""The rollout engine that a job asks for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from megatron_dgpo.job import Job
from megatron_dgpo.rollout.interface import Generator, Rollouts, WeightSource
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.rollout.sampler import Sampler
from megatron_dgpo.world import World


@contextmanager
def open_rollouts(job: Job, policy: WeightSource, world: World, say: Callable[[str], None]) -> Iterator[Rollouts]:
    config, task = job.config, job.source
    if isinstance(task, Replay):
        yield task
        return
    generator: Generator
    sampler: Sampler | None = None
    with ExitStack() as cleanup:
        if config.rollout.engine == "transformers":
            from megatron_dgpo.rollout.transformers_engine import TransformersGenerator

            generator = TransformersGenerator(job.policy, config, task.stop_ids, world)
        elif config.rollout.engine == "vllm":
            from megatron_dgpo.rollout.vllm.colocated import ColocatedGenerator

            generator = ColocatedGenerator(job.policy, config, task, policy, world)
        else:
            from megatron_dgpo.rollout.overlapped import OverlappedSampler
            from megatron_dgpo.rollout.vllm.served import ServedGenerator

            generator = ServedGenerator(job.policy, config, task, world, say, cleanup)
            if config.rollout.max_staleness:
                sampler = OverlappedSampler(config, task, generator, policy, world)
        yield cleanup.enter_context(closing(sampler or Sampler(config, task, generator, policy, world)))
