"""Starts the rollout engine that a configuration asks for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from megatron_dgpo.config.schema import Config
from megatron_dgpo.data.task import Task
from megatron_dgpo.models.files.folder import ModelFolder
from megatron_dgpo.rollout.engines.colocated import ColocatedEngine
from megatron_dgpo.rollout.engines.event_loop import EventLoop
from megatron_dgpo.rollout.engines.interface import WeightSource
from megatron_dgpo.rollout.engines.manager import Engine
from megatron_dgpo.runtime.heartbeat import HEARTBEAT
from megatron_dgpo.runtime.world import World

_COMPILING_MINUTES = 45  # vLLM compiles kernels and captures graphs, and sends no heartbeat meanwhile


@contextmanager
def open_engine(
    folder: ModelFolder, config: Config, task: Task, policy: WeightSource, world: World, log: Callable[[str], None]
) -> Iterator[Engine]:
    engine: Engine
    spec = config.rollout.engine_spec
    with closing(EventLoop()) as loop, ExitStack() as cleanup:
        with HEARTBEAT.phase("starting the engine", grace_minutes=_COMPILING_MINUTES):
            if spec.on_servers:
                from megatron_dgpo.rollout.engines.vllm.served import ServedEngine

                engine = ServedEngine(folder, config, task, world, loop, log, cleanup)
            elif spec.uses_vllm:
                from megatron_dgpo.rollout.engines.vllm.replica import VllmReplica

                replica = VllmReplica(folder, config, task, policy, world)
                engine = ColocatedEngine(replica, world, loop)
                log(f"each vLLM replica's KV cache holds {replica.load().capacity:,} tokens")
            else:
                from megatron_dgpo.rollout.engines.transformers_engine import TransformersReplica

                engine = ColocatedEngine(TransformersReplica(folder, config, task.stop_ids, world), world, loop)
        yield engine
