"""The rollout engine that a job asks for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Generator, Rollouts, WeightSource
from megatron_dgpo.job import Job
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.folder import ModelFolder
from megatron_dgpo.rollout.replay import Replay
from megatron_dgpo.rollout.sampler import Sampler


@contextmanager
def open_rollouts(job: Job, policy: WeightSource, world: World, say: Callable[[str], None]) -> Iterator[Rollouts]:
    config, task = job.config, job.source
    if isinstance(task, Replay):
        yield task
        return
    kind: Callable[..., Sampler] = Sampler
    if config.rollout.max_staleness:
        from megatron_dgpo.rollout.overlapped import OverlappedSampler

        kind = OverlappedSampler
    with (
        open_generator(job.policy, config, task, policy, world, say) as generator,
        closing(kind(config, task, generator, policy, world)) as sampler,
    ):
        yield sampler


@contextmanager
def open_generator(
    folder: ModelFolder, config: Config, task: Task, policy: WeightSource, world: World, say: Callable[[str], None]
) -> Iterator[Generator]:
    if config.rollout.engine == "transformers":
        from megatron_dgpo.generation.transformers_engine import TransformersGenerator

        yield TransformersGenerator(folder, config, task.stop_ids, world)
    elif config.rollout.engine == "vllm":
        from megatron_dgpo.generation.vllm.colocated import ColocatedGenerator

        yield ColocatedGenerator(folder, config, task, policy, world)
    else:
        from megatron_dgpo.generation.vllm.served import ServedGenerator

        with ExitStack() as cleanup:
            yield ServedGenerator(folder, config, task, world, say, cleanup)
