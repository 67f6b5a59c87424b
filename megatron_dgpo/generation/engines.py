"""The engine that a configuration asks for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.generation.in_ranks import InRanks
from megatron_dgpo.generation.interface import WeightSource
from megatron_dgpo.generation.manager import Generator
from megatron_dgpo.launch.heartbeat import PULSE
from megatron_dgpo.launch.world import World
from megatron_dgpo.model_files.folder import ModelFolder

_COMPILING_MINUTES = 45  # vLLM compiles kernels and captures graphs, with nothing to show for it meanwhile


@contextmanager
def open_generator(
    folder: ModelFolder, config: Config, task: Task, policy: WeightSource, world: World, say: Callable[[str], None]
) -> Iterator[Generator]:
    generator: Generator
    with ExitStack() as cleanup:
        with PULSE.phase("starting the engine", grace_minutes=_COMPILING_MINUTES):
            if config.rollout.engine == "transformers":
                from megatron_dgpo.generation.transformers_engine import TransformersGenerator

                generator = InRanks(TransformersGenerator(folder, config, task.stop_ids, world), world)
            elif config.rollout.engine == "vllm":
                from megatron_dgpo.generation.vllm.colocated import ColocatedGenerator

                generator = InRanks(replica := ColocatedGenerator(folder, config, task, policy, world), world)
                say(f"each vLLM replica's cache holds {replica.load().capacity:,} tokens")
            else:
                from megatron_dgpo.generation.vllm.served import ServedGenerator

                generator = ServedGenerator(folder, config, task, world, say, cleanup)
        yield generator
