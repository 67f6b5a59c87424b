"""From a configuration to running ranks. Imports wait until needed, so that a mistake is reported at once."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from megatron_dgpo.config import Config
from megatron_dgpo.launch.placement import launcher_placement

if TYPE_CHECKING:
    from megatron_dgpo.job import Job
    from megatron_dgpo.launch.rank import Work
    from megatron_dgpo.world import World


def start_training(read_config: Callable[[], Config]) -> int:
    """Returns the exit status."""
    place = launcher_placement()

    def prepare() -> tuple["Work", Config]:
        config = read_config()
        from megatron_dgpo.job import prepare_job

        job = prepare_job(config, place)
        return partial(_train, job), job.config

    if place:
        from megatron_dgpo.launch.rank import run_launched

        run_launched(place, lambda: _with_timeout(*prepare()))
        return 0
    work, config = prepare()
    from megatron_dgpo.launch.local import run_local

    preload = ["megatron_dgpo.trainer"]
    if config.rollout.engine == "transformers":
        preload.append("megatron_dgpo.rollout.transformers_engine")
    elif config.rollout.engine == "vllm":
        preload.append("megatron_dgpo.rollout.vllm.colocated")
    return run_local(work, config.parallel.ranks, config.parallel.timeout_minutes, preload)


def _with_timeout(work: "Work", config: Config) -> tuple["Work", int]:
    return work, config.parallel.timeout_minutes


def _train(job: "Job", world: "World") -> None:
    from megatron_dgpo.trainer import train

    train(job, world)
