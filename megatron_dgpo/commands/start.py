"""Starts the ranks for a configuration. Imports are delayed, so that a mistake in it is reported immediately."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, TypeVar

import psutil

from megatron_dgpo.config.schema import Config
from megatron_dgpo.runtime.heartbeat import HEARTBEAT, IMPORTING_MINUTES
from megatron_dgpo.runtime.placement import Placement, launcher_placement
from megatron_dgpo.runtime.preload import prepare_ranks
from megatron_dgpo.runtime.stopping import STOP

if TYPE_CHECKING:
    from megatron_dgpo.runtime.rank import Work
    from megatron_dgpo.runtime.stalls import Timeouts
    from megatron_dgpo.runtime.world import World
    from megatron_dgpo.training.job import Job

C = TypeVar("C", Config, Config | None)


def start_ranks(read_config: Callable[[], C], prepare: Callable[[C, Placement | None], tuple["Work", Config]]) -> int:
    """Runs as one of a launcher's ranks, or else starts the local ranks of the layout. Returns the exit status."""
    if place := launcher_placement():
        from megatron_dgpo.runtime.rank import run_launched

        read_once = cache(read_config)

        def timed() -> tuple["Work", "Timeouts"]:
            work, config = prepare(read_once(), place)
            return work, _timeouts(config)

        run_launched(place, timed, lambda: _timeouts(read_once()))
        return 0
    given: C = read_config()
    prepare_ranks(["megatron_dgpo.training.trainer", *(given.rollout.engine_spec.preload if given else ())])
    from megatron_dgpo.runtime.devices import refuse_unusable_gpus
    from megatron_dgpo.runtime.local import run_local

    refuse_unusable_gpus()
    work, config = prepare(given, None)
    return run_local(work, config.parallel.ranks, _timeouts(config))


def _timeouts(config: Config | None) -> "Timeouts":
    from megatron_dgpo.runtime.stalls import Timeouts

    if config is None:
        return Timeouts()
    return Timeouts(config.parallel.timeout_minutes, config.parallel.stall_minutes, config.output_dir)


def start_training(read_config: Callable[[], Config]) -> int:
    def prepare(config: Config, place: Placement | None) -> tuple["Work", Config]:
        STOP.set_budget(config.train.time_budget_minutes, psutil.Process().create_time())
        from megatron_dgpo.training.job import prepare_job

        job = prepare_job(config, place)
        return partial(run_job, job), job.config

    return start_ranks(read_config, prepare)


def run_job(job: "Job", world: "World") -> None:
    STOP.set_budget(job.config.train.time_budget_minutes, job.started)
    with HEARTBEAT.phase("importing Megatron", IMPORTING_MINUTES):
        from megatron_dgpo.training.trainer import train

    train(job, world)
