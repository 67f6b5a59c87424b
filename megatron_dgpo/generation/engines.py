"""The engine that a configuration asks for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.interface import Generator, WeightSource
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.folder import ModelFolder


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
